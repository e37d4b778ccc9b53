"""Whether a violation belongs to the model, or to the step at which it was simulated."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate
from osejax.stl.endings import counts, is_partial, produced

_MOST_REFINEMENTS = 3
_SMALL_ERROR = 1e-4  # as a share of a signal's range


class Judged(NamedTuple):
    """A trace with its robustness and its verdict."""

    trace: Trace
    robustness: float
    violated: bool


def judged(formula: Formula, trace: Trace | None) -> Judged | None:
    """Judge one trace, or return `None` if it gives no verdict."""
    if trace is None:
        return None
    robustness, satisfied = evaluate(formula, trace)
    if not counts(trace.status, robustness, satisfied):
        return None
    return Judged(trace, float(robustness), not satisfied)


def confirm(
    formula: Formula, replay: Callable[[int], Trace | None], searched: float
) -> Judged | None:
    """Judge an input by its replay, or by finer ones if that may be as unstable as the search.

    A step that is too long makes a stable system blow up, and a fifth of it may too. So if the
    replay failed or is far from the search, its violation stands only once two replays in a row
    agree on the size of the signals up to the violation, and it does not vanish with the step.

    Args:
        formula: The requirement.
        replay: The input's trace after a number of refinements, or `None` past the finest.
        searched: The robustness that the search saw.
    """
    found = judged(formula, replay(1))
    if found is None or not found.violated or _is_near(found, searched, formula):
        return found
    margins = [-found.robustness]
    for refinements in range(2, _MOST_REFINEMENTS + 1):
        if (trace := replay(refinements)) is None:
            return found
        finer = judged(formula, trace)
        if finer is None or not finer.violated:
            return finer
        margins.append(-finer.robustness)
        is_whole = not (is_partial(found.trace) or is_partial(trace))
        if _agree_in_size(formula, found.trace, trace) and not (is_whole and _vanishes(margins)):
            return found
        found = finer
    return None


def is_marginal(robustness: float, searched: float) -> bool:
    """Whether a violation is no larger than its difference from what the search saw."""
    return math.isfinite(robustness) and not 2 * robustness < searched < 0


def _is_near(found: Judged, searched: float, formula: Formula) -> bool:
    if is_partial(found.trace):
        return False
    error = 0 if searched == found.robustness else abs(searched - found.robustness)
    reach = max((np.ptp(found.trace[name]) for name in formula.signals), default=0)
    return bool(error <= max(min(abs(searched), abs(found.robustness)) / 2, _SMALL_ERROR * reach))


def _vanishes(margins: list[float]) -> bool:
    """Whether the margins of ever finer replays may tend to zero, by Aitken's extrapolation."""
    if not margins[-1] < margins[-2] / 2:
        return False
    if len(margins) < 3:
        return True
    earlier, later = -np.diff(margins[-3:])
    return bool(
        earlier <= later or margins[-1] - later * later / (earlier - later) < margins[-1] / 2
    )


def _agree_in_size(formula: Formula, coarse: Trace, fine: Trace) -> bool:
    """Whether two traces are within a factor of two, up to where the first is violated for good."""
    size = int(produced(np, coarse))
    count = bisect.bisect(range(size), False, key=lambda n: bool(_on_start(formula, coarse, n)))
    starts = [_on_start(formula, trace, count) for trace in (coarse, fine)]
    if _are_alike(*(-start.robustness if start else math.nan for start in starts)):
        return True
    count = min(count, int(produced(np, fine)))
    return all(
        _are_alike(*(float(abs(trace[name][:count]).max(initial=0)) for trace in (coarse, fine)))
        for name in set(formula.signals) - set(coarse.integer)
    )


def _on_start(formula: Formula, trace: Trace, count: int) -> Judged | None:
    """The violation that the first `count` samples make certain, if any."""
    if count == trace.time.size:
        return judged(formula, trace)
    early = np.arange(trace.time.size) < count
    signals = {name: np.where(early, trace[name], np.nan) for name in trace.names}
    start = Trace(trace.stamps, signals, integer=trace.integer, status=Status.DIVERGED)
    return judged(formula, start)


def _are_alike(first: float, second: float) -> bool:
    return bool(first <= 2 * second and second <= 2 * first)
