"""How far a trace is from violating a formula: a guide with a slope where robustness is flat."""

from types import ModuleType

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from osejax.backend import on_cpu
from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths
from osejax.stl.semantics.base import Semantics
from osejax.stl.semantics.folds import fold_all, pad
from osejax.stl.semantics.plan import Step
from osejax.stl.semantics.scales import as_scale, scales_by_predicate
from osejax.stl.semantics.scoring import (
    Formulas,
    as_tuple,
    first_instant,
    in_blocks,
    on_host_or_device,
    shaped_like,
)
from osejax.stl.syntax.formula import Formula
from osejax.stl.windows import Window

# Keeps a predicate that fails by a margin of 0 apart from one that holds.
_LEAST_SHORTFALL = 1e-12


class Shortfall(Semantics):
    """How far each step is from holding. Scores are never negative, so sums never cancel."""

    true, false = 0.0, np.inf

    def lacking(self, step: Step) -> float:
        """Count whole numbers in whole steps: gear 3 lacks 1 of `gear > 3`, at a margin of 0."""
        if not self.margins.is_whole(step.node):
            return 0.0
        if step.node.op in ("==", "!="):
            return 0.5
        return float((step.node.op in ("<", ">")) == step.positive)

    def predicate(self, margin: Scores, holds: Truths, inverse_scale: AnyArray | None) -> Array:
        """The scaled shortfall; infinite where the margin is undefined."""
        shortfall = self.xp.where(holds, 0, self.xp.abs(margin) * inverse_scale + _LEAST_SHORTFALL)
        return self.xp.where(self.xp.isnan(margin), np.inf, shortfall)

    def both(self, first: Scores, second: Scores) -> Scores:
        """The sum."""
        return first + second

    def either(self, first: Scores, second: Scores) -> Scores:
        """The nearer alternative."""
        return self.xp.minimum(first, second)

    def reduce(self, scores: Scores, every: bool) -> Scores:
        """The sum or the least."""
        if self.xp is not np and on_cpu():
            return fold_all(self.both if every else self.either, scores)
        return (self.xp.sum if every else self.xp.min)(scores, axis=0, keepdims=True)

    def weighted(self, joined: Scores, sizes: AnyArray) -> Scores:
        """The mean over the window."""
        return joined * (1 / self.xp.maximum(sizes, 1).astype(self.margins.dtype))

    def until(self, hold: Scores, goal: Scores, window: Window) -> Scores:
        """Each sample of `hold` weighs as it would in a mean over the longest wait."""
        longest_wait = max(1, int((window.high - window.lead.low).max()) - 1)
        return super().until(hold / longest_wait, goal, window)

    def release(self, hold: Scores, goal: Scores, window: Window) -> Scores:
        """`goal` lasts through the window, or `hold` comes before it, or within it in time."""
        first, last = window.span
        (hold,) = pad(self.xp, (hold,), (self.false,), last - window.start)
        early = self.eventually(hold[: window.lead.span[1] - window.start], window.lead)
        releases = hold[first - window.start :] + goal
        within = self._reach(goal / max(1, window.width), releases, window, dual=False)
        return self.either(self.always(goal, window), self.either(early, within))


@on_host_or_device
@in_blocks
def _violation_distance(
    xp: ModuleType, formulas: tuple[Formula, ...], trace: Trace, scale: AnyArray | None
) -> Array:
    shortfall = Shortfall(xp, trace, scales_by_predicate(formulas, scale))
    return first_instant(shortfall, formulas, positive=False)


def violation_distance(
    formulas: Formulas, trace: Trace, scale: Float[ArrayLike, " predicates"] | None = None
) -> Float[Array, "*batch_and_formulas"]:
    """How far each trace is from violating each formula: 0 if it does, and positive otherwise.

    For the violation to happen, some predicates must change their truth. Each one's shortfall
    is divided by its scale, summed over parts that must all hold, averaged over windows that
    must hold throughout, and the least is taken among alternatives. An integer's shortfall counts
    whole steps. The distance is infinite if no change could violate the formula, and never NaN.

    Args:
        formulas: One formula or its text, or a sequence or mapping of them.
        trace: One trace or a batch.
        scale: A positive number for each of `predicates(formulas)`, usually from
            `predicate_scales`. Default: all 1.

    Returns:
        Shape `(*batch,)` for one formula, or `(*batch, formulas)` for several.
    """
    return shaped_like(formulas, _violation_distance(as_tuple(formulas), trace, as_scale(scale)))
