"""Whole traces from points: the learnt dynamics, corrected to be exact at every example."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from osejax.search.method import Points, Problem
from osejax.search.methods.auto.learnt.dynamics import fit
from osejax.search.methods.auto.learnt.examples import Examples, as_traces
from osejax.search.methods.auto.learnt.grid import Grid
from osejax.signals.trace import Trace

_LENGTH = 0.15  # over which a correction fades, as a root mean square in the unit cube
_NUGGET = 1e-3


def predictor(key: Array, problem: Problem, examples: Examples) -> Callable[[Points], Trace]:
    """Learn a differentiable model from two or more examples."""
    grid, is_filled = Grid.of(problem), examples.is_filled
    rows = is_filled[:, None, None]
    centre = examples.values.mean((0, 2), where=rows)[:, None]
    spread = examples.values.std((0, 2), where=rows)[:, None]
    spread = jnp.where(spread > 1e-6 * abs(centre), spread, 1e-6 * (1 + abs(centre)))
    known = jnp.where(rows, (examples.values - centre) / spread, 0)
    drive = grid.drive(problem, examples.points)
    dynamics = fit(key, grid, known[..., grid.knots], drive, is_filled)

    def likeness(points: Points) -> Float[Array, "batch examples"]:
        """Matérn's kernel of order 3/2."""
        gap = jnp.sqrt(((points[:, None] - examples.points) ** 2).mean(-1) + 1e-10) / _LENGTH
        return (1 + gap) * jnp.exp(-gap) * is_filled

    kernel = likeness(examples.points) * is_filled[:, None]
    inverse = jnp.linalg.inv(kernel + jnp.diag(jnp.where(is_filled, _NUGGET, 1)))
    starts = known[..., 0]
    usual_start = starts.mean(0, where=is_filled[:, None])
    residuals = jnp.where(rows, known - grid.between(dynamics.roll_out(starts, drive)), 0)

    def predict(points: Points) -> Trace:
        weights = likeness(points) @ inverse
        start = usual_start + weights @ (starts - usual_start)
        values = grid.between(dynamics.roll_out(start, grid.drive(problem, points)))
        values += jnp.tensordot(weights, residuals, 1)
        return as_traces(problem, centre + spread * values)

    return predict
