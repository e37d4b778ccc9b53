"""Formulas with their numbers as data, so that a new threshold compiles nothing."""

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from osejax.stl.syntax import constructors, nodes
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import LiftedNumber, Node, Threshold


class Lifted(eqx.Module):
    """Formulas as an argument of a compiled function. `lift` makes one.

    Attributes:
        skeletons: The formulas with blanks for their numbers. They are static, but for the JAX
            arrays that they use as thresholds.
        numbers: What belongs in the blanks.
    """

    skeletons: tuple[Formula, ...]
    numbers: Float[np.ndarray | Array, " numbers"]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """The formulas. If `numbers` is being traced, they must not outlive that trace."""

        def filled(index: int, whole: bool) -> Node:
            if isinstance(self.numbers, np.ndarray):
                return constructors.constant(float(self.numbers[index]))
            return Node("lifted", data=LiftedNumber(Threshold(self.numbers), index, whole))

        roots = [skeleton.node for skeleton in self.skeletons]
        numbers = {node: filled(*node.data) for node in nodes.walk(*roots) if node.op == "blank"}
        return tuple(map(Formula, nodes.substitute(roots, numbers)))

    def __len__(self) -> int:
        return len(self.skeletons)


def lift(formulas: tuple[Formula, ...], integer: tuple[str, ...]) -> Lifted:
    """Move the numbers within the predicates of `formulas` into one float64 vector.

    What stays static is the windows, the shifts, whole exponents, which predicates and which left
    sides are identical, and whether a predicate on the `integer` signals compares whole numbers, as
    that changes its score.
    """
    numbers: list[float] = []

    def blanked(node: Node, whole: bool) -> Node:
        if node.op == "constant":
            numbers.append(node.data)
            return Node("blank", data=(len(numbers) - 1, whole))
        if nodes.whole_exponent(node) is not None:
            return Node("pow", (blanked(node.operands[0], whole), node.operands[1]))
        if node.op in nodes.BINDING:
            first, others = nodes.terms(node)
            first = blanked(first, whole)
            return nodes.arithmetic(first, [(op, blanked(term, whole)) for op, term in others])
        return Node(node.op, tuple(blanked(o, whole) for o in node.operands), node.data)

    shared = functools.cache(blanked)
    roots, predicates = [formula.node for formula in formulas], {}
    for node in nodes.walk(*roots):
        if node.op in nodes.COMPARISONS:
            (left, right), whole = node.operands, nodes.is_whole(node, integer)
            predicates[node] = Node(node.op, (shared(left, whole), blanked(right, whole)))
    skeletons = tuple(map(Formula, nodes.substitute(roots, predicates)))
    return Lifted(skeletons, np.array(numbers, np.float64))
