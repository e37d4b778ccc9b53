"""What every semantics shares: the walk over the plan."""

import abc
import functools
from collections import Counter
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths, along_time
from osejax.stl.semantics.folds import Monoid, Parts, fold, pad
from osejax.stl.semantics.margins import Margins
from osejax.stl.semantics.plan import Plan, Step
from osejax.stl.syntax.nodes import Node
from osejax.stl.windows import Span, Window


class Scales(NamedTuple):
    """A scale for each predicate, and where each predicate's is."""

    values: Float[AnyArray, " predicates"]
    rows: dict[Node, int]


class Semantics(abc.ABC):
    """Scores the steps of a plan.

    A subclass says how a predicate scores, and how scores join when both or either must hold.
    """

    true: float = np.inf
    false: float = -np.inf
    overlaps = False

    def __init__(self, xp: ModuleType, trace: Trace, scales: Scales | None = None) -> None:
        self.xp, self.margins, self.scales = xp, Margins(xp, trace), scales

    def inverse_scales(self, steps: list[Step]) -> Float[AnyArray, " steps"]:
        """One over the scale of each of some predicates."""
        if self.scales is None:
            return np.ones(len(steps), self.margins.dtype)
        inverses = 1 / self.xp.asarray(self.scales.values, self.margins.dtype)
        rows = [self.scales.rows[step.node] for step in steps]
        return inverses[rows[0] : rows[0] + 1] if len(rows) == 1 else inverses[np.array(rows)]

    def lacking(self, step: Step) -> float:
        """What to take off a predicate's margin."""
        return 0.0

    def adjusted(self, margin: Scores, step: Step, span: Span) -> Scores:
        """The margins that `predicate` gets, for a step or others with the same shifts."""
        return margin

    def past_the_end(self, step: Step) -> bool:
        """The truth of a predicate that is shifted past the end of the trace."""
        return step.outside

    @abc.abstractmethod
    def predicate(self, margin: Scores, holds: Truths, inverse_scale: AnyArray) -> Scores:
        """The score of a predicate, from its margin and its truth, which 0 leaves open."""

    @abc.abstractmethod
    def both(self, first: Scores, second: Scores) -> Scores:
        """The score of a conjunction."""

    @abc.abstractmethod
    def either(self, first: Scores, second: Scores) -> Scores:
        """The score of a disjunction."""

    @abc.abstractmethod
    def reduce(self, scores: Scores, every: bool) -> Scores:
        """Join all of the time axis into one instant, by `both` if `every`, else by `either`."""

    def over(self, scores: Scores, window: Window, every: bool) -> Scores:
        """Join each window, by `both` if `every`, else by `either`."""
        if window.count == 1 and len(scores):
            return self.reduce(scores, every)
        join, empty = (self.both, self.true) if every else (self.either, self.false)
        monoid = Monoid(lambda a, b: (join(a[0], b[0]),), (empty,), self.overlaps)
        return fold(self.xp, monoid, (scores,), window)[0]

    def always(self, scores: Scores, window: Window) -> Scores:
        """The score of an operator that needs every sample of its windows."""
        joined = self.over(scores, window, every=True)
        return self.weighted(joined, along_time(window.sizes, joined))

    def weighted(self, joined: Scores, sizes: AnyArray) -> Scores:
        """The score of `always`, from `both` of the samples in windows of these sizes."""
        return joined

    def eventually(self, scores: Scores, window: Window) -> Scores:
        """The score of an operator that needs some sample of its windows."""
        return self.over(scores, window, every=False)

    def until(self, hold: Scores, goal: Scores, window: Window) -> Scores:
        """The score of `until`. `hold` starts at the first instant, `goal` at the window."""
        return self._until(hold, goal, window, dual=False)

    def release(self, hold: Scores, goal: Scores, window: Window) -> Scores:
        """The dual of `until`."""
        return self._until(hold, goal, window, dual=True)

    def _until(self, hold: Scores, goal: Scores, window: Window, dual: bool) -> Scores:
        neutral = self.false if dual else self.true
        (hold,) = pad(self.xp, (hold,), (neutral,), window.span[1] - window.start)
        reached = self._reach(hold[window.span[0] - window.start :], goal, window, dual)
        if window.lead.width == 0:
            return reached
        before = self.over(hold[: window.lead.span[1] - window.start], window.lead, not dual)
        return (self.either if dual else self.both)(before, reached)

    def _reach(self, hold: Scores, goal: Scores, window: Window, dual: bool) -> Scores:
        """An `until` that needs `hold` only from the start of each window."""
        both, either = (self.either, self.both) if dual else (self.both, self.either)
        empty = (self.false, self.true) if dual else (self.true, self.false)

        # A run of samples is summarised by: does `hold` last through it, and is `goal` reached?
        def join(earlier: Parts, later: Parts) -> Parts:
            return both(earlier[0], later[0]), either(earlier[1], both(earlier[0], later[1]))

        return fold(self.xp, Monoid(join, empty, self.overlaps), (hold, goal), window)[1]

    def score(self, step: Step, operands: list[Scores]) -> Scores:
        """The score of a step, from those of its operands."""
        if step.is_predicate:
            return self._shifted(step, step.inside) if step.inside else self._test(step, step.span)
        if not operands:
            return self.margins.full(step.span, self.true if step.every else self.false)
        if step.window is None:
            return functools.reduce(self.both if step.every else self.either, operands)
        if step.operator.past:
            return self._temporal([o[::-1] for o in operands], step.window.mirrored, step)[::-1]
        return self._temporal(operands, step.window, step)

    def _test(self, step: Step, span: Span) -> Scores:
        margin, holds = self.margins.compare(step.node, span)
        margin, holds = (margin, holds) if step.positive else (-margin, ~holds)
        if lacking := self.lacking(step):
            margin = margin - lacking
        margin = self.adjusted(margin, step, span)
        return self.predicate(margin, holds, self.inverse_scales([step])[0])

    def _shifted(self, step: Step, inside: Span) -> Scores:
        edges = (step.span[0], inside[0]), (inside[1], step.span[1])
        before, after = (
            self.margins.full(span, self.true if truth else self.false)
            for span, truth in zip(edges, (step.outside, self.past_the_end(step)), strict=True)
        )
        within = [self._test(step, inside)] if inside[0] < inside[1] else []
        return self.xp.concatenate([before, *within, after])

    def _temporal(self, operands: list[Scores], window: Window, step: Step) -> Scores:
        if len(operands) == 1:
            return (self.always if step.every else self.eventually)(operands[0], window)
        return self._wait(operands[0], operands[1], window, step.every)

    def _wait(self, hold: Scores, goal: Scores, window: Window, dual: bool) -> Scores:
        wait = self.release if dual else self.until
        if not (behind := window.behind):
            return wait(hold, goal, window)
        # A goal met by an earlier sample of the same instant needs nothing to hold first.
        now = behind.start - behind.span[0]
        ahead, earlier = wait(hold, goal[now:], window.ahead), goal[: now + behind.count - 1]
        if dual:
            return self.both(self.always(earlier, behind), ahead)
        return self.either(self.eventually(earlier, behind), ahead)

    def run(self, plan: Plan, keep: bool = False) -> dict[Step, Scores]:
        """Score the roots of a plan, or with `keep` all of its steps."""
        scores: dict[Step, Scores] = {}
        users = Counter([*plan.roots, *(o for step in plan.steps for o in step.operands)])

        def read(step: Step, span: Span) -> Scores:
            users[step] -= 1
            if span[0] == span[1]:
                return self.margins.full(span, 0.0)
            whole = scores[step] if users[step] or keep else scores.pop(step)
            return whole[span[0] - step.span[0] : span[1] - step.span[0]]

        with np.errstate(all="ignore"):
            for step in plan.steps:
                scores[step] = self.score(step, list(map(read, step.operands, step.needs)))
        return scores
