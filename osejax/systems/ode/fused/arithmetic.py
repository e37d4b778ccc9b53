"""JAX's arithmetic on single entries, in the operations that Mosaic GPU has and gets right."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from osejax.systems.ode.fused.values import Entries, Entry, array_of, choose

NATIVE = frozenset(
    {"add", "sub", "mul", "div", "neg", "abs", "min", "max", "round", "rsqrt"}
    | {"exp", "exp2", "log", "tanh", "sin", "cos", "atan2", "erf"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"}
)
_EXACT_BITS = 5  # of a whole exponent, up to which a power is a product


def _is_real(x: Entry) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _like(x: Entry, number: float) -> Entry:
    return x.dtype.type(number)


def _convert(x: Entry, new_dtype: np.dtype, **_: Any) -> Entry:
    if x.dtype == new_dtype:
        return x
    # Mosaic would take the lowest bit for a Boolean.
    return x != _like(x, 0) if new_dtype == np.bool_ else lax.convert_element_type(x, new_dtype)


def _select(which: Entry, *cases: Entry) -> Entry:
    if which.dtype == np.bool_:
        return choose(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = choose(which >= number, case, chosen)
    return chosen


def _sign(x: Entry) -> Entry:  # Mosaic's turns NaN into 1
    return choose(x > 0, _like(x, 1), choose(x < 0, _like(x, 0) - _like(x, 1), x))


def _floor(x: Entry) -> Entry:
    nearest = lax.round(x)
    return choose(nearest > x, nearest - 1, nearest)


def _remainder(x: Entry, y: Entry) -> Entry:
    if not _is_real(x):
        return lax.rem(x, y)
    size, unit = abs(x), abs(y)
    rest = size - _floor(size / unit) * unit
    rest = choose(rest < 0, rest + unit, choose(rest >= unit, rest - unit, rest))
    return choose(size < unit, x, choose(x < 0, -rest, rest))


def _sqrt(x: Entry, **_: Any) -> Entry:
    inverse = lax.rsqrt(x)
    root = x * inverse
    return choose((x == 0) | (x == math.inf), x, root + (x - root * root) * (inverse / 2))


def _integer_power(x: Entry, y: int) -> Entry:
    if y < 0:
        return 1 / _integer_power(x, -y)
    return lax.integer_pow(x, y) if y > 1 else x if y else _like(x, 1)


def _power(x: Entry, y: Entry) -> Entry:
    if isinstance(y, np.generic) and float(y).is_integer() and abs(float(y)) < 2**_EXACT_BITS:
        return _integer_power(x, int(y))
    y = _convert(y, x.dtype)
    size, is_whole = lax.exp(y * lax.log(abs(x))), _floor(y) == y
    exact, square, bits = jnp.ones_like(size), abs(x), abs(y)
    for _ in range(_EXACT_BITS):  # so that 2.0 ** n is 8 for n = 3, and not nearly 8
        half = _floor(bits / 2)
        exact, square, bits = choose(bits > 2 * half, exact * square, exact), square * square, half
    size = choose(is_whole & (bits == 0), choose(y < 0, 1 / exact, exact), size)
    signed = choose(_floor(y / 2) != y / 2, -size, size)
    of_negative = choose(is_whole, signed, _like(x, math.nan))
    return choose(x == 1, x, choose(x < 0, of_negative, size))


def _expm1(x: Entry, **_: Any) -> Entry:
    half = lax.tanh(x / 2)
    return choose(abs(x) < 0.5, 2 * half / (1 - half), lax.exp(x) - 1)


def _log1p(x: Entry, **_: Any) -> Entry:
    rough = lax.log(1 + x)  # which one step of Newton's method mends near zero
    return choose(abs(x) < 0.5, rough - (_expm1(rough) - x) / (1 + x), rough)


def _cosine_of(sine: Entry) -> Entry:
    return _sqrt((1 - sine) * (1 + sine))


REWRITTEN: dict[str, Callable[..., Entry]] = {
    "add_any": lax.add,
    "convert_element_type": _convert,
    "select_n": _select,
    "clamp": lambda lower, x, upper: lax.min(lax.max(x, lower), upper),
    "lt_to": lambda x, y: (x < y) | ((y != y) & (x == x)),  # as `searchsorted` orders NaN
    "le_to": lambda x, y: (x <= y) | (y != y),
    "is_finite": lambda x: abs(x) < math.inf,
    "sign": _sign,
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "rem": _remainder,
    "square": lambda x: x * x,
    "sqrt": _sqrt,
    "integer_pow": _integer_power,
    "pow": _power,
    "expm1": _expm1,
    "log1p": _log1p,
    "logistic": lambda x, **_: 1 / (1 + lax.exp(-x)),
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) / 2,
    "cosh": lambda x: (lax.exp(x) + lax.exp(-x)) / 2,
    "tan": lambda x, **_: lax.sin(x) / lax.cos(x),
    "atan": lambda x: lax.atan2(x, jnp.ones_like(x)),
    "asin": lambda x: lax.atan2(x, _cosine_of(x)),
    "acos": lambda x: lax.atan2(_cosine_of(x), x),
}


def _first(better: Callable[[Entry, Entry], Entry], run: list[Entry], index_dtype: Any) -> Entry:
    best, place = run[0], index_dtype.type(0)
    for number, entry in enumerate(run[1:], 1):
        wins = better(entry, best) | ((entry != entry) & (best == best))
        best, place = choose(wins, entry, best), choose(wins, index_dtype.type(number), place)
    return place


def _joining(join: Callable[[Any, Any], Entry]) -> Callable[..., Entry]:
    return lambda run, **_: functools.reduce(join, run)


REDUCTIONS: dict[str, Callable[..., Entry]] = {
    "reduce_sum": _joining(lax.add),
    "reduce_prod": _joining(lax.mul),
    "reduce_min": _joining(lax.min),
    "reduce_max": _joining(lax.max),
    "reduce_and": _joining(lax.bitwise_and),
    "reduce_or": _joining(lax.bitwise_or),
    "argmin": functools.partial(_first, lax.lt),
    "argmax": functools.partial(_first, lax.gt),
}


def reduced(name: str, x: Entries, axes: tuple[int, ...], **params: Any) -> Entries:
    """One of the `REDUCTIONS` of an array."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    runs = x.transpose(*kept, *axes).reshape(math.prod(shape), -1)
    return array_of((REDUCTIONS[name](list(run), **params) for run in runs), shape)


def product(a: Entries, b: Entries, dimension_numbers: Any, dtype: np.dtype) -> Entries:
    """`lax.dot_general`, flattened."""

    def matrices(x: Entries, summed: Any, batch: Any) -> Entries:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        converted = array_of((_convert(entry, dtype) for entry in x.flat), x.shape)
        return converted.transpose((*batch, *free, *summed)).reshape(sizes)

    left, right = map(matrices, (a, b), *dimension_numbers)
    sums = (
        functools.reduce(jax.lax.add, map(jax.lax.mul, row, column))
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    )
    return array_of(sums, (-1,))
