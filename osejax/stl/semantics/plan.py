"""Formulas laid out as steps on one time grid, each computed only at the instants needed."""

import dataclasses
import functools

import numpy as np

from osejax.errors import InputError
from osejax.signals.trace import Stamps
from osejax.stl.operators import OPERATORS, Operator
from osejax.stl.semantics import shifts
from osejax.stl.syntax.nodes import Node, postorder
from osejax.stl.syntax.printing import heading
from osejax.stl.windows import UNBOUNDED, Span, Window, mirror

Signed = tuple[Node, bool, bool]  # the first three fields of a `Step`
Term = Node | tuple  # see `Operator.joins`


@dataclasses.dataclass(eq=False)
class Step:
    """A sub-formula, or its negation, with every `not` pushed down to the predicates.

    Attributes:
        node: The sub-formula as written.
        positive: False if the step stands for the negation of `node`.
        outside: The truth of its predicates where they read outside the trace. It is the one that
            changes nothing in the nearest window around them, which is so cut there.
        span: The instants at which its users need it. Empty if none do.
        needs: The span it needs of each operand.
        window: For a temporal step, the samples it reads from each instant of `span`.
        inside: For a predicate with a shift, the part of `span` in which it reads within the trace.
    """

    node: Node
    positive: bool
    outside: bool
    operands: tuple["Step", ...]
    span: Span = (0, 0)
    needs: tuple[Span, ...] = ()
    window: Window | None = dataclasses.field(default=None, repr=False)
    inside: Span | None = None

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

    @property
    def is_cut(self) -> bool:
        """Whether it looks past the end of the trace."""
        if self.inside:
            return self.inside[1] < self.span[1]
        return bool(self.window and self.window.cut.any())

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

    @functools.cached_property
    def counts_samples(self) -> list[bool]:
        """Whether each root reads single samples at other instants, as `next` and shifts do."""
        found: set[Step] = set()
        for step in self.steps:
            is_own = step.inside or (step.window and not step.operator.bounded)
            if is_own or not found.isdisjoint(step.operands):
                found.add(step)
        return [root in found for root in self.roots]


def make_plan(roots: tuple[Node, ...], stamps: Stamps, positive: bool = True) -> Plan:
    """Plan the value at the first instant of each of `roots`, or of each one's negation."""
    # A cached plan would keep tracers, or the windows of a long trace, alive.
    fleeting = stamps.array.size > 20_000 or any(root.has_arrays or root.lifted for root in roots)
    return (_build if fleeting else _build_cached)(roots, stamps, positive)


def _build(roots: tuple[Node, ...], stamps: Stamps, positive: bool) -> Plan:
    signed_roots = [_signed(root, positive, outside=positive) for root in roots]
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
        if step.is_predicate and "shift" in step.node.ops:
            step.inside = shifts.inside(step.node, stamps, step.span)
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


def _signed(term: Term, positive: bool, outside: bool) -> Signed:
    """A term, with the negations around it moved into the sign."""
    op, operands = (term.op, term.operands) if isinstance(term, Node) else (term[0], term[1:])
    if op in OPERATORS and OPERATORS[op].negates:
        return _signed(operands[0], not positive, outside)
    node = _node(term)
    return node, positive, outside and "shift" in node.ops


def _node(term: Term) -> Node:
    if isinstance(term, Node):
        return term
    op, bounds = term[0] if isinstance(term[0], tuple) else (term[0], None)
    return Node(op, tuple(map(_node, term[1:])), bounds)


def _operands(signed: Signed) -> list[Signed]:
    node, positive, outside = signed
    if not (operator := OPERATORS.get(node.op)):
        return []
    terms = operator.terms(node.operands, node.data)
    truths = [outside] * len(terms)
    if operator.locate:
        every = operator.every == positive
        truths = [not every, every][-len(terms) :]
    return [_signed(term, positive, truth) for term, truth in zip(terms, truths, strict=True)]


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
