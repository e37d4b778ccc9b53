"""The levitated magnet."""

import functools

import numpy as np

from experiments.speed.in_numpy.common import Vector, clip, rk4
from osejax.models._magnet import CURRENTS, HEIGHTS, NETWORKS

_F, _G = ({key: np.array(value) for key, value in NETWORKS[name].items()} for name in "fg")


def pos(rows: np.ndarray, parameters: dict) -> Vector:
    """The height every 0.01 s."""
    x, memory, heights = np.array([0.5, 0]), (0.0, 0.0, 0.0), [0.5]
    for ref in rows[np.arange(4000) * len(rows) // 4000, 0].tolist():
        height = _scaled(float(x[0]), *HEIGHTS)
        past = np.array([height, *memory])
        wanted = (_scaled(ref, *HEIGHTS) - _network(_F, past)) / _network(_G, past)
        current = clip(CURRENTS[0] + (wanted + 1) * (CURRENTS[1] - CURRENTS[0]) / 2, -1, 4)
        memory = height, _scaled(current, *CURRENTS), memory[1]
        x = rk4(functools.partial(_rates, 5 * current * abs(current)), x, 0.01)
        heights.append(x[0])
    return np.array(heights)


def _rates(force: float, x: Vector) -> Vector:
    height, velocity = x.tolist()
    return np.array([velocity, force / height - 9.8 - 4 * velocity])


def _scaled(value: float, lower: float, upper: float) -> float:
    return 2 * (value - lower) / (upper - lower) - 1


def _network(net: dict, inputs: Vector) -> float:
    hidden = np.tanh(net["hidden_weights"] @ inputs + net["hidden_bias"])
    return float(net["scale"] * (net["output_weights"] @ hidden + net["output_bias"]))
