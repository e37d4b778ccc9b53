"""The pacemaker benchmark: a timer that paces at a rate which may change while it runs.

The controller of Mehan, Menghi and others (McMaster University, 2022; MIT licence), in the one mode
that ARCH-COMP's `Model1_Scenario1_Correct.slx` uses. docs/benchmarks.md gives the source.
"""

import jax.numpy as jnp
from jax import Array

from osejax import Sampled, System

PULSE = 2  # milliseconds


def pacemaker() -> System:
    """The pacemaker with ARCH-COMP's requirement PM, which no input within the bounds violates."""
    return System(
        name="pacemaker",
        inputs={"rate": (50, 90)},
        outputs=["period", "LRL", "pace_count"],
        integer_outputs=["period", "LRL", "pace_count"],
        horizon=10,
        segments=5,
        output_step=0.05,
        state={"pulsing": False, "timer": -1, "pace_count": 0},  # the first tick only starts it
        output=lambda t, x, u, p: {"period": jnp.floor(60_000 / _limit(u)), "LRL": _limit(u)},
        sampled=Sampled(0.001, _tick),
        requirements={
            "PM": "(always[0,10] (pace_count <= 15)) and (eventually[0,10] (pace_count >= 8))"
        },
    )


def _limit(u: dict) -> Array:
    """The lower rate limit, in beats a minute."""
    return jnp.floor(u["rate"])


def _tick(t: Array, x: dict, u: dict, p: dict) -> dict:
    wait = jnp.floor(60_000 / _limit(u) - PULSE + 0.5).astype(int)
    timer = x["timer"] + 1
    is_due = timer >= jnp.where(x["pulsing"], PULSE, wait)
    return {
        "pulsing": x["pulsing"] ^ is_due,
        "timer": jnp.where(is_due, 0, timer),
        "pace_count": x["pace_count"] + (is_due & ~x["pulsing"]),
    }
