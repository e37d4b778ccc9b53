"""One plant with inputs of every shape, as each kind of model: y' = load + mode * ref + gain."""

import jax.numpy as jnp
import numpy as np

import osejax
from osejax import Choice, Input

SETTINGS = {
    "inputs": {
        "load": Input((0, 1), segments=4, rate=0.1),
        "ref": Input((0, 1), segments=3, dwell=1.5),
        "mode": Choice([-1, 0, 2]),
        "wind": Input((0, 1), segments=3, interpolation="cubic"),
    },
    "outputs": ["y"],
    "horizon": 6,
    "segments": 2,
    "output_step": 0.25,
    "parameters": {"gain": 0.0},
    "search": {"gain": Choice([0, 0.1, 0.5])},
}
REQUIREMENT = "always (y < 13)"  # of at most 21


def system():
    def field(t, x, u, p):
        return {"y": u["load"] + u["mode"] * u["ref"] + p["gain"]}

    return osejax.System(state={"y": 0.0}, vector_field=field, **SETTINGS)


def by_midpoints(scenario, xp=np):
    """Exact, as all control points of the inputs that count lie on the grid."""
    u = {name: signal(scenario.time[1:] - 0.125) for name, signal in scenario.inputs.items()}
    rate = u["load"] + u["mode"] * u["ref"] + xp.asarray(scenario.parameters["gain"])[..., None]
    return {"y": xp.concatenate([0 * rate[..., :1], 0.25 * rate.cumsum(-1)], -1)}


def function():
    return osejax.from_function(lambda scenario: by_midpoints(scenario, jnp), **SETTINGS)


def box():
    return osejax.BlackBox(by_midpoints, workers=0, **SETTINGS)


def batched_box():
    return osejax.BlackBox(by_midpoints, workers=0, batched=True, **SETTINGS)
