"""Input signals as piecewise polynomials through their rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

INTERPOLATIONS = ("constant", "linear", "cubic")
# Instants this close, relative to their size, are one instant that was rounded in two ways.
SAME_INSTANT = 1e-12


def segment_at(
    times: Float[np.ndarray, " segments"], instants: Float[np.ndarray, "*shape"]
) -> Int[np.ndarray, "*shape"]:
    """The row in force at each instant. A row takes over at its own time."""
    return np.maximum(np.searchsorted(times, instants * (1 + SAME_INSTANT), side="right") - 1, 0)


def coefficients(
    times: Float[np.ndarray, " segments"], rows: Any, interpolation: str
) -> tuple[Float[Array, "segments *inputs"], ...]:
    """Each segment's polynomial in the time since its start, lowest power first.

    The last row holds for ever. NumPy rows give NumPy coefficients.
    """
    if interpolation == "constant" or len(times) == 1:
        return (rows,)
    xp: Any = jnp if isinstance(rows, jax.Array) else np
    width = _along_rows(np.diff(times), rows)
    secant = xp.diff(rows, axis=0) / width
    powers = [secant]
    if interpolation == "cubic" and len(times) > 2:
        slope = _monotone_slopes(xp, width, secant)
        left, right = slope[:-1], slope[1:]
        powers = [
            left,
            (3 * secant - 2 * left - right) / width,
            (left + right - 2 * secant) / width**2,
        ]
    return (rows, *(xp.concatenate([power, xp.zeros_like(rows[:1])]) for power in powers))


def polynomial(powers: Sequence[Any], elapsed: Any) -> Any:
    """Evaluate a polynomial, given lowest power first."""
    value = powers[-1]
    for power in reversed(powers[:-1]):
        value = power + elapsed * value
    return value


def interpolate(
    times: Float[np.ndarray, " segments"], rows: Any, instants: Any, interpolation: str
) -> Float[Array, "instants *inputs"]:
    """The input signals at the given instants."""
    rows = rows if isinstance(rows, jax.Array) else np.asarray(rows, np.float64)
    return evaluated(times, coefficients(times, rows, interpolation), instants)


def evaluated(
    times: Float[np.ndarray, " segments"], powers: Sequence[Any], instants: Any
) -> Float[Array, "instants *inputs"]:
    """The signals with these `coefficients` at the given instants."""
    instants = np.atleast_1d(np.asarray(instants, np.float64))
    segment = segment_at(times, instants)
    elapsed = _along_rows(instants - times[segment], powers[0])
    return polynomial([power[segment] for power in powers], elapsed)


def _along_rows(column: Float[np.ndarray, " rows"], rows: Any) -> np.ndarray:
    return column.reshape(-1, *[1] * (rows.ndim - 1))


def _monotone_slopes(xp: Any, width: Any, secant: Any) -> Any:
    """Fritsch and Butland's slopes, as in MATLAB's and SciPy's `pchip`."""
    before, after = secant[:-1], secant[1:]
    near, far = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
    monotone = before * after > 0
    denominator = xp.where(monotone, near * after + far * before, 1)
    inner = xp.where(monotone, (near + far) * before * after / denominator, 0)

    def at_end(outer: int, following: int) -> Any:
        share = width[outer] / (width[outer] + width[following])
        slope = secant[outer] + share * (secant[outer] - secant[following])
        slope = xp.where(slope * secant[outer] > 0, slope, 0)
        return xp.where(abs(slope) > 3 * abs(secant[outer]), 3 * secant[outer], slope)[None]

    return xp.concatenate([at_end(0, 1), inner, at_end(-1, -2)])
