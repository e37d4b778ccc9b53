"""The syntax tree that formulas and arithmetic expressions share."""

import threading
import weakref
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from osejax.errors import InputError
from osejax.stl.functions import FUNCTIONS
from osejax.stl.operators import OPERATORS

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


class Vector(NamedTuple):
    """The name of a vector or a matrix, which a list that is written out lacks, and its shape."""

    name: str
    shape: tuple[int, ...]


class Node:
    """An operator applied to operands.

    Equal trees are one object, so comparing, hashing and sharing sub-formulas cost nothing.
    `data` is a signal's name, a name and an index ("entry"), a constant, a window's bounds, the
    seconds of a "shift", a `Vector`, a `PythonFunction` ("call"), a `Threshold` ("array") or a
    `LiftedNumber` ("lifted"). In a skeleton, it says which belongs in a "slot" or a "blank".

    Attributes:
        ops: Every `op` in the tree. It also has "lifted" if a Python function holds a traced value,
            and "unbound" if what the tree means depends on which signals there are.
    """

    __slots__ = ("__weakref__", "data", "depth", "op", "operands", "ops", "size")
    _existing: ClassVar["weakref.WeakValueDictionary[Hashable, Node]"] = (
        weakref.WeakValueDictionary()
    )
    _lock = threading.Lock()

    op: str
    operands: tuple["Node", ...]
    data: Any
    depth: int
    size: int
    ops: frozenset[str]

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
            node.ops = frozenset(_own_ops(node)).union(*(operand.ops for operand in operands))
            _check_limits(node)
            cls._existing[key] = node
            return node

    @property
    def has_arrays(self) -> bool:
        """Whether the tree has pytree leaves."""
        return "array" in self.ops or "slot" in self.ops

    @property
    def lifted(self) -> bool:
        """Whether the tree holds traced values that are no pytree leaves."""
        return "lifted" in self.ops

    def __reduce__(self) -> tuple[Callable[..., "Node"], tuple]:
        if self.op in BINDING:
            return arithmetic, terms(self)
        return Node, (self.op, self.operands, self.data)


def _own_ops(node: Node) -> Iterator[str]:
    yield (op := node.op)
    is_built_in = op == "signal" and node.data in ("time", "pi")
    if reduces(node) or is_built_in or op in ("entry", "vector", "call"):
        yield "unbound"
    if op == "call" and node.data.holds_tracers:
        yield "lifted"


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


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """The flat name of an entry of a vector or a matrix, such as `m[0,1]`."""
    return f"{name}[{','.join(map(str, index))}]"


def signal_names(*roots: Node) -> tuple[str, ...]:
    """The signals that some trees read, in order of appearance."""
    leaves = [node for node in walk(*roots) if node.op in ("signal", "entry")]
    return tuple({n.data if n.op == "signal" else entry_name(*n.data): None for n in leaves})


def _with_operands(node: Node, operands: tuple[Node, ...]) -> Node:
    return Node(node.op, operands, node.data)


def substitute(
    roots: Sequence[Node],
    replacements: dict[Node, Node],
    rebuild: Callable[[Node, tuple[Node, ...]], Node] = _with_operands,
) -> list[Node]:
    """Rebuild some trees with some of their nodes replaced."""
    rebuilt = dict(replacements)
    for node in walk(*roots):
        if node not in rebuilt:
            rebuilt[node] = rebuild(node, tuple(rebuilt[o] for o in node.operands))
    return [rebuilt[root] for root in roots]


def is_whole(root: Node, integer: Collection[str]) -> bool:
    """Whether an expression, or both sides of a predicate, can only be whole numbers."""

    def deciding(node: Node) -> tuple[Node, ...]:
        is_rounded = node.op in FUNCTIONS and FUNCTIONS[node.op].whole == "always"
        return () if is_rounded or node.op == "boolean" else node.operands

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
            case "pow":
                return (whole_exponent(node) or 0) > 0
            case op if op in FUNCTIONS:
                return FUNCTIONS[op].whole != "never"
        return node.op not in ("/", "time", "entry", "call")

    return all(map(keeps_whole, postorder([root], deciding)))


def reduces(node: Node) -> bool:
    """Whether a node makes one number of a vector, as `norm(v)` and `max(v)` do."""
    return node.op in FUNCTIONS and FUNCTIONS[node.op].reduces and len(node.operands) == 1


def varies(node: Node) -> bool:
    """Whether an expression reads a signal or the time."""
    return not node.ops.isdisjoint(("signal", "entry", "time"))


def may_be_undefined(node: Node) -> bool:
    """Whether a tree may have no value although its signals have, as with 0 / 0."""
    partial = (function.name for function in FUNCTIONS.values() if not function.total)
    return not node.ops.isdisjoint(("/", "boolean", "call", *partial))


def is_condition(node: Node) -> bool:
    """Whether a node has a truth, and not a number, as its value."""
    return node.op in OPERATORS or node.op in COMPARISONS


def is_boolean(node: Node) -> bool:
    """Whether a node is the predicate that a signal stands for where a condition is needed."""
    return node.op == "==" and node.operands[0].op == "boolean"


def whole_exponent(node: Node) -> int | None:
    """The exponent of a power, if it is a small whole number, which takes only products."""
    if node.op != "pow" or (exponent := node.operands[1]).op != "constant":
        return None
    return int(exponent.data) if exponent.data.is_integer() and abs(exponent.data) <= 64 else None


def arrays_of(call: Node) -> list[jax.Array]:
    """The arrays of the Python function that a node calls."""
    return [operand.data.value for operand in call.operands[call.data.arguments :]]


def lacks_functions(root: Node) -> bool:
    """Whether a tree names a Python function that it does not hold, as after loading."""
    return "call" in root.ops and any(n.op == "call" and n.data.is_missing for n in walk(root))
