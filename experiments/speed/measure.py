"""What every benchmark shares: rows of results, timing, fresh processes and the answer check."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import osejax
from osejax.backend import compiler_options

Answer = TypeVar("Answer")


class Row(NamedTuple):
    """One line of results. The first row of each `work` is the one the others are compared with.

    Attributes:
        work: What was measured.
        tool: Who did it.
        per_second: Traces, gradients, simulations or rows, without the time spent compiling.
        compile_seconds: Tracing and compiling, where that can be told apart.
        peak_mb: The memory of the compiled program or, in a row with `seconds`, of the process.
        seconds: The time of a whole job.
        launches: Of kernels on a GPU, at least.
        waits: Of the host for a GPU, at least.
    """

    work: str
    tool: str
    per_second: float | None
    compile_seconds: float | None = None
    peak_mb: float | None = None
    seconds: float | None = None
    launches: int | None = None
    waits: int | None = None


def fastest(run: Callable[[], Answer], quick: bool) -> tuple[Answer, float]:
    """The answer of `run`, and its shortest time in at least three runs, or two if `quick`."""
    times: list[float] = []
    while len(times) < (2 if quick else 3) or sum(times) < (0.05 if quick else 1.0):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return answer, min(times)


def compiled_with_row(
    work: str, tool: str, function: Callable[[Any], Any], batch: Any
) -> tuple[Callable[[Any], Any], Row]:
    """A JAX function compiled, and its row but for the speed. Every tool gets the same options."""
    options, start = compiler_options(), time.perf_counter()
    compiled = jax.jit(function).lower(batch).compile(options)
    compile_seconds, peak_mb = time.perf_counter() - start, None
    if (use := compiled.memory_analysis()) is not None:
        peak_mb = (use.argument_size_in_bytes + use.output_size_in_bytes) / 1e6
        peak_mb += use.temp_size_in_bytes / 1e6
    return compiled, Row(work, tool, None, compile_seconds, peak_mb)


def time_compiled(
    work: str, tool: str, function: Callable[[Any], Any], batch: Any, quick: bool
) -> tuple[Any, Row]:
    """The answers and the row of a JAX function."""
    batch = jax.block_until_ready(jax.device_put(batch))
    compiled, row = compiled_with_row(work, tool, function, batch)
    answers, seconds = fastest(lambda: jax.block_until_ready(compiled(batch)), quick)
    return answers, row._replace(per_second=len(jax.tree.leaves(batch)[0]) / seconds)


def require_agreement(
    measured: Row, ours: Any, theirs: Any, tolerance: float, share: float = 1.0
) -> None:
    """Raise unless a `share` of the answers differ by at most `tolerance` times our largest."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    differences = np.abs(ours - theirs).reshape(len(ours), -1).max(1)
    if not (differences <= tolerance * np.abs(ours).max()).mean() >= share:
        raise RuntimeError(
            f"{measured.tool} and osejax differ by up to {differences.max():g} on {measured.work}."
        )


def in_fresh_process(function: Callable[..., Answer], *arguments: Any) -> Answer:
    """Call `function` in a new process that uses all cores and no compilation cache."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_configure) as pool:
        return pool.submit(function, *arguments).result()


def _configure() -> None:
    osejax.configure(cache=False)
    jax.config.update("jax_enable_compilation_cache", False)  # even one set in the environment


def process_peak_mb() -> float:
    """The most host memory that this process has held."""
    # On Linux, `ru_maxrss` starts from the parent's figure.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return usage_mb(resource.getrusage(resource.RUSAGE_SELF))


def usage_mb(usage: resource.struct_rusage) -> float:
    """The peak memory in a process's resource usage."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
