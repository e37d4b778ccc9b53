"""Moving a simulator's own samples to the output grid, in JAX.

A black box's worker does the same in NumPy, without JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.signals.trace import Status


def resample(
    stamps: Float[Array, " stamps"],
    table: Float[Array, "outputs stamps"],
    held: Bool[np.ndarray, " outputs"],
    grid: Float[np.ndarray, " time"],
) -> tuple[Float[Array, "outputs time"], Int[Array, ""]]:
    """The outputs on the grid, linear between the stamps unless `held`, and their `Status`.

    They are NaN from where the samples end or stop being finite. Infinite stamps at the end are
    padding, as diffrax leaves it.
    """
    horizon, index, eps = float(grid[-1]), jnp.arange(stamps.size), jnp.finfo(stamps.dtype).eps
    tolerance = min(3e-7 * horizon, float(grid[1]) / 10)  # float32's, so that a replay agrees
    sound = jnp.isfinite(stamps) & jnp.isfinite(table).all(0)
    count = jnp.where(sound, stamps.size, index).min()
    used, last = index < count, jnp.maximum(count - 1, 0)
    time = jax.lax.cummax(jnp.where(used, jax.lax.stop_gradient(stamps), jnp.inf))
    disordered = (used & (stamps < time - tolerance)).any()
    unusable = (count > 0) & (disordered | (time[0] > tolerance) | (time[last] < -tolerance))

    # A time that is summed step by step may miss the horizon by a rounding error for each.
    drift = jnp.clip(count * eps * horizon / 2, tolerance, float(grid[1]) / 10)
    end = jnp.where(time[last] >= horizon - drift, horizon, time[last])
    reached = jnp.where((count > 0) & ~unusable, (grid <= end + tolerance).sum(), 0)
    is_whole = reached == grid.size
    beyond = jnp.where(is_whole, stamps > horizon + tolerance, stamps == jnp.inf)
    diverged = (count == 0) | ~(used | beyond | (is_whole & (index > count))).all()
    off_grid = ~is_whole & (end > jnp.asarray(grid)[reached - 1] + tolerance)
    status = jnp.select(
        [unusable, diverged, off_grid, ~is_whole],
        [Status.RAISED, Status.DIVERGED, Status.ENDED_OFF_GRID, Status.ENDED_EARLY],
        Status.OK,
    )
    # Even a failure after the last sample must leave its mark in the trace.
    kept = jnp.where(unusable | diverged, jnp.minimum(reached, grid.size - 1), reached + off_grid)

    # Of repeated stamps the last one counts: the value after the event.
    before = jnp.clip(jnp.searchsorted(time, grid + tolerance, side="right") - 1, 0, last)
    after = jnp.minimum(before + (grid - time[before] > tolerance), last)
    stamps, table = jnp.where(used, stamps, 0), jnp.where(used, table, 0)  # for finite gradients
    width = jnp.where(after > before, stamps[after] - stamps[before], 1)
    share = jnp.where(held[:, None], 0, (grid - stamps[before]) / width)
    values = table[:, before] + share * (table[:, after] - table[:, before])
    return jnp.where(jnp.arange(grid.size) < kept, values, jnp.nan), status
