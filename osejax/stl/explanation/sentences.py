"""Findings in words."""

import math

import numpy as np

from osejax.signals.trace import Trace
from osejax.stl.explanation.witness import Reason
from osejax.stl.semantics.margins import Margins
from osejax.stl.syntax.nodes import COMPARISONS, Node, signal_names
from osejax.stl.syntax.printing import heading, show

_MOST_CLAUSES = 8


def describe(
    trace: Trace,
    satisfied: bool,
    robustness: float,
    findings: list[Reason],
    idle: list[Node],
    by_cut: bool,
) -> str:
    """The verdict and its reasons in one sentence, and another for each warning."""
    verdict = "Satisfied" if satisfied else "Violated"
    if robustness == 0:
        verdict += " right at the boundary"
    elif math.isfinite(robustness):
        verdict += f" {'with a margin of' if satisfied else 'by'} {abs(robustness):.4g}"
    clauses = [_clause(finding, trace) for finding in findings[:_MOST_CLAUSES]]
    if len(findings) > _MOST_CLAUSES:
        clauses.append(f"and {len(findings) - _MOST_CLAUSES} more")
    sentences = [f"{verdict}: {'; '.join(clauses)}." if clauses else f"{verdict} by any trace."]
    if by_cut:
        sentences.append(
            f"The only cause is that the trace ends at {seconds(trace, -1)}: "
            "a longer one might satisfy the requirement."
        )
    sentences += [
        f"The premise {_brief(node.operands[0])} was never met, so its conclusion went untested."
        for node in idle[:_MOST_CLAUSES]
    ]
    return " ".join(sentences)


def seconds(trace: Trace, index: int) -> str:
    """A time stamp, with enough digits to tell it from its neighbours."""
    first, last = (np.searchsorted(trace.time, trace.time[index], s) for s in ("left", "right"))
    step = np.diff(np.unique(trace.time[max(0, first - 1) : last + 1])).min(initial=1.0)
    decimals = 3 + math.ceil(-math.log10(step))
    return f"{np.format_float_positional(trace.time[index], decimals, trim='-')} s"


def _clause(finding: Reason, trace: Trace) -> str:
    node, holds, instant, (start, stop), weakest = finding
    at = f"at {seconds(trace, instant)}"
    if start == stop:
        return f"{at} the window of {heading(node)} holds no sample"
    claim = f"{_brief(node)} {'holds' if holds else 'fails'}"
    run = f"from {seconds(trace, start)} to {seconds(trace, stop - 1)}"
    is_instant = trace.time[start] == trace.time[stop - 1]
    if node.op not in COMPARISONS:
        if is_instant:
            return f"{claim} {at}"
        return f"{claim} all the way {run}, most narrowly {at}"
    values = _values(node, trace, instant)
    if is_instant:
        return f"{claim} {at}{values}"
    margins = Margins(np, trace).compare(node, (start, stop))[0]
    if margins.min() == margins.max():
        return f"{claim} {run}{values if len(signal_names(node)) == 1 else ''}"
    return f"{claim} {run}, {'most narrowly' if weakest else 'most clearly'} {at}{values}"


def _values(predicate: Node, trace: Trace, instant: int) -> str:
    """The sides that read signals, with enough digits to show which is greater."""
    values = Margins(np, trace).sides(predicate, (instant, instant + 1))
    sides = {s: float(np.ravel(v)[0]) for s, v in zip(predicate.operands, values, strict=True)}
    distinct = len(set(sides.values()))
    digits = next(
        (n for n in range(6, 17) if len({f"{v:.{n}g}" for v in sides.values()}) >= distinct), 17
    )
    shown = [f"{_brief(s)} is {value:.{digits}g}" for s, value in sides.items() if signal_names(s)]
    return f" ({' and '.join(shown)})" if shown else ""


def _brief(node: Node) -> str:
    text = show(node)
    return text if len(text) <= 120 else text[:117] + "..."
