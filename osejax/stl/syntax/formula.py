"""Formulas, and the Python operators that build them."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike

from osejax.errors import InputError
from osejax.stl.operators import OPERATORS
from osejax.stl.syntax import constructors, nodes
from osejax.stl.syntax.nodes import Node
from osejax.stl.syntax.printing import show
from osejax.stl.windows import Bounds

Numeric: TypeAlias = "Expression | ArrayLike | Sequence[Numeric]"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, repr=False)
class Formula:
    """A Signal Temporal Logic formula, from `parse` or from comparing a `signal`.

    Combine formulas with `&`, `|` and `~`. A formula is an immutable, hashable pytree whose
    leaves are the JAX arrays it uses as thresholds; Python numbers are static.
    """

    node: Node

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the signals it reads, in order of appearance."""
        return nodes.signal_names(self.node)

    @property
    def horizon(self) -> float:
        """How many seconds it looks ahead: infinite if a window has no end. `next` adds none."""
        ahead: dict[Node, float] = {}
        for node in nodes.walk(self.node):
            operator = OPERATORS.get(node.op)
            own = node.data[1] if operator and operator.bounded and not operator.past else 0.0
            own = max(node.data, 0.0) if node.op == "shift" else own
            ahead[node] = own + max((ahead[operand] for operand in node.operands), default=0.0)
        return ahead[self.node]

    def __and__(self, other: "Formula") -> "Formula":
        return applied("and", self, other)

    def __or__(self, other: "Formula") -> "Formula":
        return applied("or", self, other)

    def __invert__(self) -> "Formula":
        return applied("not", self)

    def __bool__(self) -> bool:
        raise InputError(
            "a formula has no truth value without a trace. Write &, | and ~ for and, or and not, "
            "write (a < x) & (x < b) for a < x < b, or call satisfied(formula, trace)."
        )

    def __str__(self) -> str:
        return show(self.node)

    def __repr__(self) -> str:
        return f"Formula({str(self)!r})"

    def tree_flatten(self) -> tuple[list[jax.Array], Node]:
        """Split into the array thresholds and a tree with numbered slots in their place."""
        if not self.node.has_arrays:
            return [], self.node
        arrays = [node for node in nodes.walk(self.node) if node.op == "array"]
        slots = {node: Node("slot", data=index) for index, node in enumerate(arrays)}
        return [node.data.value for node in arrays], nodes.substitute([self.node], slots)[0]

    @classmethod
    def tree_unflatten(cls, skeleton: Node, leaves: Iterable[jax.Array]) -> "Formula":
        """Put thresholds back into their slots."""
        arrays = {
            Node("slot", data=index): Node("array", data=nodes.Threshold(leaf, index))
            for index, leaf in enumerate(leaves)
        }
        return cls(nodes.substitute([skeleton], arrays)[0] if arrays else skeleton)


def _arithmetic(
    op: str, reflected: bool = False
) -> Callable[["Expression", Numeric], "Expression"]:
    def method(self: "Expression", other: Numeric) -> "Expression":
        operands = (self.node, numeric(other))
        return Expression(Node(op, operands[::-1] if reflected else operands))

    return method


def _comparison(op: str) -> Callable[["Expression", Numeric], Formula]:
    def method(self: "Expression", other: Numeric) -> Formula:
        return Formula(constructors.comparison(op, self.node, numeric(other)))

    return method


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Expression:
    """Arithmetic on signals. Comparing one gives a `Formula`, and indexing one an entry."""

    node: Node
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators
    __iter__ = None  # or Python would index it without end

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", reflected=True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", reflected=True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", reflected=True)
    __pow__, __rpow__ = _arithmetic("pow"), _arithmetic("pow", reflected=True)
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Expression":
        return Expression(constructors.negative(self.node))

    def __abs__(self) -> "Expression":
        return Expression(Node("abs", (self.node,)))

    def __getitem__(self, index: int | tuple[int, ...]) -> "Expression":
        positions = index if isinstance(index, tuple) else (index,)
        if not positions or not all(isinstance(p, numbers.Integral) and p >= 0 for p in positions):
            raise InputError(f"an index must be a whole number from 0, not {index!r}.")
        return Expression(constructors.entry(self.node, tuple(map(int, positions))))

    def __and__(self, other: object) -> Formula:
        raise InputError(
            "& and | bind tighter than comparisons in Python; "
            "put each comparison in brackets, as in (x > 0) & (y > 0)."
        )

    __rand__ = __or__ = __ror__ = __and__

    def __repr__(self) -> str:
        return f"Expression({show(self.node)!r})"


def applied(op: str, *operands: Formula, window: Bounds | None = None) -> Formula:
    """One of the `OPERATORS`."""
    return Formula(constructors.apply(op, map(_logical, operands), window))


def _logical(value: object) -> Node:
    if not isinstance(value, Formula):
        raise InputError(
            f"expected a formula, not {value!r}; compare a signal, as in signal('x') > 0, "
            "take a Boolean one with boolean('x'), or call parse on text."
        )
    return value.node


def numeric(value: object) -> Node:
    """The tree of an expression, a number, or a list of those."""
    if isinstance(value, list | tuple) and value:
        return constructors.vector(map(numeric, value))
    return value.node if isinstance(value, Expression) else constructors.from_python(value)
