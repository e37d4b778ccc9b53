"""Formulas laid out as steps on one time grid, each computed only at the instants needed."""

import dataclasses
import functools

import numpy as np

from osejax.errors import InputError
from osejax.signals.trace import Stamps
from osejax.stl.semantics import windows
from osejax.stl.semantics.windows import Window
from osejax.stl.syntax.nodes import COMPARISONS, TEMPORAL, Node, postorder
from osejax.stl.syntax.printing import operator

Span = tuple[int, int]
Signed = tuple[Node, bool]

DUALS = {
    "true": "false",
    "false": "true",
    "and": "or",
    "or": "and",
    "always": "eventually",
    "eventually": "always",
    "until": "release",
    "release": "until",
}


@dataclasses.dataclass(eq=False)
class Step:
    """A sub-formula, or its negation, with every `not` pushed down to the predicates.

    Attributes:
        op: "predicate", "true", "false", "and", "or", "always", "eventually", "until", or
            "release", which is the negation of an `until` of its negated operands.
        node: The sub-formula as written.
        positive: False if the step stands for the negation of `node`.
        span: The instants at which its users need it. Empty if none do.
        needs: The span it needs of each operand.
        window: For a temporal step, the samples it reads from each instant of `span`.
    """

    op: str
    node: Node
    positive: bool
    operands: tuple["Step", ...]
    span: Span = (0, 0)
    needs: tuple[Span, ...] = ()
    window: Window = dataclasses.field(init=False, repr=False)

    def require(self, span: Span) -> None:
        """Widen `self.span` to cover `span`."""
        if self.span[0] == self.span[1]:
            self.span = span
        elif span[0] < span[1]:
            self.span = min(self.span[0], span[0]), max(self.span[1], span[1])


@dataclasses.dataclass(frozen=True)
class Plan:
    """The steps that some formulas need, operands first, and the step of each formula."""

    steps: tuple[Step, ...]
    roots: tuple[Step, ...]


def make_plan(roots: tuple[Node, ...], stamps: Stamps, positive: bool = True) -> Plan:
    """Plan the value at the first instant of each of `roots`, or of each one's negation."""
    # A cached plan would keep tracers, or the windows of a long trace, alive.
    fleeting = stamps.array.size > 20_000 or any(root.has_arrays or root.lifted for root in roots)
    return (_build if fleeting else _build_cached)(roots, stamps, positive)


def _build(roots: tuple[Node, ...], stamps: Stamps, positive: bool) -> Plan:
    signed_roots = [_strip(root, positive) for root in roots]
    steps: dict[Signed, Step] = {}
    for signed in postorder(signed_roots, _operands):
        steps[signed] = Step(_op(*signed), *signed, tuple(steps[o] for o in _operands(signed)))
    _refuse_narrow_windows([node for node, _ in steps], stamps)
    for signed in signed_roots:
        steps[signed].require((0, 1))

    locate = functools.cache(functools.partial(windows.locate, stamps))
    needed = []
    for step in reversed(steps.values()):
        if step.span[0] == step.span[1]:
            continue
        needed.append(step)
        step.needs = (step.span,) * len(step.operands)
        if step.node.op in TEMPORAL:
            step.window = locate(step.node.data, *step.span)
            step.needs = (step.window.span,)
        if step.node.op == "until":
            # The left operand is not needed at the last sample where the right one may hold.
            stop = step.window.span[1] - (0 if step.window.cut.any() else 1)
            step.needs = ((step.span[0], stop), step.window.span)
        for operand, span in zip(step.operands, step.needs, strict=True):
            operand.require(span)
    return Plan(tuple(reversed(needed)), tuple(steps[signed] for signed in signed_roots))


_build_cached = functools.lru_cache(maxsize=256)(_build)


def _strip(node: Node, positive: bool) -> Signed:
    while node.op == "not":
        node, positive = node.operands[0], not positive
    return node, positive


def _op(node: Node, positive: bool) -> str:
    if node.op in COMPARISONS:
        return "predicate"
    op = "or" if node.op == "implies" else node.op
    return op if positive else DUALS[op]


def _operands(signed: Signed) -> list[Signed]:
    node, positive = signed
    if node.op in COMPARISONS:
        return []
    if node.op == "implies":
        return [_strip(node.operands[0], not positive), _strip(node.operands[1], positive)]
    return [_strip(operand, positive) for operand in node.operands]


def _refuse_narrow_windows(nodes: list[Node], stamps: Stamps) -> None:
    for node in {node.data: node for node in nodes if node.op in TEMPORAL}.values():
        if windows.too_narrow(stamps, node.data):
            raise InputError(
                f"the window of {operator(node)} holds no sample, as the samples are about "
                f"{np.median(stamps.gaps):g} s apart. Widen it, or sample more often."
            )
