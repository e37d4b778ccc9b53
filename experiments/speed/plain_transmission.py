"""The transmission as it would be written without osejax: `diffeqsolve` from tick to tick."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.interpolate import RegularGridInterpolator
from jaxtyping import Array, Float

from osejax import Table
from osejax.models import _transmission as data

TICK, TICKS, SEGMENT = 0.04, 750, 5.0
_PARAMETERS = data.transmission().parameters


def _look_up(table: Table, *at: Any) -> Array:
    axes = tuple(map(jnp.asarray, table.axes))
    return RegularGridInterpolator(axes, table.values, fill_value=None)(jnp.stack(at)[None])[0]


def speeds(pedals: Float[Array, "segments 2"]) -> Float[Array, " ticks"]:
    """The speed after each tick."""

    def pedals_at(t: Any) -> Array:
        return pedals[jnp.minimum((t + 1e-4) // SEGMENT, len(pedals) - 1).astype(int)]

    def drivetrain(t: Any, y: Array, now: Any) -> Array:
        (rpm, wheel), (start, gear) = y, now
        throttle, brake = pedals_at(start + t)
        ratio = jnp.array(data.GEAR_RATIO)[gear - 1] * _PARAMETERS["final_drive"]
        rpm, speed = jnp.clip(rpm, 600, 6000), wheel * data.MPH_PER_WHEEL_RPM
        slip = ratio * wheel / rpm
        impeller = (rpm / _look_up(data.CAPACITY, slip)) ** 2
        engine = _look_up(data.ENGINE_TORQUE, throttle, rpm) - impeller
        engine = jnp.where((rpm <= 600) & (engine < 0) | (rpm >= 6000) & (engine > 0), 0, engine)
        load = jnp.sign(speed) * (40 + 0.02 * speed**2 + brake)
        axle = ratio * _look_up(data.TORQUE_RATIO, slip) * impeller - load
        inertias = _PARAMETERS["engine_inertia"], _PARAMETERS["vehicle_inertia"]
        return jnp.stack([engine / inertias[0], axle / inertias[1]])

    def tick(state: tuple[Array, ...], start: Array) -> tuple[tuple[Array, ...], Array]:
        y, gear, shifting, waited = state
        term, solver = diffrax.ODETerm(drivetrain), diffrax.Dopri5()
        solution = diffrax.diffeqsolve(term, solver, 0, TICK, 0.01, y, (start, gear), max_steps=8)
        y = solution.ys[0].at[0].set(jnp.clip(solution.ys[0, 0], 600, 6000))  # type: ignore[index]
        speed, throttle = y[1] * data.MPH_PER_WHEEL_RPM, pedals_at(start + TICK)[0]
        up, down = (
            jnp.stack([_look_up(table, throttle) for table in tables])[gear - 1]
            for tables in (data.UPSHIFT_SPEED, data.DOWNSHIFT_SPEED)
        )
        wish = jnp.where(speed > up, 1, jnp.where(speed < down, -1, 0))
        persists = jnp.where(shifting == 1, speed >= up, (shifting == -1) & (speed <= down))
        waited = persists * (waited + 1)
        gear = jnp.clip(gear + (waited == 2) * shifting, 1, 4)
        return (y, gear, jnp.where(shifting == 0, wish, (waited == 1) * shifting), waited), speed

    first: Any = jnp.array([1000.0, 0.0]), jnp.array(1), jnp.array(0), jnp.array(0)
    return jax.lax.scan(tick, first, jnp.arange(TICKS) * TICK)[1]
