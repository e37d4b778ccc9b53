"""The chasing cars benchmark.

Hu, Lygeros and Sastry's model (HSCC 2000) in the five-car form of ARCH-COMP's `cars.mdl`.
Traffic moves towards minus infinity. Car 1 leads, and each other car reacts to the gap ahead.
"""

from pathlib import Path

import diffrax
import jax.numpy as jnp
from jax import Array

from osejax import Guard, System

KEEPING, CHASING, BRAKING = range(3)
FOLLOWERS = (2, 3, 4, 5)


def chasing_cars() -> System:
    """The chasing cars with located switches, and the paper's 18 requirements."""
    cars = (1, *FOLLOWERS)
    return System(
        name="chasing-cars",
        inputs={"throttle": (0, 1), "brake": (0, 1)},
        outputs=[f"y{car}" for car in cars],
        horizon=100,
        segments=20,
        output_step=0.1,
        state={
            **{f"y{car}": 10.0 * (car - 1) for car in cars},
            **{f"v{car}": 0.0 for car in cars},
            **{f"mode{car}": KEEPING for car in FOLLOWERS},
        },
        vector_field=_traffic,
        guards=_GUARDS,
        solver=diffrax.Heun(),
        step=0.1,
        max_events=32,
        event_refinements=0,  # the followers move on parabolas, which are located exactly
        requirements=Path(__file__).with_name("chasing_cars.stl"),
    )


def _traffic(t: Array, x: dict, u: dict, p: dict) -> dict:
    rates = {"y1": x["v1"], "v1": -u["throttle"] - u["brake"] * x["v1"]}
    for car in FOLLOWERS:
        mode, speed = x[f"mode{car}"], x[f"v{car}"]
        # As in the Simulink model, a car that is keeping its distance drives backwards.
        rates[f"y{car}"] = jnp.where(mode == KEEPING, speed, -speed)
        rates[f"v{car}"] = jnp.where(mode == BRAKING, -speed, jnp.where(mode == CHASING, 1.0, 0.0))
    return rates


def _switches(car: int) -> tuple[Guard, Guard]:
    mode = f"mode{car}"

    def gap(x: dict) -> Array:
        return x[f"y{car}"] - x[f"y{car - 1}"]

    too_far = Guard(
        when=lambda t, x, u, p: x[mode] != CHASING,
        condition=lambda t, x, u, p: gap(x) - jnp.where(x[mode] == KEEPING, 15.0, 20.0),
        reset=lambda t, x, u, p: {mode: CHASING},
    )
    too_close = Guard(
        when=lambda t, x, u, p: x[mode] != BRAKING,
        condition=lambda t, x, u, p: jnp.where(x[mode] == KEEPING, 5.0, 10.0) - gap(x),
        reset=lambda t, x, u, p: {mode: jnp.where(x[mode] == KEEPING, BRAKING, KEEPING)},
    )
    return too_far, too_close


_GUARDS = [guard for car in FOLLOWERS for guard in _switches(car)]
