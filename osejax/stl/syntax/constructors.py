"""Making nodes in the one form that text and Python share, and refusing what has no meaning."""

import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from osejax.errors import InputError, unknown_name
from osejax.stl.functions import ARITHMETIC, FUNCTIONS, function_named
from osejax.stl.operators import OPERATORS
from osejax.stl.syntax.nodes import (
    COMPARISONS,
    NUMBERS,
    Node,
    Threshold,
    Vector,
    signal_names,
    substitute,
    varies,
    walk,
)
from osejax.stl.windows import UNBOUNDED, Bounds

INFINITY = Node("constant", data=math.inf)  # only a bound may be infinite
_NAMED_NUMBERS = {"inf": math.inf, "infinity": math.inf, "pi": math.pi}
HOW_TO_SET = "with a param line, parameters= or --param"


def constant(value: float) -> Node:
    """A finite number."""
    if not abs(value) <= sys.float_info.max:
        raise InputError(f"a number in a formula must be finite, not {value!r}.")
    return Node("constant", data=float(value) + 0.0)


def from_python(value: object) -> Node:
    """A number, a JAX array, or a list of those as a vector."""
    if isinstance(value, jax.Array):
        return Node("array", data=Threshold(value))
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, numbers.Real):
        return constant(value)  # type: ignore[arg-type]
    if isinstance(value, list | tuple) and value:
        return vector(map(from_python, value))
    raise InputError(f"expected a signal, a number or a JAX scalar, not {value!r}.")


def vector(entries: Iterable[Node]) -> Node:
    """A vector that is written out, as in `[1, 2]`."""
    entries = tuple(entries)
    return Node("vector", entries, Vector("", (len(entries),)))


def with_entries(root: Node) -> Node:
    """An argument that may be a vector, with its JAX vectors written out."""
    arrays = [node for node in walk(root) if node.op == "array" and np.ndim(node.data.value) == 1]
    if not arrays or "call" in root.ops:  # whose arrays are a function's own
        return root
    return substitute([root], {a: vector(map(from_python, a.data.value)) for a in arrays})[0]


def entry(operand: Node, index: tuple[int, ...]) -> Node:
    """An entry of a vector signal, or of a vector that is written out."""
    if operand.op == "signal":
        return Node("entry", data=(operand.data, index))
    if operand.op == "entry":
        return Node("entry", data=(operand.data[0], operand.data[1] + index))
    if operand.op != "vector":
        raise InputError(
            "only a signal or a list has entries; index each signal of the expression."
        )
    if len(index) > 1 or index[0] >= len(operand.operands):
        raise InputError(f"the list has only the entries 0 to {len(operand.operands) - 1}.")
    return operand.operands[index[0]]


def negative(operand: Node) -> Node:
    """Minus `operand`, folded into a constant so that `-5` is the same in text and in Python."""
    return constant(-operand.data) if operand.op == "constant" else Node("negative", (operand,))


def call(name: str, arguments: Sequence[Node]) -> Node:
    """One of the `FUNCTIONS`."""
    if (function := function_named(name)) is None:
        raise unknown_name("function", name, FUNCTIONS)
    if not arguments or len(arguments) not in (function.arguments or [len(arguments)]):
        counts = " or ".join(("one", "two")[count - 1] for count in function.arguments or (1, 2))
        raise InputError(
            f"{name} takes {counts} argument{'s' * (counts != 'one')}, not {len(arguments)}."
        )
    if function.reduces and len(arguments) == 1:
        arguments = [with_entries(arguments[0])]
    return Node(function.name, tuple(arguments))


def shifted(root: Node, seconds: float) -> Node:
    """An expression with each of its signals read so many seconds later."""
    if not math.isfinite(seconds):
        raise InputError(f"a shift must be a finite number of seconds, not {seconds!r}.")

    def moved(leaf: Node, by: float) -> Node:
        return Node("shift", (leaf,), by) if by else leaf

    found = walk(root)
    leaves = {node: moved(node, seconds) for node in found if node.op in ("signal", "entry")}
    leaves |= {n: moved(n.operands[0], n.data + seconds) for n in found if n.op == "shift"}
    return substitute([root], leaves)[0]


def comparison(op: str, left: Node, right: Node) -> Node:
    """A predicate, with a lone threshold on the right, which is where Python puts it."""
    if left.op in NUMBERS and right.op not in NUMBERS:
        return Node(op.translate(str.maketrans("<>", "><")), (right, left))
    return Node(op, (left, right))


def is_signal(node: Node) -> bool:
    """Whether an expression only reads one signal, now or at another time."""
    return node.op in ("signal", "entry", "shift")


def boolean(signal: Node) -> Node:
    """A signal as a condition: a predicate that has a value only where the signal is 0 or 1."""
    return Node("==", (Node("boolean", (signal,)), constant(1)))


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


def rewritten(root: Node, replacements: dict[Node, Node]) -> Node:
    """`substitute`, in the form that the tree would have had if it were written so."""

    def rebuilt(node: Node, operands: tuple[Node, ...]) -> Node:
        if node.op in COMPARISONS:
            return comparison(node.op, *operands)
        if node.op == "negative":
            return negative(*operands)
        if node.op == "shift" and not varies(operands[0]):
            return operands[0]
        if node.op == "boolean" and not varies(operands[0]):
            raise InputError(f"{signal_names(node)[0]!r} is a number, not a condition; compare it.")
        return Node(node.op, operands, node.data)

    return substitute([root], replacements, rebuilt)[0] if replacements else root


def without_names(root: Node) -> Node:
    """An expression that must be a number, in which `inf` and `pi` are then no signals."""
    for name in signal_names(root):
        if name.lower() not in _NAMED_NUMBERS:
            raise InputError(
                f"a number is needed here, but the parameter {name!r} has no value. "
                f"Set it {HOW_TO_SET}."
            )
    names = [node for node in walk(root) if node.op == "signal"]
    named = {node: Node("constant", data=_NAMED_NUMBERS[node.data.lower()]) for node in names}
    return rewritten(root, named)


def value_of(root: Node) -> float:
    """The number that an expression stands for, as a bound or a shift."""
    values: dict[Node, Any] = {}
    for node in walk(root := without_names(root)):
        operands = [values[operand] for operand in node.operands]
        with np.errstate(all="ignore"):
            values[node] = np.float64(_computed(node, operands))
    # Arithmetic leaves noise in the last digits, which would show in print.
    return float(f"{values[root]:.15g}") if root.operands else float(values[root])


def _computed(node: Node, operands: list[np.float64]) -> Any:
    if node.op == "constant":
        return node.data
    if node.op == "negative":
        return -operands[0]
    if node.op in ARITHMETIC:
        return ARITHMETIC[node.op](*operands)
    if node.op in FUNCTIONS:
        return FUNCTIONS[node.op](np, *operands)
    value = node.data.value if node.op == "array" else None
    if value is None or np.ndim(value) or isinstance(value, jax.core.Tracer):
        raise InputError(
            "a bound or a shift decides which samples are read, so it must be one plain number, "
            "not a vector, a traced value or that of a Python function."
        )
    return value
