"""Robustness and its gradient, timed beside sentil, rtamt and stljax on the same traces.

Each function returns rows with the keys `work`, `tool`, `per_second`, `compile_seconds` and
`peak_mb`. The last two are None for tools that compile nothing. `peak_mb` is what the compiled
program needs on its device: arguments, results and temporaries.

A peer's rate leaves out building its trace objects, and ours leaves out the copy to the device.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from osejax import stl
from osejax.backend import compiler_options
from osejax.signals.trace import Trace

Row = dict[str, Any]
Signals = dict[str, Any]

STEP = 0.1
TEMPERATURE = 0.5


class Work(NamedTuple):
    """A formula, and the traces to judge it on.

    Attributes:
        text: The formula, in a syntax that osejax, sentil and rtamt share.
        stljax: Builds it from the module `stljax.formula`, with windows counted in samples.
    """

    name: str
    text: str
    signals: tuple[str, ...]
    samples: int
    stljax: Callable[[Any], Any]


def _stljax_si1(formula: Any) -> Any:
    return formula.Always(formula.Predicate("y", lambda s: s[:, 0]) < 25.0, [0, 300])


def _stljax_cc15(formula: Any) -> Any:
    apart = formula.Predicate("gap", lambda s: s[:, 1] - s[:, 0]) > 8.0
    # Its Always is false past the end of the trace, but the dual form cuts the window as we do.
    stays_apart = ~formula.Eventually(~apart, [0, 200])
    return formula.Always(formula.Eventually(stays_apart, [0, 300]), [0, 650])


def _stljax_until(formula: Any) -> Any:
    hold = formula.Predicate("x", lambda s: s[:, 0]) > 0.0
    goal = formula.Predicate("y", lambda s: s[:, 1]) > 0.0
    # Its until also needs `hold` at the sample where `goal` holds, so aim one sample short.
    later = formula.Until(hold, formula.Eventually(goal, [1, 1]), [0, 29])
    return formula.Always(goal | later, [0, 270])


SI1 = Work("SI1", "always[0,30] (y < 25)", ("y",), 301, _stljax_si1)
CC15 = Work(
    "CC15",
    "always[0,65] (eventually[0,30] (always[0,20] (y5 - y4 > 8)))",
    ("y4", "y5"),
    1001,
    _stljax_cc15,
)
UNTIL = Work(
    "bounded until", "always[0,27] ((x > 0) until[0,3] (y > 0))", ("x", "y"), 301, _stljax_until
)


def compare_robustness(quick: bool) -> list[Row]:
    """Traces judged per second by each tool. Raises if the tools' answers differ."""
    rows = []
    for work in (SI1, CC15, UNTIL):
        signals = _random_walks(work.signals, work.samples, 256)
        ours, row = _time_compiled(work.name, "osejax", _exact(work.text), signals, quick)
        rows.append(row)
        for tool, count in (("sentil", 256), ("rtamt", 16), ("stljax", 16)):
            few = {name: values[: 2 if quick else count] for name, values in signals.items()}
            if tool == "stljax":
                theirs, row = _time_compiled(work.name, tool, jax.vmap(_stljax(work)), few, quick)
            else:
                judge = (_sentil if tool == "sentil" else _rtamt)(work, few)
                theirs, seconds = _fastest(judge, quick)
                row = _row(work.name, tool, len(theirs) / seconds)
            _require_agreement(row, ours[: len(theirs)], theirs, tolerance=1e-4)
            rows.append(row)
    return rows


def compare_gradients(quick: bool) -> list[Row]:
    """Gradients of smooth CC15 per second: 1,024 at once here, and a few at once in stljax."""
    name, signals = "CC15 gradient", _random_walks(CC15.signals, CC15.samples, 1024)

    def total(signals: Signals) -> Any:
        return stl.smooth_robustness(CC15.text, _trace(signals), TEMPERATURE).sum()

    ours, our_row = _time_compiled(name, "osejax", jax.grad(total), signals, quick)
    count = 1 if quick else 8
    few = {signal: values[:count] for signal, values in signals.items()}
    # What stljax calls the temperature is the inverse of ours.
    smooth = _stljax(CC15, approx_method="logsumexp", temperature=1 / TEMPERATURE)
    theirs, their_row = _time_compiled(name, "stljax", jax.vmap(jax.grad(smooth)), few, quick)
    for signal in CC15.signals:
        _require_agreement(their_row, ours[signal][:count], theirs[signal], tolerance=1e-3)
    return [our_row, their_row]


def trace_growth(quick: bool) -> list[Row]:
    """CC15 and its gradient on traces of two lengths, with the windows stretched to match."""
    rows = []
    for stretch in (1, 10):
        text = (
            f"always[0,{65 * stretch}] (eventually[0,{30 * stretch}] "
            f"(always[0,{20 * stretch}] (y5 - y4 > 8)))"
        )
        samples = 1000 * stretch + 1
        signals = _random_walks(CC15.signals, samples, 16 if quick else 256)

        def total(signals: Signals, text: str = text) -> Any:
            return stl.smooth_robustness(text, _trace(signals), TEMPERATURE).sum()

        for name, function in (("CC15", _exact(text)), ("CC15 gradient", jax.grad(total))):
            work = f"{name}, {samples:,} samples"
            rows.append(_time_compiled(work, "osejax", function, signals, quick)[1])
    return rows


def _random_walks(names: tuple[str, ...], samples: int, count: int) -> Signals:
    steps = np.random.default_rng(0).normal(size=(len(names), count, samples))
    return dict(zip(names, steps.cumsum(-1).astype(np.float32), strict=True))


def _trace(signals: Signals) -> Trace:
    return Trace(np.arange(next(iter(signals.values())).shape[-1]) * STEP, signals)


def _exact(text: str) -> Callable[[Signals], Any]:
    formula = stl.parse(text)
    return lambda signals: stl.robustness(formula, _trace(signals))


def _stljax(work: Work, **options: Any) -> Callable[[Signals], Any]:
    import stljax.formula

    formula = work.stljax(stljax.formula)
    return lambda signals: formula.robustness(
        jnp.stack([signals[name] for name in work.signals], axis=1), **options
    )


def _one_by_one(signals: Signals) -> list[Signals]:
    members = zip(*(values.astype(np.float64) for values in signals.values()), strict=True)
    return [dict(zip(signals, member, strict=True)) for member in members]


def _in_samples(text: str) -> str:
    """Windows in whole samples, so that no tool is judged on how it rounds time stamps."""
    return re.sub(r"\[0,(\d+)\]", lambda window: f"[0,{round(int(window[1]) / STEP)}]", text)


def _sentil(work: Work, signals: Signals) -> Callable[[], list[float]]:
    import sentil

    formula = sentil.Formula.parse(_in_samples(work.text))
    stamps = np.arange(work.samples, dtype=np.float64)
    traces = [sentil.Trace(stamps, member) for member in _one_by_one(signals)]
    return lambda: [formula.robustness(trace) for trace in traces]


def _rtamt(work: Work, signals: Signals) -> Callable[[], list[float]]:
    import rtamt

    specification = rtamt.StlDiscreteTimeOfflineSpecification()
    for name in work.signals:
        specification.declare_var(name, "float")
    specification.spec = _in_samples(work.text)
    specification.parse()
    traces = [
        {"time": list(range(work.samples))} | {name: x.tolist() for name, x in member.items()}
        for member in _one_by_one(signals)
    ]
    return lambda: [specification.evaluate(trace)[0][1] for trace in traces]


def _time_compiled(
    work: str, tool: str, function: Callable[[Signals], Any], signals: Signals, quick: bool
) -> tuple[Any, Row]:
    """The answers and the row of a JAX function. Every tool gets the same compiler options."""
    signals, options = jax.block_until_ready(jax.device_put(signals)), compiler_options()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(signals).compile(options)
    compile_seconds = time.perf_counter() - start
    answers, seconds = _fastest(lambda: jax.block_until_ready(compiled(signals)), quick)
    peak_mb = None
    if (use := compiled.memory_analysis()) is not None:
        peak_mb = (use.argument_size_in_bytes + use.output_size_in_bytes) / 1e6
        peak_mb += use.temp_size_in_bytes / 1e6
    count = len(next(iter(signals.values())))
    return answers, _row(work, tool, count / seconds, compile_seconds, peak_mb)


def _fastest(run: Callable[[], Any], quick: bool) -> tuple[Any, float]:
    """The answer of `run`, and its shortest time in at least three runs."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < (0.05 if quick else 1.0):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return answer, min(times)


def _row(
    work: str,
    tool: str,
    per_second: float,
    compile_seconds: float | None = None,
    peak_mb: float | None = None,
) -> Row:
    return {
        "work": work,
        "tool": tool,
        "per_second": per_second,
        "compile_seconds": compile_seconds,
        "peak_mb": peak_mb,
    }


def _require_agreement(row: Row, ours: Any, theirs: Any, tolerance: float) -> None:
    difference = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not difference <= tolerance * np.abs(ours).max():
        raise RuntimeError(f"{row['tool']} and osejax differ by {difference:g} on {row['work']}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few traces and short timings")
    quick = parser.parse_args().quick
    for measure in (compare_robustness, compare_gradients, trace_growth):
        for row in measure(quick):
            print(row, flush=True)
