"""Findings in words."""

import math

import numpy as np

from osejax.signals.trace import Trace
from osejax.stl.explanation.witness import Reason
from osejax.stl.operators import OPERATORS
from osejax.stl.semantics.margins import Margins
from osejax.stl.syntax.nodes import COMPARISONS, Node, is_boolean, signal_names, varies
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
    verdict = outcome(satisfied, robustness)
    margins = Margins(np, trace)
    clauses = [_clause(finding, margins) for finding in findings[:_MOST_CLAUSES]]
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


def outcome(satisfied: bool, robustness: float) -> str:
    """The verdict and its margin."""
    verdict = "Satisfied" if satisfied else "Violated"
    if robustness == 0:
        verdict += " right at the boundary"
    elif math.isfinite(robustness):
        verdict += f" {'with a margin of' if satisfied else 'by'} {abs(robustness):.4g}"
    return verdict


def seconds(trace: Trace, index: int) -> str:
    """A time stamp, with enough digits to tell it from its neighbours."""
    first, last = (np.searchsorted(trace.time, trace.time[index], s) for s in ("left", "right"))
    step = np.diff(np.unique(trace.time[max(0, first - 1) : last + 1])).min(initial=1.0)
    decimals = 3 + math.ceil(-math.log10(step))
    return f"{np.format_float_positional(trace.time[index], decimals, trim='-')} s"


def _clause(finding: Reason, margins: Margins) -> str:
    trace = margins.trace
    node, holds, instant, (start, stop), weakest = finding
    at = f"at {seconds(trace, instant)}"
    if start == stop:
        return f"{at} {_nothing_to_read(node)}"
    claim = f"{_brief(node)} {'holds' if holds else 'fails'}"
    run = f"from {seconds(trace, start)} to {seconds(trace, stop - 1)}"
    is_instant = trace.time[start] == trace.time[stop - 1]
    if node.op not in COMPARISONS:
        if is_instant:
            return f"{claim} {at}"
        return f"{claim} all the way {run}, most narrowly {at}"
    values = _values(node, margins, instant)
    if is_instant:
        return f"{claim} {at}{values}"
    margin = margins.compare(node, (start, stop))[0]
    if margin.min() == margin.max():
        return f"{claim} {run}{values if len(signal_names(node)) == 1 else ''}"
    return f"{claim} {run}, {'most narrowly' if weakest else 'most clearly'} {at}{values}"


def _nothing_to_read(node: Node) -> str:
    if node.op in COMPARISONS:
        return f"the shift in {_brief(node)} lands outside the trace"
    if (operator := OPERATORS[node.op]).bounded:
        return f"the window of {heading(node)} holds no sample"
    return f"there is no {'earlier' if operator.past else 'later'} sample"


def _values(predicate: Node, margins: Margins, instant: int) -> str:
    """The sides that vary, with enough digits to show which is greater."""
    if is_boolean(predicate):
        return ""
    values = margins.sides(predicate, (instant, instant + 1))
    sides = {s: float(np.ravel(v)[0]) for s, v in zip(predicate.operands, values, strict=True)}
    distinct = len(set(sides.values()))
    digits = next(
        (n for n in range(6, 17) if len({f"{v:.{n}g}" for v in sides.values()}) >= distinct), 17
    )
    shown = [f"{_brief(s)} is {value:.{digits}g}" for s, value in sides.items() if varies(s)]
    return f" ({' and '.join(shown)})" if shown else ""


def _brief(node: Node) -> str:
    text = show(node)
    return text if len(text) <= 120 else text[:117] + "..."
