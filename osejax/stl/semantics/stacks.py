"""Scoring many like steps at once, so that dozens of requirements compile to a few kernels.

Step by step, each window and each result is a kernel of its own, and a search spends longer
compiling them than running them. Here, like steps are the members of a stack, and share one
program. A GPU runs it for all members at once, and a CPU for each in turn, within its cache.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from osejax.backend import on_cpu
from osejax.stl.semantics.arrays import AnyArray, Scores
from osejax.stl.semantics.base import Semantics
from osejax.stl.semantics.plan import Plan, Step
from osejax.stl.syntax.nodes import Node
from osejax.stl.windows import Span

Stacked: TypeAlias = Float[AnyArray, "members time *batch"]

# Stacks hold every step's scores in memory, which pays only for many steps on small arrays.
_FEWEST_STEPS = 24
_MOST_SCORES, _MOST_SCORES_ON_GPU = 2**24, 2**29


def worth_stacking(plan: Plan, batch: tuple[int, ...]) -> bool:
    """Whether `score_roots` suits a plan better than scoring it step by step."""
    scores = len(plan.steps) * max(step.span[1] for step in plan.steps) * np.prod(batch)
    most = _MOST_SCORES if on_cpu() else _MOST_SCORES_ON_GPU
    return len(plan.steps) >= _FEWEST_STEPS and bool(scores <= most)


def score_roots(semantics: Semantics, plan: Plan) -> Float[Array, "*batch formulas"]:
    """The score of each root of a plan at the first instant."""
    stacks = _Stacks(semantics)
    for group in _groups(plan):
        stacks.score(group)
    return jnp.moveaxis(stacks.each(lambda scores: scores[0], [plan.roots], [(0, 1)]), 0, -1)


def _is_threshold(step: Step) -> bool:
    is_plain = step.is_predicate and not step.inside
    return is_plain and step.node.operands[1].op in ("constant", "lifted")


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
    if has == wanted:
        return values
    edges = (has[0] - wanted[0], wanted[1] - has[1], 0)
    if max(has[0], wanted[0]) >= min(has[1], wanted[1]):
        return jnp.zeros((wanted[1] - wanted[0], *values.shape[1:]), values.dtype)
    return jax.lax.pad(values, values.dtype.type(0), [edges] + [(0, 0, 0)] * (values.ndim - 1))


def _row(stack: Stacked, row: Int[Array, ""]) -> Scores:
    return jax.lax.dynamic_index_in_dim(stack, row, keepdims=False, allow_negative_indices=False)


def _for_members(function: Callable[[PyTree], Scores], table: PyTree) -> Stacked:
    """Stack `function` of each row of a table."""
    if len(jax.tree.leaves(table)[0]) == 1:
        return function(jax.tree.map(lambda column: column[0], table))[None]
    return jax.lax.map(function, table) if on_cpu() else jax.vmap(function)(table)


class _Stack(NamedTuple):
    span: Span
    scores: Stacked


class _Stacks:
    def __init__(self, semantics: Semantics) -> None:
        self.semantics, self.margins = semantics, semantics.margins
        self.stacks: list[_Stack] = []
        self.places: dict[Step, tuple[int, int]] = {}  # a stack, and a row of it

    def score(self, group: list[Step]) -> None:
        step, span = group[0], _hull([member.span for member in group])
        if _is_threshold(step):
            scores = self._thresholds(group, span)
        elif step.is_predicate:
            scores = self.semantics.score(step, [])[None]
        elif not step.operands:
            value = self.semantics.true if step.every else self.semantics.false
            scores = jnp.stack([self.margins.full(span, value)] * len(group))
        elif _is_reduction(step):
            scores = self._reductions(group)
        else:
            needs = step.needs if step.window else (span,) * len(step.operands)
            columns = list(zip(*(member.operands for member in group), strict=True))
            scores = self.each(lambda *read: self.semantics.score(step, list(read)), columns, needs)
        self.places.update({member: (len(self.stacks), row) for row, member in enumerate(group)})
        self.stacks.append(_Stack(span, scores))

    def each(
        self,
        function: Callable[..., Scores],
        columns: Sequence[Sequence[Step]],
        spans: Sequence[Span],
        *extras: np.ndarray,
    ) -> Stacked:
        """Stack `function` of each member's step in each column, and of its row of `extras`."""
        readers, tables = zip(*map(self._reader, columns, spans), strict=True)

        def one(row: PyTree) -> Scores:
            own = (read(place) for read, place in zip(readers, row[0], strict=True))
            return function(*own, *row[1])

        return _for_members(one, (tables, extras))

    def _reader(
        self, steps: Sequence[Step], span: Span
    ) -> tuple[Callable[[Array], Scores], Int[np.ndarray, "members 2"]]:
        """A function that reads the scores at a place, and the place of each of some steps."""
        if span[0] == span[1]:
            return lambda _: self.margins.full(span, 0.0), np.zeros((len(steps), 2), np.int32)
        places = np.array([self.places[step] for step in steps], np.int32)
        sources, places[:, 0] = np.unique(places[:, 0], return_inverse=True)
        stacks = [self.stacks[source] for source in sources]

        # Selecting among the stacks fuses with what follows, where joining them would copy all.
        def read(place: Int[Array, " 2"]) -> Scores:
            source, row = place
            offered = [_fit(_row(scores, row), has, span) for has, scores in stacks]
            return jax.lax.select_n(source, *offered)

        return read, places

    def _thresholds(self, group: list[Step], span: Span) -> Stacked:
        """Predicates that compare an expression with a number."""
        spans: dict[Node, list[Span]] = {}
        for step in group:
            spans.setdefault(step.node.operands[0], []).append(step.span)
        sides = []
        for side, needed in spans.items():
            has = _hull(needed)
            values = self.margins.expression(side, has) + self.margins.full(has, 0.0)
            sides.append(_fit(values, has, span))
        semantics, lefts = self.semantics, jnp.stack(sides)
        rows = {side: row for row, side in enumerate(spans)}

        def one(member: PyTree) -> Scores:
            row, threshold, lacking, inverse_scale = member
            margin, holds = threshold.compare(_row(lefts, row))
            margin = semantics.adjusted(margin - lacking, group[0], span)
            return semantics.predicate(margin, holds, inverse_scale)

        table = (
            np.array([rows[step.node.operands[0]] for step in group], np.int32),
            self.margins.thresholds([(step.node, step.positive) for step in group]),
            np.array(list(map(semantics.lacking, group)), self.margins.dtype),
            semantics.inverse_scales(group),
        )
        return _for_members(one, table)

    def _reductions(self, group: list[Step]) -> Stacked:
        """Windows that are each needed at one instant, as reductions under a mask."""
        semantics, every = self.semantics, group[0].every
        needs = [step.needs[0] for step in group]
        span, neutral = _hull(needs), semantics.true if every else semantics.false

        def one(scores: Scores, low: Int[Array, ""], high: Int[Array, ""]) -> Scores:
            instants = span[0] + jax.lax.broadcasted_iota(np.int32, scores.shape, 0)
            inside = (low <= instants) & (instants < high)
            joined = semantics.reduce(jnp.where(inside, scores, neutral), every)
            return semantics.weighted(joined, high - low) if every else joined

        operands = [step.operands[0] for step in group]
        return self.each(one, [operands], [span], *np.array(needs, np.int32).T)
