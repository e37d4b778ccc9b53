"""Implications that hold only because their premise is never met."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Int

from osejax.signals.trace import Status, Trace
from osejax.stl.explanation.witness import StepScores
from osejax.stl.operators import OPERATORS
from osejax.stl.semantics.exact import Exact
from osejax.stl.semantics.plan import Plan, Step, make_plan
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import Node, postorder, signal_names, walk
from osejax.stl.windows import Span

Mask = Bool[np.ndarray, "time *batch"]


def unmet_implications(
    formula: Formula, traces: Iterable[Trace], among: Iterable[Formula] | None = None
) -> tuple[Formula, ...]:
    """The implications of `formula` whose premise no trace meets where the formula consults it.

    Args:
        formula: The requirement.
        traces: Single NumPy traces, or batches in which only the rows of status OK count. They
            need only the `signals_needed`, and are read only while an implication is left.
        among: The implications to look for. Default: those that some trace consults, which leaves
            out those within an untested conclusion or a window wholly past the end.
    """
    left = _implications(formula, among)
    consulted: dict[Node, bool] = {}
    for trace in traces if left else ():
        plan, guards = make_plan((formula.node,), trace.stamps), _guards(formula, left)
        premises = tuple(step.operands[0] for step in plan.steps if step.node in guards)
        below = set(postorder(premises, lambda step: step.operands))
        scores = Exact(np, trace).run(Plan(tuple(s for s in plan.steps if s in below), premises))
        counted = np.asarray(trace.status == Status.OK) if trace.batch_shape else np.array(True)
        met = premises_met(plan, scores, counted, guards)
        consulted.update(met)
        if not (left := [node for node in left if not met.get(node)]):
            break
    return tuple(map(Formula, (n for n in consulted if n in left) if among is None else left))


def premise_of(implication: Formula) -> Formula:
    """The `p` of `p implies q`."""
    return Formula(implication.node.operands[0])


def signals_needed(formula: Formula, among: Iterable[Formula] | None = None) -> set[str]:
    """The signals that `unmet_implications` reads."""
    guards = _guards(formula, _implications(formula, among))
    return set(signal_names(*(node.operands[0] for node in guards)))


def premises_met(
    plan: Plan,
    scores: StepScores,
    counted: Bool[np.ndarray, "*batch"],
    guards: Collection[Node] | None = None,
) -> dict[Node, bool]:
    """For each implication that a plan consults, whether a `counted` trace meets its premise there.

    Only the implications in `guards` (default: all) are weighed, and only their premises' exact
    `scores` are read.
    """
    consulted = {s: np.zeros((s.span[1] - s.span[0], *counted.shape), bool) for s in plan.steps}
    consulted[plan.roots[0]][0] = True
    met: dict[Node, bool] = {}
    for step in reversed(plan.steps):
        if not (mask := consulted.pop(step)).any():
            continue
        masks = list(_operand_masks(step, mask))
        if _is_implication(step.node) and (guards is None or step.node in guards):
            premise = step.operands[0]
            score = scores[premise][step.span[0] - premise.span[0] :][: len(mask)]
            masks[1] = mask & counted & (score < 0 if step.positive else score > 0)
            met[step.node] = met.get(step.node, False) or bool(masks[1].any())
        for operand, (start, stop), needed in zip(step.operands, step.needs, masks, strict=True):
            if start < stop:
                consulted[operand][start - operand.span[0] : stop - operand.span[0]] |= needed
    return dict(reversed(met.items()))


def _is_implication(node: Node) -> bool:
    return node.op in OPERATORS and OPERATORS[node.op].conditional


def _implications(formula: Formula, among: Iterable[Formula] | None) -> list[Node]:
    found = walk(formula.node) if among is None else (implication.node for implication in among)
    return list(filter(_is_implication, found))


def _guards(formula: Formula, implications: list[Node]) -> set[Node]:
    """Some implications, and those whose conclusion holds one and so decides where it counts."""
    guards, holding = set(implications), set(implications)
    for node in walk(formula.node):
        if not holding.isdisjoint(node.operands):
            holding.add(node)
        if _is_implication(node) and node.operands[1] in holding:
            guards.add(node)
    return guards


def _operand_masks(step: Step, mask: Mask) -> Iterator[Mask]:
    """For each operand, which samples of its `needs` the instants in `mask` read."""
    if not (window := step.window):
        yield from (mask for _ in step.operands)
        return
    if len(step.operands) == 2:
        now, filled = window.instants, window.sizes > 0
        low, high = (window.low + 1, now + 1) if step.operator.past else (now, window.high - 1)
        yield _covered(mask[filled], low[filled], high[filled], step.needs[0])
    yield _covered(mask, window.low, window.high, step.needs[-1])


def _covered(
    mask: Mask, low: Int[np.ndarray, " time"], high: Int[np.ndarray, " time"], span: Span
) -> Mask:
    """The samples of `span` within `low <= sample < high` for an instant in `mask`."""
    before = np.zeros((len(mask) + 1, *mask.shape[1:]), np.int32)
    np.cumsum(mask, axis=0, out=before[1:])
    # Both edges ascend, so the windows that hold a sample are those of a run of instants.
    edges = (np.bincount(edge - span[0], minlength=span[1] - span[0]) for edge in (low, high))
    opened, closed = (edge[: span[1] - span[0]].cumsum() for edge in edges)
    return before[opened] > before[closed]
