"""Scoring many like steps at once, so that dozens of requirements compile to a few kernels.

Step by step, each window and each result is a kernel of its own, and a search spends longer
compiling them than running them. Here, like steps lie side by side along a second axis.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osejax.stl.semantics.arrays import Scores
from osejax.stl.semantics.base import Semantics
from osejax.stl.semantics.plan import Plan, Step
from osejax.stl.syntax.nodes import Node
from osejax.stl.windows import Span

# Stacks hold every step's scores in memory, which pays only for many steps on small arrays.
_FEWEST_STEPS = 24
_MOST_SCORES = 2**24


def worth_stacking(plan: Plan, batch: tuple[int, ...]) -> bool:
    """Whether `score_roots` suits a plan better than scoring it step by step."""
    scores = len(plan.steps) * max(step.span[1] for step in plan.steps) * np.prod(batch)
    return len(plan.steps) >= _FEWEST_STEPS and bool(scores <= _MOST_SCORES)


def score_roots(semantics: Semantics, plan: Plan) -> Float[Array, "*batch formulas"]:
    """The score of each root of a plan at the first instant."""
    stacks = _Stacks(semantics)
    for group in _groups(plan):
        stacks.score(group)
    return jnp.moveaxis(stacks.read(plan.roots, (0, 1))[0], 0, -1)


def _is_threshold(step: Step) -> bool:
    return step.is_predicate and step.node.operands[1].op in ("constant", "lifted")


def _is_reduction(step: Step) -> bool:
    window = step.window
    return bool(len(step.operands) == 1 and window and window.count == 1 and window.width)


def _kind(step: Step) -> tuple[int, *tuple[Hashable, ...]]:
    """What steps must share to be stacked, after a rank that says which to score first."""
    single = step.span[1] - step.span[0] == 1
    if _is_threshold(step):
        right = step.node.operands[1]
        return (0, right.lifted and right.data.vector)
    if step.is_predicate:
        return (0, step)
    if step.operands and not step.window:
        return (4 if single else 2, step.every, len(step.operands), single and step.span)
    if _is_reduction(step):
        return (3, step.every, step.span)
    return (1, step.every, step.operator.locate, len(step.operands), step.node.data, step.span)


def _groups(plan: Plan) -> Iterator[list[Step]]:
    """Like steps whose operands are ready. The commonest kinds wait, to gather more members."""
    waiting = {step: _kind(step) for step in plan.steps}
    while waiting:
        ready = [step for step in waiting if not any(o in waiting for o in step.operands)]
        first = min((waiting[step] for step in ready), key=lambda kind: kind[0])
        group = [step for step in ready if waiting[step] == first]
        yield group
        for step in group:
            del waiting[step]


def _hull(spans: Sequence[Span]) -> Span:
    return min(start for start, _ in spans), max(stop for _, stop in spans)


def _fit(values: Scores, has: Span, wanted: Span) -> Scores:
    """Cut `values` to another span, with zeros at instants that nothing will use."""
    start, stop = (min(max(edge, has[0]), has[1]) for edge in wanted)
    before = min(max(has[0] - wanted[0], 0), wanted[1] - wanted[0])
    after = wanted[1] - wanted[0] - before - (stop - start)
    values = values[start - has[0] : stop - has[0]]
    return jnp.pad(values, [(before, after)] + [(0, 0)] * (values.ndim - 1))


def _take(values: Scores, members: Sequence[int]) -> Scores:
    if list(members) == list(range(members[0], members[0] + len(members))):
        return values[:, members[0] : members[0] + len(members)]
    return jnp.asarray(values).at[:, np.array(members, np.int32)].get(mode="promise_in_bounds")


class _Stack(NamedTuple):
    span: Span
    scores: Scores


class _Stacks:
    def __init__(self, semantics: Semantics) -> None:
        self.semantics, self.margins = semantics, semantics.margins
        self.stacks: list[_Stack] = []
        self.places: dict[Step, tuple[int, int]] = {}

    def score(self, group: list[Step]) -> None:
        step, span = group[0], _hull([member.span for member in group])
        if _is_threshold(step):
            scores = self._thresholds(group, span)
        elif step.is_predicate:
            scores = self.semantics.score(step, [])[:, None]
        elif not step.operands:
            value = self.semantics.true if step.every else self.semantics.false
            scores = self._full(span, len(group), value)
        elif _is_reduction(step):
            scores = self._reductions(group)
        else:
            needs = step.needs if step.window else (span,) * len(step.operands)
            columns = zip(*(member.operands for member in group), strict=True)
            scores = self.semantics.score(step, list(map(self.read, columns, needs)))
        self.places.update({member: (len(self.stacks), row) for row, member in enumerate(group)})
        self.stacks.append(_Stack(span, scores))

    def read(self, steps: Sequence[Step], span: Span) -> Scores:
        if span[0] == span[1]:
            return self._full(span, len(steps), 0.0)
        places = [self.places[step] for step in steps]
        ordered = sorted(places)
        pieces = []
        for source in dict.fromkeys(source for source, _ in ordered):
            has, scores = self.stacks[source]
            rows = [row for other, row in ordered if other == source]
            pieces.append(_fit(_take(scores, rows), has, span))
        positions = np.argsort(sorted(range(len(places)), key=places.__getitem__))
        return _take(jnp.concatenate(pieces, axis=1), positions.tolist())

    def _thresholds(self, group: list[Step], span: Span) -> Scores:
        """Predicates that compare an expression with a number."""
        spans: dict[Node, list[Span]] = {}
        for step in group:
            spans.setdefault(step.node.operands[0], []).append(step.span)
        sides = []
        for side, needed in spans.items():
            has = _hull(needed)
            values = self.margins.expression(side, has) + self.margins.full(has, 0.0)
            sides.append(_fit(values, has, span))
        rows = {side: row for row, side in enumerate(spans)}
        left = _take(jnp.stack(sides, axis=1), [rows[step.node.operands[0]] for step in group])
        margin, holds = self.margins.compare_each([step.node for step in group], left)
        positive = self.margins.per_member([step.positive for step in group])
        scales = self.semantics.inverse_scales(group).reshape(positive.shape)
        margin = self.semantics.adjusted(jnp.where(positive, margin, -margin), group, span)
        return self.semantics.predicate(margin, holds == positive, scales)

    def _reductions(self, group: list[Step]) -> Scores:
        """Windows that are each needed at one instant, as one reduction under a mask."""
        semantics, every = self.semantics, group[0].every
        span = _hull([step.needs[0] for step in group])
        low, high = (self.margins.per_member([s.needs[0][i] for s in group]) for i in (0, 1))
        scores = self.read([step.operands[0] for step in group], span)
        instants = jnp.arange(*span, dtype=np.int32).reshape(-1, *[1] * low.ndim)
        inside = (low <= instants) & (instants < high)
        neutral = semantics.true if every else semantics.false
        joined = semantics.reduce(jnp.where(inside, scores, neutral), every)
        return semantics.weighted(joined, high - low) if every else joined

    def _full(self, span: Span, members: int, value: float) -> Scores:
        shape = (span[1] - span[0], members, *self.margins.batch)
        return jnp.full(shape, value, self.margins.dtype)
