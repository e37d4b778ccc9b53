"""Whole processes, from start to exit."""

import collections
import compileall
import io
import itertools
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

from experiments.harness.command import ROOT
from experiments.harness.units import tell
from experiments.speed.measure import Row, in_fresh_process, process_peak_mb, usage_mb

RELEASE = "5fbdbf9"
_CACHES = ("first time", "warm cache")


def beside_release(quick: bool) -> list[Row]:
    """Commands of this checkout and of the first release, in turn. Each has its own cache."""
    jobs: list[tuple[str, list[str], tuple[str, ...]]] = [("--help", ["--help"], _CACHES[:1])]
    for method in ["ose"] if quick else ["ose", "auto"]:
        words = ["falsify", "transmission", "--method", method]
        jobs.append((" ".join(words), [*words, "--quiet", *["--budget", "64"] * quick], _CACHES))
    for model in [] if quick else ["transmission", "chasing-cars"]:
        words = ["falsify", model, "--method", "ose", "--budget", "200000"]
        jobs.append((" ".join(words), [*words, "--quiet"], _CACHES[:1]))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        sources = {"osejax": ""} | _release(Path(folder))
        for name, words, states in jobs:
            repeats = 1 if quick or "200000" in words else 3
            runs: dict[tuple[str, str], list[Row]] = collections.defaultdict(list)
            for _, (tool, source) in itertools.product(range(repeats), sources.items()):
                cache = tempfile.mkdtemp(dir=folder)
                for state in states:
                    work = f"`{name}`" + f", {state}" * (len(states) > 1)
                    runs[work, tool].append(in_fresh_process(_timed, work, words, cache, source))
            for work, tool in sorted(runs, key=lambda key: key[0]):
                rows.append(
                    min(runs[work, tool], key=lambda row: row.seconds or 0)._replace(tool=tool)
                )
    return rows


def _release(folder: Path) -> dict[str, str]:
    """Unpack the release as a package in `folder`, if git has it."""
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", RELEASE, "osejax", "models"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        tell(f"  Release {RELEASE} is left out: this checkout lacks its history.")
        return {}
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    (folder / "models").rename(folder / "osejax" / "models")
    compileall.compile_dir(folder, quiet=1)
    return {f"release {RELEASE}": str(folder)}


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


def _timed(work: str, words: list[str], cache: str, source: str = "") -> Row:
    """Call this from a small process: a child's peak memory is at least its parent's."""
    before = 1.05 * process_peak_mb()
    environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": source}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    command = [sys.executable, "-P", "-m", "osejax", *words]
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"osejax {' '.join(words)} failed.")
    seconds, peak_mb = time.perf_counter() - start, usage_mb(usage)
    return Row(work, "osejax", None, None, peak_mb if peak_mb > before else None, seconds)
