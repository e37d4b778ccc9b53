"""Exact robustness and the Boolean verdict, from one pass."""

from types import ModuleType

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.backend import on_cpu
from osejax.errors import InputError
from osejax.signals.trace import Stamps, Status, Trace
from osejax.stl.semantics import shifts
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths, along_time
from osejax.stl.semantics.base import Semantics
from osejax.stl.semantics.endings import is_partial, moved_back, produced
from osejax.stl.semantics.folds import fold_all
from osejax.stl.semantics.plan import Plan, Step, make_plan
from osejax.stl.semantics.scoring import (
    Formulas,
    as_tuple,
    bound_to,
    in_blocks,
    on_host_or_device,
    plan_for,
    require_trace,
    score_plan,
)
from osejax.stl.syntax.formula import Formula
from osejax.stl.windows import Span, Window, locate


class Exact(Semantics):
    """Minima and maxima of margins, where a margin of 0 is nudged towards the predicate's truth.

    No score is then 0, so its sign is the Boolean semantics. The nudge is the smallest normal
    number, since XLA flushes smaller ones to 0.

    Past the end of a partial trace every predicate counts as true, and so does its negation. No
    continuation could score more than that, so a negative score is a violation beyond mending.
    """

    overlaps = True

    def __init__(self, xp: ModuleType, trace: Trace) -> None:
        super().__init__(xp, trace)
        may_be_partial = xp is not np or np.any(is_partial(trace))
        self.produced = produced(xp, trace) if may_be_partial else None

    def adjusted(self, margin: Scores, step: Step, span: Span) -> Scores:
        """Infinite where it depends on samples that were not produced."""
        if self.produced is None:
            return margin
        last_read = shifts.last_read(step.node, self.margins.trace.stamps, span)
        return self.xp.where(along_time(last_read, margin) < self.produced, margin, self.true)

    def settled(self, formulas: tuple[Formula, ...], plan: Plan) -> Float[Array, "*batch formulas"]:
        """The scores at the first instant; NaN where a partial trace leaves the verdict open."""
        scores, stamps = score_plan(self, plan), self.margins.trace.stamps
        if self.produced is None:
            return scores
        read = [
            _samples_read(formula, stamps, counts_samples)
            for formula, counts_samples in zip(formulas, plan.counts_samples, strict=True)
        ]
        is_complete = np.array(read, np.int32) <= self.produced[..., None]
        return self.xp.where(is_complete | (scores < 0), scores, np.nan)

    def predicate(self, margin: Scores, holds: Truths, inverse_scale: AnyArray) -> Scores:
        """The nudged margin."""
        xp, tiny = self.xp, np.finfo(self.margins.dtype).tiny
        return xp.where(abs(margin) < tiny, margin + xp.where(holds, tiny, -tiny), margin)

    def both(self, first: Scores, second: Scores) -> Scores:
        """The lower score."""
        return self.xp.minimum(first, second)

    def either(self, first: Scores, second: Scores) -> Scores:
        """The higher score."""
        return self.xp.maximum(first, second)

    def reduce(self, scores: Scores, every: bool) -> Scores:
        """The lowest or highest score."""
        if self.xp is not np and on_cpu():
            return fold_all(self.both if every else self.either, scores)
        extreme = (self.xp.min if every else self.xp.max)(scores, axis=0, keepdims=True)
        if self.xp is np:
            return extreme
        # XLA's minimum may drop a NaN.
        return self.xp.where(self.xp.isnan(scores).any(0, keepdims=True), np.nan, extreme)

    def without_nudge(self, scores: Scores) -> Array:
        """The robustness that `scores` stand for."""
        zero = 0.0 if self.xp is np else scores - jax.lax.stop_gradient(scores)
        return self.xp.where(abs(scores) <= np.finfo(scores.dtype).tiny, zero, scores)


def _samples_read(formula: Formula, stamps: Stamps, counts_samples: bool) -> int:
    """How many samples a trace needs, for no later one to matter to a formula."""
    count = int(locate(stamps, (0, formula.horizon), 0, 1).high[0])
    for step in make_plan((formula.node,), stamps).steps if counts_samples else ():
        span = (step.span[1] - 1, step.span[1])
        last = shifts.last_read(step.node, stamps, span)[0] if step.is_predicate else span[0]
        count = max(count, stamps.array.size if step.is_cut else int(last) + 1)
    return count


class Weak(Exact):
    """Assumes that whatever is still awaited at the end of the trace comes just after it."""

    def past_the_end(self, step: Step) -> bool:
        """True."""
        return True

    def eventually(self, scores: Scores, window: Window) -> Scores:
        """True where the window is cut."""
        return self.xp.where(
            along_time(window.cut, scores), self.true, super().eventually(scores, window)
        )

    def until(self, hold: Scores, goal: Scores, window: Window) -> Scores:
        """Also true where the window is cut and `hold` lasts to the end."""
        reached = super().until(hold, goal, window)
        if not window.cut.any():
            return reached
        whole = Window(window.start, window.lead.low, window.high, window.cut)
        lasts = self.either(reached, self.always(hold, whole))
        return self.xp.where(along_time(window.cut, reached), lasts, reached)


@on_host_or_device
@in_blocks
def _evaluate(
    xp: ModuleType, formulas: tuple[Formula, ...], trace: Trace, single: bool
) -> tuple[Array, Array]:
    exact, plan = Exact(xp, trace), plan_for(formulas, trace)
    scores = exact.settled(formulas, plan)
    if xp is np and (off_grid := np.asarray(trace.status == Status.ENDED_OFF_GRID)).any():
        earlier = Exact(np, moved_back(trace)).settled(formulas, plan)
        exact.produced = produced(np, trace) - off_grid
        # A sample between two instants is neither the next one, nor a given time later.
        stands = (scores < 0) & (earlier < 0) & ~np.array(plan.counts_samples)
        scores = xp.fmin(exact.settled(formulas, plan), np.where(stands, scores, np.nan))
    scores = scores[..., 0] if single else scores
    return exact.without_nudge(scores)[()], scores > 0


def evaluate(
    formulas: Formulas, trace: Trace
) -> tuple[Float[Array, "*batch_and_formulas"], Bool[Array, "*batch_and_formulas"]]:
    """The robustness and the Boolean verdict at the first instant of each trace.

    A trace of NumPy arrays is judged in NumPy, in its own precision. One of JAX arrays is judged
    by compiled code, and `jit`, `vmap` and `grad` apply.

    Args:
        formulas: One formula or its text, or a sequence or mapping of them.
        trace: One trace or a batch.

    Returns:
        Two arrays of shape `(*batch,)` for one formula, or `(*batch, formulas)` for several.
        Where a needed value is undefined, the robustness is NaN and the verdict False. The same
        holds for a failed simulation, unless the samples that it produced settle the verdict.

    Raises:
        InputError: If a signal is unknown, or a window is too narrow to hold a sample.
    """
    return _evaluate(as_tuple(formulas), trace, isinstance(formulas, Formula | str))


def robustness(formulas: Formulas, trace: Trace) -> Float[Array, "*batch_and_formulas"]:
    """The margin by which each formula holds: negative if violated. See `evaluate`."""
    return evaluate(formulas, trace)[0]


def satisfied(formulas: Formulas, trace: Trace) -> Bool[Array, "*batch_and_formulas"]:
    """Whether each formula holds, which also settles a robustness of 0. See `evaluate`."""
    return evaluate(formulas, trace)[1]


def violated_by_cut(formula: Formula | str, trace: Trace) -> bool:
    """Whether one trace violates `formula` only because windows are cut where it ends."""
    formulas = bound_to(formula, trace)
    require_single(formulas, trace)
    plan = plan_for(formulas, trace)
    return bool(Exact(np, trace).run(plan)[plan.roots[0]][0] < 0) and may_hold_later(plan, trace)


def may_hold_later(plan: Plan, trace: Trace) -> bool:
    """Whether the violated formula of `plan` holds if all that is awaited comes after the end."""
    awaited = any(s.is_cut and not (s.outside if s.is_predicate else s.every) for s in plan.steps)
    return awaited and bool(Weak(np, trace).run(plan)[plan.roots[0]][0] > 0)


def require_single(formulas: tuple[Formula, ...], trace: Trace) -> None:
    """Refuse several formulas, or a batch of traces."""
    require_trace(trace)
    if len(formulas) != 1:
        raise InputError(f"expected one formula, not {len(formulas)}.")
    if trace.batch_shape:
        raise InputError(
            f"expected one trace, not a batch of shape {trace.batch_shape}; "
            "pick one with trace.select(index)."
        )
