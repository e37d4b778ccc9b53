"""Formulas laid out as steps on one time grid, each computed only at the instants needed."""

import dataclasses
import functools

import numpy as np

from osejax.errors import InputError
from osejax.signals.trace import Stamps
from osejax.stl.operators import OPERATORS, Operator
from osejax.stl.syntax.nodes import Node, postorder
from osejax.stl.syntax.printing import heading
from osejax.stl.windows import UNBOUNDED, Span, Window, mirror

Signed = tuple[Node, bool]
Term = Node | tuple  # see `Operator.joins`


@dataclasses.dataclass(eq=False)
class Step:
    """A sub-formula, or its negation, with every `not` pushed down to the predicates.

    Attributes:
        node: The sub-formula as written.
        positive: False if the step stands for the negation of `node`.
        span: The instants at which its users need it. Empty if none do.
        needs: The span it needs of each operand.
        window: For a temporal step, the samples it reads from each instant of `span`.
    """

    node: Node
    positive: bool
    operands: tuple["Step", ...]
    span: Span = (0, 0)
    needs: tuple[Span, ...] = ()
    window: Window | None = dataclasses.field(default=None, repr=False)

    @property
    def is_predicate(self) -> bool:
        """Whether it is a comparison, and so has no `operator`."""
        return self.node.op not in OPERATORS

    @property
    def operator(self) -> Operator:
        """The operator as written."""
        return OPERATORS[self.node.op]

    @property
    def every(self) -> bool:
        """Whether it needs every operand or sample, and not just some. A negation is the dual."""
        return self.operator.every == self.positive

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
    signed_roots = [_signed(root, positive) for root in roots]
    steps: dict[Signed, Step] = {}
    for signed in postorder(signed_roots, _operands):
        steps[signed] = Step(*signed, tuple(steps[operand] for operand in _operands(signed)))
    _refuse_narrow_windows([step for step in steps.values() if not step.is_predicate], stamps)
    for signed in signed_roots:
        steps[signed].require((0, 1))

    located = functools.cache(lambda locate, bounds, span: locate(stamps, bounds, *span))
    needed = []
    for step in reversed(steps.values()):
        if step.span[0] == step.span[1]:
            continue
        needed.append(step)
        step.needs = (step.span,) * len(step.operands)
        if not step.is_predicate and (locate := step.operator.locate):
            step.window = window = located(locate, step.node.data or UNBOUNDED, step.span)
            step.needs = (window.span,)
            if len(step.operands) == 2:
                held = mirror(window.mirrored.way) if step.operator.past else window.way
                step.needs = (held, window.span)
        for operand, span in zip(step.operands, step.needs, strict=True):
            operand.require(span)
    return Plan(tuple(reversed(needed)), tuple(steps[signed] for signed in signed_roots))


_build_cached = functools.lru_cache(maxsize=256)(_build)


def _signed(term: Term, positive: bool) -> Signed:
    """A term, with the negations around it moved into the sign."""
    op, operands = (term.op, term.operands) if isinstance(term, Node) else (term[0], term[1:])
    if op in OPERATORS and OPERATORS[op].negates:
        return _signed(operands[0], not positive)
    return _node(term), positive


def _node(term: Term) -> Node:
    return term if isinstance(term, Node) else Node(term[0], tuple(map(_node, term[1:])))


def _operands(signed: Signed) -> list[Signed]:
    node, positive = signed
    terms = OPERATORS[node.op].joins(*node.operands) if node.op in OPERATORS else ()
    return [_signed(term, positive) for term in terms]


def _refuse_narrow_windows(steps: list[Step], stamps: Stamps) -> None:
    """Refuse a window that falls between the samples wherever it starts within the trace."""
    size = stamps.array.size
    for (locate, bounds), step in {(s.operator.locate, s.node.data): s for s in steps}.items():
        if not (locate and bounds) or locate(stamps, bounds, 0, 1).width:
            continue
        everywhere = locate(stamps, bounds, 0, size)
        if everywhere.width == 0 and everywhere.falls_between(size):
            raise InputError(
                f"the window of {heading(step.node)} holds no sample, as the samples are about "
                f"{np.median(stamps.gaps):g} s apart. Widen it, or sample more often."
            )
