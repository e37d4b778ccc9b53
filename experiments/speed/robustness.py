"""Robustness and its gradient, timed beside sentil, rtamt and stljax on the same traces.

A peer's rate leaves out building its trace objects, and ours leaves out the copy to the device.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.speed.measure import Row, fastest, require_agreement, time_compiled
from osejax import stl
from osejax.signals.trace import Trace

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


def robustness(quick: bool) -> list[Row]:
    """Traces judged per second by each tool. Raises if the tools' answers differ."""
    rows = []
    for work in (SI1, CC15, UNTIL):
        signals = _random_walks(work.signals, work.samples, 256)
        ours, row = time_compiled(work.name, "osejax", _exact(work.text), signals, quick)
        rows.append(row)
        for tool, count in (("sentil", 256), ("rtamt", 16), ("stljax", 16)):
            few = {name: values[: 2 if quick else count] for name, values in signals.items()}
            if tool == "stljax":
                theirs, row = time_compiled(work.name, tool, jax.vmap(_stljax(work)), few, quick)
            else:
                judge = (_sentil if tool == "sentil" else _rtamt)(work, few)
                theirs, seconds = fastest(judge, quick)
                row = Row(work.name, tool, len(theirs) / seconds)
            require_agreement(row, ours[: len(theirs)], theirs, tolerance=1e-4)
            rows.append(row)
    return rows


def gradients(quick: bool) -> list[Row]:
    """Gradients of smooth CC15 per second: 1,024 at once here, and a few at once in stljax."""
    name, signals = "CC15 gradient", _random_walks(CC15.signals, CC15.samples, 1024)

    def total(signals: Signals) -> Any:
        return stl.smooth_robustness(CC15.text, _trace(signals), TEMPERATURE).sum()

    ours, our_row = time_compiled(name, "osejax", jax.grad(total), signals, quick)
    count = 1 if quick else 8
    few = {signal: values[:count] for signal, values in signals.items()}
    # What stljax calls the temperature is the inverse of ours.
    smooth = _stljax(CC15, approx_method="logsumexp", temperature=1 / TEMPERATURE)
    theirs, their_row = time_compiled(name, "stljax", jax.vmap(jax.grad(smooth)), few, quick)
    for signal in CC15.signals:
        require_agreement(their_row, ours[signal][:count], theirs[signal], tolerance=1e-3)
    return [our_row, their_row]


def trace_length(quick: bool) -> list[Row]:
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
            rows.append(time_compiled(work, "osejax", function, signals, quick)[1])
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
