"""The steam condenser benchmark: a recurrent network sets the cooling water to hold the pressure.

Yaghoubi and Fainekos's model (HSCC 2019), with the constants and weights of ARCH-COMP's
`steamcondense_RNN_22.slx`. docs/benchmarks.md gives the source and its terms.
"""

import json
from pathlib import Path

import jax.numpy as jnp
from jax import Array

from osejax import RK4, System, Table

NETWORK = json.loads(Path(__file__).with_name("steam_condenser.json").read_text(encoding="utf-8"))
PRESSURES = range(50, 111, 10)
STEAM_TEMPERATURE = Table(
    PRESSURES, [81.3167, 85.9258, 89.9315, 93.4854, 96.687, 99.6059, 102.2923]
)
LATENT_HEAT = Table(PRESSURES, [2305.42, 2293.64, 2283.3, 2274.05, 2265.65, 2257.92, 2250.76])
NOMINAL_FLOW, INLET_TEMPERATURE = 107.8880952381, 60


def steam_condenser() -> System:
    """The steam condenser with ARCH-COMP's requirement SC. `pressure` is the sensor's reading."""
    return System(
        name="steam-condenser",
        inputs={"Fs": (3.99, 4.01)},
        outputs=["T", "Fcw", "Q", "pressure"],
        horizon=35,
        segments=20,
        output_step=0.05,
        state={
            "P": 90.0,
            "T": 80.0,
            "Fcw": NOMINAL_FLOW,
            "pressure": 90.0,
            "lagged": dict.fromkeys("abc", 0.0),
            "twice_lagged": dict.fromkeys("abc", 0.0),
        },
        vector_field=_condenser,
        output=lambda t, x, u, p: {"Q": _heat_flow(x)},
        solver=RK4(),
        requirements={"SC": "always[30,35] (pressure >= 87 and pressure <= 87.5)"},
    )


def _condenser(t: Array, x: dict, u: dict, p: dict) -> dict:
    hidden, command = _controller(x["pressure"] - jnp.where(t < 2, 90, 87), x)
    heat, lagged, twice = _heat_flow(x), x["lagged"], x["twice_lagged"]
    return {
        "P": 0.461526 / 3 * STEAM_TEMPERATURE(x["P"]) * (u["Fs"] - heat / LATENT_HEAT(x["P"])),
        "T": (heat / 4.2 + x["Fcw"] * (INLET_TEMPERATURE - x["T"])) / 500,
        "Fcw": jnp.clip(NOMINAL_FLOW + command, 0, 200) - x["Fcw"],
        "pressure": 2 * (x["P"] - x["pressure"]),
        # The network's "delays" are lags, with a steady gain of a tenth.
        "lagged": {unit: hidden[unit] - 10 * lagged[unit] for unit in hidden},
        "twice_lagged": {unit: lagged[unit] - 10 * twice[unit] for unit in hidden},
    }


def _heat_flow(x: dict) -> Array:
    steam = STEAM_TEMPERATURE(x["P"])
    ratio = (steam - INLET_TEMPERATURE) / (steam - x["T"])
    resistance = 0.0872924756541668 * jnp.exp(-0.8 * jnp.log(x["Fcw"])) + 0.00073786772008033
    return (x["T"] - INLET_TEMPERATURE) / jnp.log(ratio) / resistance


def _controller(error: Array, x: dict) -> tuple[dict, Array]:
    net = NETWORK
    scaled = 2 * (error - net["error_min"]) / (net["error_max"] - net["error_min"]) - 1
    hidden = {
        unit: jnp.tanh(
            net["input_weights"][i] * scaled
            + _dot(net["first_lag_weights"][i], x["lagged"])
            + _dot(net["second_lag_weights"][i], x["twice_lagged"])
            + net["hidden_bias"][i]
        )
        for i, unit in enumerate("abc")
    }
    output = _dot(net["output_weights"], hidden) + net["output_bias"]
    return hidden, net["command_min"] + (output + 1) * (net["command_max"] - net["command_min"]) / 2


def _dot(weights: list[float], units: dict) -> Array:
    first, second, third = weights
    return first * units["a"] + second * units["b"] + third * units["c"]
