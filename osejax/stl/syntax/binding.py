"""Resolving a formula against the signals on offer: entries, vectors, `time` and `pi`."""

import functools
import hashlib
import itertools
import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from osejax.errors import InputError, unknown_name
from osejax.stl.syntax import constructors, nodes
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.grammar import prefix_named
from osejax.stl.syntax.nodes import COMPARISONS, Node, Vector, entry_name
from osejax.stl.syntax.printing import quoted, show
from osejax.stl.syntax.python_functions import Shape
from osejax.trees import without_keys

_ENTRY = re.compile(r"(.+)\[([0-9]{1,9}(?:, ?[0-9]{1,9})*)\]", re.DOTALL)
_AS_OPERATOR = " If it is the operator, put its operand in brackets."
_BUILT_IN = {"time": Node("time"), "pi": constructors.constant(math.pi)}


def bound(formula: Formula, names: Collection[str]) -> Formula:
    """The formula on flat signals with these names, where a vector `v` is `v[0]`, `v[1]` and so on.

    `signals` of the result are exactly those that a trace must hold. Binding it again, against any
    names that include those, changes nothing while its Python functions stay the same.

    Raises:
        InputError: If a name is unknown or has two readings, or vectors do not fit.
    """
    root = Names(names).resolved(formula.node)
    if "call" in root.ops:
        root = _with_traced_functions(root)
    return formula if root is formula.node else Formula(root)


def digest_of_functions(formulas: Iterable[Formula]) -> str | None:
    """A digest of the Python functions in bound formulas and of their arrays, if they have any.

    It holds for one precision and one version of JAX.
    """
    calls = [node for node in nodes.walk(*(f.node for f in formulas)) if node.op == "call"]
    digest = hashlib.sha256()
    for call in calls:
        digest.update(call.data.digest.encode())
        for array in nodes.arrays_of(call):
            digest.update(np.asarray(without_keys(array)).tobytes())
    return digest.hexdigest() if calls else None


class Names:
    """The flat names of some signals, and the vectors that they make up.

    Args:
        names: The signals.
        entries: The names of formulas, which an unknown Boolean signal may be a slip for.
    """

    def __init__(self, names: Collection[str], entries: Collection[str] = ()) -> None:
        self.names, self.entries = dict.fromkeys(names), entries

    @functools.cached_property
    def vectors(self) -> dict[str, dict[tuple[int, ...], str]]:
        """For each vector, the name of the signal at each index."""
        found: dict[str, dict[tuple[int, ...], str]] = {}
        for entry in filter(None, map(_ENTRY.fullmatch, self.names)):
            found.setdefault(entry[1], {})[tuple(map(int, entry[2].split(",")))] = entry[0]
        return found

    def offers(self, name: str) -> bool:
        """Whether a signal or a vector has this name."""
        return name in self.names or name in self.vectors

    def resolved(self, root: Node) -> Node:
        """A tree whose leaves are signals on offer, numbers and `time`."""
        found, leaves = nodes.walk(root), {}
        for node in found:
            if node.op == "entry":
                leaves[node] = Node("signal", data=self._entry(*node.data))
            elif node.op == "signal" and node.data not in self.names:
                leaves[node] = self._other(node, found)
            elif node.op in ("norm", "call"):
                self._refuse_scalar_and_vector(node)
        root = constructors.rewritten(root, leaves)
        if "vector" in root.ops:
            _shapes(root)
        return root

    def _other(self, signal: Node, found: list[Node]) -> Node:
        if (name := signal.data) in self.vectors:
            return self._vector(name)
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        is_boolean = any(node.op == "boolean" and node.operands == (signal,) for node in found)
        if is_boolean and self.entries:
            raise unknown_name("signal or requirement", name, [*self.entries, *self.names])
        if prefix_named(name):
            advice = _AS_OPERATOR
        elif name in self.entries:
            advice = " The entry with that name is a condition, not a number."
        else:
            advice = (
                "" if is_boolean else f" If it is a parameter, set it {constructors.HOW_TO_SET}."
            )
        raise InputError(f"{unknown_name('signal', name, self.names)}{advice}")

    def _entry(self, name: str, index: tuple[int, ...]) -> str:
        written, entries = entry_name(name, index), self.vectors.get(name, {})
        if not entries and name in self.names:
            raise InputError(
                f"{name!r} is no vector, so it has no entry {written}. For its value at another "
                f"time, write {name}[t+1] or {name}[t-1], in seconds."
            )
        if entries and all(0 not in each for each in entries):
            later = entry_name(name, tuple(position + 1 for position in index))
            if index in entries:
                raise InputError(
                    f"{written} has two readings, as the entries of {name!r} here count from one: "
                    f"the signal {quoted(entries[index])}, or counting from zero {quoted(later)}. "
                    "Write the one that you mean, with its quotes."
                )
            raise InputError(
                f"{unknown_name('signal', written, entries.values())} These count from one: write "
                f"one of them in quotes, as in {quoted(entries[min(entries)])}."
            )
        if index not in entries:
            unknown = unknown_name("signal", written, entries.values() or self.names)
            raise InputError(
                f"{unknown}{_AS_OPERATOR if prefix_named(name) and not entries else ''}"
            )
        return entries[index]

    def _vector(self, name: str) -> Node:
        entries = self.vectors[name]
        first = min(min(index) for index in entries)
        shape = tuple(max(axis) + 1 - min(first, 1) for axis in zip(*entries, strict=False))
        indices = itertools.product(*(range(min(first, 1), min(first, 1) + size) for size in shape))
        if math.prod(shape) != len(entries) or sorted(entries) != list(indices):
            raise InputError(
                f"{name!r} is no whole vector, as some entries are missing among "
                f"{', '.join(list(entries.values())[:12])}. Record them all, or name each."
            )
        signals = tuple(Node("signal", data=entries[index]) for index in sorted(entries))
        return Node("vector", signals, Vector(name, shape))

    def _refuse_scalar_and_vector(self, call: Node) -> None:
        for name in nodes.signal_names(call):
            if name in self.names and name in self.vectors:
                raise InputError(
                    f"{name!r} has two meanings: a signal, and the vector with the entry "
                    f"{quoted(next(iter(self.vectors[name].values())))}. Rename one."
                )


def _shapes(root: Node) -> dict[Node, Shape]:
    """The shape of each node's value at one instant."""
    shapes: dict[Node, Shape] = {}
    for node in nodes.walk(root):
        vectors = {shapes[operand]: operand for operand in node.operands if shapes[operand]}
        if vectors and node.op in (*COMPARISONS, "boolean", "vector"):
            shape, operand = vectors.popitem()
            raise InputError(
                f"{show(operand)} has {math.prod(shape)} entries, but one number is needed. Name "
                "an entry, or take the norm, min or max."
            )
        if len(vectors) > 1 and node.op != "call":
            described = (f"{show(operand)} of shape {shape}" for shape, operand in vectors.items())
            raise InputError(f"{' and '.join(described)} do not fit; give them the same entries.")
        if node.op == "vector":
            shapes[node] = node.data.shape
        else:
            is_scalar = nodes.reduces(node) or node.op == "call"
            shapes[node] = () if is_scalar else next(iter(vectors), ())
    return shapes


def _with_traced_functions(root: Node) -> Node:
    shapes = _shapes(root)

    def rebuilt(node: Node, operands: tuple[Node, ...]) -> Node:
        if node.op != "call" or node.data.is_missing:
            return Node(node.op, operands, node.data)
        arguments = [shapes[argument] for argument in node.operands[: node.data.arguments]]
        return Node("call", operands, node.data.traced(arguments, nodes.arrays_of(node)))

    return nodes.substitute([root], {}, rebuilt)[0]
