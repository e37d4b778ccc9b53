"""The Python functions that build expressions and formulas."""

from collections.abc import Callable
from typing import Any

from osejax.errors import InputError
from osejax.stl.syntax import constructors
from osejax.stl.syntax.formula import Expression, Formula, Numeric, applied, numeric
from osejax.stl.syntax.nodes import Node, Threshold
from osejax.stl.syntax.python_functions import PythonFunction
from osejax.stl.windows import Bounds


def signal(name: str) -> Expression:
    """The signal called `name`, as in `signal("speed") < 120`. It may be a vector, or `time`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a signal needs a name, not {name!r}.")
    return Expression(Node("signal", data=name))


def boolean(flag: str | Expression) -> Formula:
    """Holds where a signal, given by its name or as an expression, is 1 and not 0."""
    if not constructors.is_signal(node := _argument(flag)):
        raise InputError(f"expected a signal, not {flag!r}; compare it, as in x + y > 0.")
    return Formula(constructors.boolean(node))


def shift(expression: Expression, seconds: float) -> Expression:
    """The value so many seconds later, or earlier if negative: `x[t+seconds]` in text."""
    return Expression(
        constructors.shifted(numeric(expression), constructors.value_of(numeric(seconds)))
    )


def minimum(first: Numeric, *others: Numeric) -> Expression:
    """The least of some expressions, or of the entries of one vector, at each instant."""
    return _call("min", first, *others)


def maximum(first: Numeric, *others: Numeric) -> Expression:
    """The greatest of some expressions, or of the entries of one vector, at each instant."""
    return _call("max", first, *others)


def norm(vector: Numeric) -> Expression:
    """The Euclidean norm, as in `norm(signal("pos") - [1, 2])`."""
    return _call("norm", vector)


def sqrt(value: Numeric) -> Expression:
    """The square root."""
    return _call("sqrt", value)


def exp(value: Numeric) -> Expression:
    """The exponential."""
    return _call("exp", value)


def log(value: Numeric) -> Expression:
    """The natural logarithm."""
    return _call("log", value)


def sin(radians: Numeric) -> Expression:
    """The sine."""
    return _call("sin", radians)


def cos(radians: Numeric) -> Expression:
    """The cosine."""
    return _call("cos", radians)


def apply(
    function: str | Callable[..., Any], *arguments: "str | Numeric", name: str | None = None
) -> Expression:
    """A function of some values at each instant, as in `apply(distance, "pos") > 0.1`.

    Args:
        function: The name of one that text may call, such as `"atan2"`, or any JAX function that
            returns one number. It gets vectors as arrays. If it is a pytree, such as a network,
            its arrays are leaves of the formula. It runs in the precision of the trace.
        arguments: Names of signals, expressions or numbers.
        name: What a JAX function is called in print. Default: its own name.
    """
    operands = [constructors.with_entries(_argument(argument)) for argument in arguments]
    if isinstance(function, str):
        return Expression(constructors.call(function, operands))
    if not callable(function) or not operands:
        raise InputError(
            "give a function and then the signals that it takes, as in "
            "predicate(lambda x, y: x - y, 'x', 'y')."
        )
    own = getattr(function, "__name__", type(function).__name__).replace("<lambda>", "function")
    static, arrays = PythonFunction.split(function, str(name or own), len(operands))
    operands += [Node("array", data=Threshold(array)) for array in arrays]
    return Expression(Node("call", tuple(operands), static))


def predicate(
    function: Callable[..., Any], *signals: "str | Numeric", name: str | None = None
) -> Formula:
    """Holds where a JAX function of some signals is positive or zero. See `apply`."""
    return apply(function, *signals, name=name) >= 0


def implies(premise: Formula, conclusion: Formula) -> Formula:
    """Holds unless `premise` holds and `conclusion` does not."""
    return applied("implies", premise, conclusion)


def iff(first: Formula, second: Formula) -> Formula:
    """Holds if both hold, or neither."""
    return applied("iff", first, second)


def xor(first: Formula, second: Formula) -> Formula:
    """Holds if exactly one holds."""
    return applied("xor", first, second)


def always(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` holds at every sample in `window`: `(start, end)` seconds ahead."""
    return applied("always", formula, window=window)


def eventually(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` holds at some sample in `window`: `(start, end)` seconds ahead."""
    return applied("eventually", formula, window=window)


def until(hold: Formula, goal: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `goal` holds at some sample in `window`, and `hold` from now until just before."""
    return applied("until", hold, goal, window=window)


def unless(hold: Formula, goal: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `until` does, or if `hold` lasts from now to the end of `window`."""
    return applied("unless", hold, goal, window=window)


def historically(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` held at every sample in `window`: `(start, end)` seconds back."""
    return applied("historically", formula, window=window)


def once(formula: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `formula` held at some sample in `window`: `(start, end)` seconds back."""
    return applied("once", formula, window=window)


def since(hold: Formula, event: Formula, window: Bounds | None = None) -> Formula:
    """Holds if `event` held at some sample in `window`, and `hold` from just after until now."""
    return applied("since", hold, event, window=window)


def next_(formula: Formula, *, strong: bool = False) -> Formula:
    """Holds if `formula` holds at the next sample, and unless `strong` at the last one."""
    return applied("s_next" if strong else "next", formula)


def prev(formula: Formula, *, strong: bool = False) -> Formula:
    """Holds if `formula` held at the previous sample, and unless `strong` at the first one."""
    return applied("s_prev" if strong else "prev", formula)


def rise(formula: Formula) -> Formula:
    """Holds where `formula` holds, and did not at the previous sample, if there is one."""
    return applied("rise", formula)


def fall(formula: Formula) -> Formula:
    """Holds where `formula` fails, and held at the previous sample, if there is one."""
    return applied("fall", formula)


def _call(name: str, *arguments: Numeric) -> Expression:
    return Expression(constructors.call(name, list(map(numeric, arguments))))


def _argument(value: "str | Numeric") -> Node:
    return numeric(signal(value) if isinstance(value, str) else value)
