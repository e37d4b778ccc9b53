"""The functions that expressions may call: the one table that syntax and semantics read."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A function of the values at one instant.

    Attributes:
        name: Its name in syntax trees and in print.
        compute: Takes NumPy or `jax.numpy`, and the arguments. Default: their function `name`.
        arguments: How many it may take; `None` for one or more.
        aliases: Its other names.
        reduces: Whether a vector, as its only argument, stands for its entries.
        whole: Whether its value is a whole number always, where its arguments are, or never.
        total: Whether it has a value for all finite arguments.
        singular: Where it has a value but no finite slope. The slope is 0 there, since an
            infinite one would turn every other sample's gradient into NaN.
    """

    name: str
    compute: Callable[..., Any] | None = None
    arguments: tuple[int, ...] | None = (1,)
    aliases: tuple[str, ...] = ()
    reduces: bool = False
    whole: Literal["always", "kept", "never"] = "never"
    total: bool = True
    singular: Callable[..., Any] | None = None

    def __call__(self, xp: ModuleType, *arguments: ArrayLike) -> Any:
        """Its value, computed with `xp`."""
        compute = functools.partial(self.compute, xp) if self.compute else getattr(xp, self.name)
        if xp is np or self.singular is None:
            return compute(*arguments)
        singular = self.singular(*arguments)

        def flattened(value: ArrayLike) -> ArrayLike:
            return xp.where(singular, jax.lax.stop_gradient(value), value)

        return flattened(compute(*map(flattened, arguments)))


def _logarithm(xp: ModuleType, value: ArrayLike, base: ArrayLike | None = None) -> ArrayLike:
    return xp.log(value) if base is None else xp.log(value) / xp.log(base)


def _norm(xp: ModuleType, *entries: Any) -> ArrayLike:
    return FUNCTIONS["sqrt"](xp, sum(entry * entry for entry in entries))


def _at_zero(value: Any, *_: Any) -> Any:
    return value == 0


def _at_one(value: Any) -> Any:
    return abs(value) == 1


_TABLE = (
    Function("abs", lambda _, value: abs(value), whole="kept"),
    Function(
        "min", lambda xp, *a: functools.reduce(xp.minimum, a), None, reduces=True, whole="kept"
    ),
    Function(
        "max", lambda xp, *a: functools.reduce(xp.maximum, a), None, reduces=True, whole="kept"
    ),
    Function("norm", _norm, reduces=True),
    Function("sqrt", total=False, singular=_at_zero),
    Function("pow", arguments=(2,), total=False, singular=lambda x, y: (x == 0) & (y != 1)),
    Function("exp"),
    Function("log", _logarithm, (1, 2), aliases=("ln",), total=False, singular=_at_zero),
    Function("log10", total=False, singular=_at_zero),
    Function("sin"),
    Function("cos"),
    Function("tan"),
    Function("asin", total=False, singular=_at_one),
    Function("acos", total=False, singular=_at_one),
    Function("atan"),
    Function("atan2", arguments=(2,), singular=lambda y, x: (y == 0) & (x == 0)),
    Function("tanh"),
    Function("floor", whole="always"),
    Function("ceil", whole="always"),
    Function("sign", whole="always"),
    Function("mod", arguments=(2,), whole="kept", total=False),
)
FUNCTIONS = {function.name: function for function in _TABLE}


def function_named(word: str) -> Function | None:
    """The function with this name or alias, in any case."""
    return next((f for f in FUNCTIONS.values() if word.lower() in (f.name, *f.aliases)), None)
