"""Whole processes, from start to exit."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.speed.measure import Row, in_fresh_process, usage_mb


def main_job(quick: bool) -> list[Row]:
    """`osejax falsify transmission`, with an empty compilation cache and then a warm one."""
    rows = []
    for method in ["ose"] if quick else ["ose", "auto"]:
        words = ["falsify", "transmission", "--method", method, "--quiet"]
        words += ["--budget", "64"] if quick else []
        with tempfile.TemporaryDirectory() as cache:
            for state in ("first time", "warm cache"):
                work = f"`falsify transmission --method {method}`, {state}"
                rows.append(in_fresh_process(_timed, work, words, cache))
    return rows


def long_trace(quick: bool) -> list[Row]:
    """`osejax monitor` on a large file with uneven time stamps."""
    count, random = 1_000 if quick else 1_000_000, np.random.default_rng(0)
    table = np.c_[random.uniform(0.005, 0.015, count).cumsum(), random.normal(size=(count, 3))]
    formula = "always ((x > 2) implies eventually[0,5] ((y < 0) until[0,1] (z > 1)))"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        np.savetxt(path, table, "%.6f", ",", header="time,x,y,z", comments="")
        words = ["monitor", formula, str(path)]
        return [in_fresh_process(_timed, f"`monitor`, {count:,} rows", words, folder)]


def _timed(work: str, words: list[str], cache: str) -> Row:
    """Call this from a small process: a child's peak memory starts from its parent's."""
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    command = [sys.executable, "-m", "osejax", *words]
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"osejax {' '.join(words)} failed.")
    return Row(work, "osejax", None, None, usage_mb(usage), time.perf_counter() - start)
