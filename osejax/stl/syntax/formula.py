"""Formulas, and the Python operators that build them."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike

from osejax.errors import InputError
from osejax.stl.operators import OPERATORS
from osejax.stl.syntax import nodes
from osejax.stl.syntax.nodes import Node
from osejax.stl.syntax.printing import show
from osejax.stl.windows import UNBOUNDED, Bounds

Numeric: TypeAlias = "Expression | ArrayLike"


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
        """How many seconds it looks ahead: infinite if a window has no end."""
        ahead: dict[Node, float] = {}
        for node in nodes.walk(self.node):
            operator = OPERATORS.get(node.op)
            looks_ahead = operator and operator.locate and not operator.past
            own = (node.data or UNBOUNDED)[1] if looks_ahead else 0.0
            ahead[node] = own + max((ahead[operand] for operand in node.operands), default=0.0)
        return ahead[self.node]

    def __and__(self, other: "Formula") -> "Formula":
        return _apply("and", self, other)

    def __or__(self, other: "Formula") -> "Formula":
        return _apply("or", self, other)

    def __invert__(self) -> "Formula":
        return _apply("not", self)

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
        operands = (self.node, _numeric(other))
        return Expression(Node(op, operands[::-1] if reflected else operands))

    return method


def _comparison(op: str) -> Callable[["Expression", Numeric], Formula]:
    def method(self: "Expression", other: Numeric) -> Formula:
        return Formula(nodes.comparison(op, self.node, _numeric(other)))

    return method


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Expression:
    """Arithmetic on signals. Comparing one gives a `Formula`."""

    node: Node
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", reflected=True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", reflected=True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", reflected=True)
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]
    __ne__ = _comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Expression":
        return Expression(nodes.negative(self.node))

    def __abs__(self) -> "Expression":
        return Expression(Node("abs", (self.node,)))

    def __and__(self, other: object) -> Formula:
        raise InputError(
            "& and | bind tighter than comparisons in Python; "
            "put each comparison in brackets, as in (x > 0) & (y > 0)."
        )

    __rand__ = __or__ = __ror__ = __and__

    def __repr__(self) -> str:
        return f"Expression({show(self.node)!r})"


def signal(name: str) -> Expression:
    """The signal called `name`, as in `signal("speed") < 120`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a signal needs a name, not {name!r}.")
    return Expression(Node("signal", data=name))


def minimum(first: Expression | ArrayLike, *others: Expression | ArrayLike) -> Expression:
    """The least of some expressions at each instant."""
    return Expression(Node("min", tuple(map(_numeric, (first, *others)))))


def maximum(first: Expression | ArrayLike, *others: Expression | ArrayLike) -> Expression:
    """The greatest of some expressions at each instant."""
    return Expression(Node("max", tuple(map(_numeric, (first, *others)))))


def implies(premise: Formula, conclusion: Formula) -> Formula:
    """Holds unless `premise` holds and `conclusion` does not."""
    return _apply("implies", premise, conclusion)


def always(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` holds at every sample in `window`: `(start, end)` seconds ahead."""
    return _apply("always", formula, window=window)


def eventually(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` holds at some sample in `window`: `(start, end)` seconds ahead."""
    return _apply("eventually", formula, window=window)


def until(hold: Formula, goal: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `goal` holds at some sample in `window`, and `hold` from now until just before."""
    return _apply("until", hold, goal, window=window)


def _apply(op: str, *operands: Formula, window: Bounds | None = None) -> Formula:
    return Formula(nodes.apply(op, map(_logical, operands), window))


def _logical(value: object) -> Node:
    if not isinstance(value, Formula):
        raise InputError(
            f"expected a formula, not {value!r}; compare a signal, as in signal('x') > 0, "
            "or call parse on text."
        )
    return value.node


def _numeric(value: object) -> Node:
    if isinstance(value, Expression):
        return value.node
    if isinstance(value, jax.Array):
        return Node("array", data=nodes.Threshold(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return nodes.constant(value)  # type: ignore[arg-type]
    raise InputError(f"expected a signal, a number or a JAX scalar, not {value!r}.")
