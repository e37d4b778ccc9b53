"""Whether a violation belongs to the model, or to the step at which it was simulated."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from osejax.search.assumptions import shortfall
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate
from osejax.stl.semantics.endings import counts, is_partial, produced
from osejax.systems.replaying import Replayer

_CLOSE, _ROUNDING = 0.1, 1e-5  # as shares of a signal's range, and of its size


class Judged(NamedTuple):
    """A trace with its robustness and its verdict."""

    trace: Trace
    robustness: float
    violated: bool


def judged(formula: Formula, trace: Trace, assumption: Formula | None) -> Judged | None:
    """Judge one trace, or return `None` if it gives no verdict or breaks the assumption."""
    if assumption is not None and shortfall(assumption, trace) > 0:
        return None
    robustness, satisfied = evaluate(formula, trace)
    if not counts(trace.status, robustness, satisfied):
        return None
    return Judged(trace, float(robustness), not satisfied)


def judge_replays(
    formula: Formula,
    assumption: Formula | None,
    replay: Callable[[int], Trace],
    replayer: Replayer,
) -> Judged | None:
    """Judge an input by its replay, and by finer ones if that differs from the search's trace.

    A step that is too long makes a stable system blow up, and a fifth of it may too. So a violation
    stands once two simulations in a row agree up to it, and it does not vanish with the step.

    Args:
        formula: The requirement.
        assumption: What each of the replays must meet.
        replay: The input's trace after a number of refinements; with none, the search's.
        replayer: What `replay` calls.
    """
    found = judged(formula, replay(1), assumption)
    if found is None or not found.violated or not (depth := replayer.depth):
        return found
    searched = judged(formula, replay(0), assumption)
    levels = [found] if searched is None or not searched.violated else [searched, found]
    if _have_settled(formula, levels):
        return found
    if depth == 1:  # all that can be asked of the search is to have come close
        coarse = searched or Judged(replay(0), math.inf, False)
        return found if _are_alike(formula, [coarse, found]) else None
    for refinements in range(2, depth + 1):
        finer = judged(formula, replay(refinements), assumption)
        if finer is None or not finer.violated:
            return finer
        levels.append(finer)
        if _have_settled(formula, levels):
            return levels[-2]
    # A chaotic system never settles, but it keeps its size, which an unstable step does not.
    last = levels[-3:] if is_partial(levels[-1].trace) else levels[-2:]
    return levels[-2] if _are_alike(formula, last) and not _vanishes(levels) else None


def is_marginal(robustness: float, other: float) -> bool:
    """Whether a violation is no larger than its difference from another estimate of it."""
    return math.isfinite(robustness) and not 2 * robustness < other < 0


def _have_settled(formula: Formula, levels: Sequence[Judged]) -> bool:
    if len(levels) < 2 or _vanishes(levels):
        return False
    starts = _up_to_violation(formula, levels[-2:])
    return starts is not None and _follows(*starts) and _follows(*starts[::-1])


def _up_to_violation(
    formula: Formula, levels: Sequence[Judged]
) -> Float[np.ndarray, "levels outputs time"] | None:
    """The real outputs until all of the traces are violated for good, if all reach so far."""
    count = max(_samples_to_violate(formula, level.trace) for level in levels if level.violated)
    if any(produced(np, level.trace) < count for level in levels):
        return None
    first = levels[0].trace
    real = [name not in first.integer for name in first.names]
    return np.array([level.trace.values for level in levels])[:, real, : max(count, 1)]


def _samples_to_violate(formula: Formula, trace: Trace) -> int:
    def is_violated_by(count: int) -> bool:
        early = np.arange(trace.time.size) < count
        signals = {name: np.where(early, trace[name], np.nan) for name in formula.signals}
        integer = [name for name in trace.integer if name in signals]
        start = Trace(trace.stamps, signals, integer=integer, status=Status.DIVERGED)
        return judged(formula, start, None) is not None

    return bisect.bisect(range(int(produced(np, trace))), False, key=is_violated_by)


def _follows(
    first: Float[np.ndarray, "outputs time"], second: Float[np.ndarray, "outputs time"]
) -> bool:
    """Whether `first` stays close to `second`, whose switches may come a sample sooner or later."""
    padded = np.pad(second, ((0, 0), (1, 1)), mode="edge")
    around = np.stack([padded[:, :-2], second, padded[:, 2:]])
    reach = np.minimum(np.ptp(first, axis=1), np.ptp(second, axis=1))
    slack = (_CLOSE * reach + _ROUNDING * abs(second).max(1))[:, None]
    return bool(((around.min(0) - slack <= first) & (first <= around.max(0) + slack)).all())


def _are_alike(formula: Formula, levels: Sequence[Judged]) -> bool:
    """Whether each output's range up to the violation is the same within a factor of two."""
    if (starts := _up_to_violation(formula, levels)) is None:
        return False
    ranges, margin = np.ptp(starts, axis=2), min(abs(level.robustness) for level in levels)
    # An output such as the drift of an invariant shrinks with the step, and is small throughout.
    shrinks = np.all([b <= a for a, b in itertools.pairwise(ranges)], 0)
    is_small = shrinks & (ranges[0] < min(margin, ranges[-1].max(initial=0)))
    rounding = _ROUNDING * abs(starts).max((0, 2))
    return bool(((ranges.max(0) <= 2 * ranges.min(0) + rounding) | is_small).all())


def _vanishes(levels: Sequence[Judged]) -> bool:
    """Whether the margins of ever finer simulations may tend to zero, by Aitken's extrapolation."""
    *_, before, last = margins = [-level.robustness for level in levels]
    if any(is_partial(level.trace) for level in levels[-2:]) or not last < before / 2:
        return False
    if len(margins) < 3 or not math.isfinite(margins[-3]):
        return True
    earlier, later = margins[-3] - before, before - last
    return earlier <= later or last - later * later / (earlier - later) < last / 2
