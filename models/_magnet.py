"""The levitated magnet benchmark: a NARMA-L2 controller has a magnet follow a reference height.

From a MathWorks demo, with the constants and weights of ARCH-COMP's `narmamaglev_v1.slx`.
docs/benchmarks.md gives the source and its terms. The closed loop is chaotic.
"""

import json
from pathlib import Path

import jax.numpy as jnp
from jax import Array

from osejax import RK4, Sampled, System

NETWORKS = json.loads(Path(__file__).with_name("magnet.json").read_text(encoding="utf-8"))
HEIGHTS = NETWORKS["position_min"], NETWORKS["position_max"]
CURRENTS = NETWORKS["current_min"], NETWORKS["current_max"]


def magnet() -> System:
    """The magnet with ARCH-COMP's NN and NNx. `error` is negative while it is close enough."""
    return System(
        name="magnet",
        inputs={"ref": (1, 3)},
        outputs=["error", "pos"],
        horizon=40,
        segments=3,
        output_step=0.01,
        parameters={"alpha": 0.005, "beta": 0.03},
        state={
            "pos": 0.5,
            "velocity": 0.0,
            "current": 0.0,
            # The controller's memory, in its scaled units.
            "last_height": 0.0,
            "last_current": 0.0,
            "earlier_current": 0.0,
        },
        vector_field=_levitation,
        output=_error,
        sampled=Sampled(0.01, _controller, first=0),
        solver=RK4(),
        simulink_inputs=True,  # one step for each tick, wherever the reference jumps
        requirements=Path(__file__).with_name("magnet.stl"),
        setups={
            "NN": {"inputs": {"ref": (1, 3)}, "horizon": 40},
            "NNx": {"inputs": {"ref": (1.95, 2.05)}, "horizon": 3},
        },
    )


def _levitation(t: Array, x: dict, u: dict, p: dict) -> dict:
    lift = 5 * x["current"] * abs(x["current"]) / x["pos"]
    return {"pos": x["velocity"], "velocity": lift - 9.8 - 4 * x["velocity"]}


def _error(t: Array, x: dict, u: dict, p: dict) -> dict:
    return {"error": abs(x["pos"] - u["ref"]) - (p["alpha"] + p["beta"] * abs(u["ref"]))}


def _controller(t: Array, x: dict, u: dict, p: dict) -> dict:
    height = _scaled(x["pos"], *HEIGHTS)
    past = height, x["last_height"], x["last_current"], x["earlier_current"]
    # The divisor is tiny and changes sign, so the current is mostly on a limit.
    wanted = (_scaled(u["ref"], *HEIGHTS) - _network("f", past)) / _network("g", past)
    current = jnp.clip(CURRENTS[0] + (wanted + 1) * (CURRENTS[1] - CURRENTS[0]) / 2, -1, 4)
    return {
        "current": current,
        "last_height": height,
        "last_current": _scaled(current, *CURRENTS),
        "earlier_current": x["last_current"],
    }


def _scaled(value: Array, lower: float, upper: float) -> Array:
    return 2 * (value - lower) / (upper - lower) - 1


def _network(name: str, inputs: tuple[Array, ...]) -> Array:
    """Unit by unit: for so small a network, that is quicker than matrix products."""
    net = NETWORKS[name]
    total = net["output_bias"]
    for weights, bias, gain in zip(
        net["hidden_weights"], net["hidden_bias"], net["output_weights"], strict=True
    ):
        total += gain * jnp.tanh(sum(w * z for w, z in zip(weights, inputs, strict=True)) + bias)
    return net["scale"] * total
