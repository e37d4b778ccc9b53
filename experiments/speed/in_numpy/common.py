"""What the models share."""

import bisect
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from osejax import Table

Vector = Float[np.ndarray, " entries"]


def rk4(field: Callable[[Vector], Vector], x: Vector, h: float) -> Vector:
    """One step of the classical Runge-Kutta method."""
    first = field(x)
    second = field(x + h / 2 * first)
    third = field(x + h / 2 * second)
    return x + h / 6 * (first + 2 * (second + third) + field(x + h * third))


def line(table: Table) -> Callable[[float], float]:
    """A one-dimensional table for Python's floats."""
    axis, values = table.axes[0].tolist(), np.asarray(table.values).tolist()

    def at(x: float) -> float:
        i, share = _place(axis, x)
        return values[i] + share * (values[i + 1] - values[i])

    return at


def surface(table: Table) -> Callable[[float, float], float]:
    """A two-dimensional table for Python's floats."""
    (rows, columns), values = (a.tolist() for a in table.axes), np.asarray(table.values).tolist()

    def at(x: float, y: float) -> float:
        (i, down), (j, across) = _place(rows, x), _place(columns, y)
        upper = values[i][j] + across * (values[i][j + 1] - values[i][j])
        lower = values[i + 1][j] + across * (values[i + 1][j + 1] - values[i + 1][j])
        return upper + down * (lower - upper)

    return at


def clip(x: float, lower: float, upper: float) -> float:
    """`np.clip` for a float."""
    return lower if x < lower else upper if x > upper else x


def _place(axis: Sequence[float], x: float) -> tuple[int, float]:
    i = bisect.bisect(axis, x, 1, len(axis) - 1) - 1
    return i, (x - axis[i]) / (axis[i + 1] - axis[i])
