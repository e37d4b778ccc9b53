"""The syntax tree that formulas and arithmetic expressions share."""

import sys
import threading
import weakref
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from osejax.errors import InputError
from osejax.stl.operators import OPERATORS
from osejax.stl.windows import UNBOUNDED, Bounds

MAX_DEPTH = 100
MAX_SIZE = 100_000

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
NUMBERS = ("constant", "array", "lifted")
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2}

Item = TypeVar("Item")


class Threshold:
    """An array in a formula. Arrays do not hash, so this compares by identity.

    `slot` keeps a formula's leaves apart when a pytree operation sets them all to one object.
    """

    def __init__(self, value: jax.Array, slot: int = 0) -> None:
        self.value, self.slot = value, slot

    def __hash__(self) -> int:
        return hash((id(self.value), self.slot))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Threshold) and self.value is other.value and self.slot == other.slot
        )


class LiftedNumber(NamedTuple):
    """An entry of a JAX vector that several formulas share, and that is no pytree leaf of theirs.

    `whole` says whether its predicate compares whole numbers, which a traced value cannot.
    """

    vector: Threshold
    position: int
    whole: bool


class Node:
    """An operator applied to operands.

    Equal trees are one object, so comparing, hashing and sharing sub-formulas cost nothing.
    `data` is a signal's name, a constant, a window's bounds, a `Threshold` ("array") or a
    `LiftedNumber` ("lifted"). In a skeleton, it says which belongs in a "slot" or a "blank".
    """

    __slots__ = ("__weakref__", "data", "depth", "has_arrays", "lifted", "op", "operands", "size")
    _existing: ClassVar["weakref.WeakValueDictionary[Hashable, Node]"] = (
        weakref.WeakValueDictionary()
    )
    _lock = threading.Lock()

    op: str
    operands: tuple["Node", ...]
    data: Any
    depth: int
    size: int
    has_arrays: bool
    lifted: bool

    def __new__(cls, op: str, operands: tuple["Node", ...] = (), data: Hashable = None) -> "Node":
        """Return the one node with these parts."""
        key = (op, operands, data)
        with cls._lock:
            if (node := cls._existing.get(key)) is not None:
                return node
            node = super().__new__(cls)
            node.op, node.operands, node.data = op, operands, data
            depths = [operand.depth + 1 for operand in operands]
            if _continues(node):
                depths[0] -= 1
            node.depth = max(depths, default=0)
            node.size = 1 + sum(operand.size for operand in operands)
            node.has_arrays = op in ("array", "slot") or any(o.has_arrays for o in operands)
            node.lifted = op == "lifted" or any(o.lifted for o in operands)
            _check_limits(node)
            cls._existing[key] = node
            return node

    def __reduce__(self) -> tuple[Callable[..., "Node"], tuple]:
        if self.op in BINDING:
            return arithmetic, terms(self)
        return Node, (self.op, self.operands, self.data)


def _continues(node: Node) -> bool:
    """Whether a node only adds a term to a sum, or a factor to a product, and so nests nothing."""
    return node.op in BINDING and BINDING.get(node.operands[0].op) == BINDING[node.op]


def terms(node: Node) -> tuple[Node, list[tuple[str, Node]]]:
    """The first term of a sum or a product, and the others with their operators.

    A sum of n terms is a tree n levels deep, too deep to recurse into.
    """
    links = [node]
    while _continues(links[-1]):
        links.append(links[-1].operands[0])
    return links[-1].operands[0], [(link.op, link.operands[1]) for link in reversed(links)]


def arithmetic(total: Node, others: Iterable[tuple[str, Node]]) -> Node:
    """The inverse of `terms`."""
    for op, term in others:
        total = Node(op, (total, term))
    return total


def _check_limits(node: Node) -> None:
    if node.depth > MAX_DEPTH:
        raise InputError(
            f"the formula is nested more than {MAX_DEPTH} levels deep; "
            "simplify it, or split it into several requirements."
        )
    if node.size > MAX_SIZE:
        raise InputError(
            f"written out in full, the formula has more than {MAX_SIZE:,} parts; "
            "simplify it, or split it into several requirements."
        )


def postorder(roots: Iterable[Item], operands: Callable[[Item], Iterable[Item]]) -> list[Item]:
    """Everything reachable from `roots`, once each, operands before their users."""
    seen: dict[Item, None] = {}
    path: list[tuple[Item | None, Iterator[Item]]] = [(None, iter(roots))]
    while path:
        item, waiting = path[-1]
        if (operand := next((each for each in waiting if each not in seen), None)) is not None:
            path.append((operand, iter(operands(operand))))
            continue
        path.pop()
        if item is not None:
            seen[item] = None
    return list(seen)


def walk(*roots: Node) -> list[Node]:
    """The distinct nodes of some trees, operands before their users."""
    return postorder(roots, lambda node: node.operands)


def signal_names(*roots: Node) -> tuple[str, ...]:
    """The signals that some trees read, in order of appearance."""
    return tuple(node.data for node in walk(*roots) if node.op == "signal")


def substitute(roots: Sequence[Node], replacements: dict[Node, Node]) -> list[Node]:
    """Rebuild some trees with some of their nodes replaced."""
    rebuilt = dict(replacements)
    for node in walk(*roots):
        if node not in rebuilt:
            rebuilt[node] = Node(node.op, tuple(rebuilt[o] for o in node.operands), node.data)
    return [rebuilt[root] for root in roots]


def is_whole(root: Node, integer: Collection[str]) -> bool:
    """Whether an expression, or both sides of a predicate, can only be whole numbers."""

    def keeps_whole(node: Node) -> bool:
        match node.op:
            case "signal":
                return node.data in integer
            case "constant":
                return bool(node.data.is_integer())
            case "array":
                return bool(jnp.issubdtype(jnp.result_type(node.data.value), jnp.integer))
            case "lifted":
                return bool(node.data.whole)
        return node.op != "/"

    return all(map(keeps_whole, walk(root)))


def constant(value: float) -> Node:
    """A finite number."""
    if not abs(value) <= sys.float_info.max:
        raise InputError(f"a number in a formula must be finite, not {value!r}.")
    return Node("constant", data=float(value) + 0.0)


def negative(operand: Node) -> Node:
    """Minus `operand`, folded into a constant so that `-5` is the same in text and in Python."""
    return constant(-operand.data) if operand.op == "constant" else Node("negative", (operand,))


def comparison(op: str, left: Node, right: Node) -> Node:
    """A predicate, with a lone threshold on the right, which is where Python puts it."""
    if left.op in NUMBERS and right.op not in NUMBERS:
        return Node(op.translate(str.maketrans("<>", "><")), (right, left))
    return Node(op, (left, right))


def is_condition(node: Node) -> bool:
    """Whether a node has a truth, and not a number, as its value."""
    return node.op in OPERATORS or node.op in COMPARISONS


def apply(op: str, operands: Iterable[Node], bounds: Bounds | None = None) -> Node:
    """One of the `OPERATORS`. `bounds` are in seconds, and `None` runs to the end."""
    if OPERATORS[op].operands is None:  # kept flat, so that a long chain is not a deep one
        operands = [p for node in operands for p in (node.operands if node.op == op else (node,))]
    return Node(op, tuple(operands), _checked(op, bounds) if OPERATORS[op].bounded else None)


def _checked(op: str, bounds: Bounds | None) -> Bounds:
    try:
        start, end = UNBOUNDED if bounds is None else (float(b) + 0.0 for b in bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"the window of {op} must be two plain numbers, such as (0, 20), not {bounds!r}."
        ) from None
    if not 0 <= start <= end or start == float("inf"):
        raise InputError(
            f"the window [{start:g},{end:g}] of {op} must have a finite start and "
            "0 <= start <= end."
        )
    return start, end
