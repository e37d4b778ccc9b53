"""The steam condenser."""

import functools
import math

import numpy as np

from experiments.speed.in_numpy.common import Vector, clip, line, rk4
from osejax.models import _steam_condenser as data

_NET = {name: np.array(value) if np.ndim(value) else value for name, value in data.NETWORK.items()}
_STEAM, _LATENT = line(data.STEAM_TEMPERATURE), line(data.LATENT_HEAT)


def pressure(rows: np.ndarray, parameters: dict) -> Vector:
    """The sensor's reading every 0.05 s."""
    x, readings = np.array([90, 80, data.NOMINAL_FLOW, 90, *np.zeros(6)]), [90.0]
    for step, flow in enumerate(np.repeat(rows[:, 0], 700 // len(rows)).tolist()):
        x = rk4(functools.partial(_rates, flow, 90 if step < 40 else 87), x, 0.05)
        readings.append(x[3])
    return np.array(readings)


def _rates(flow: float, setpoint: float, x: Vector) -> Vector:
    (p, water, cooling, reading), lagged, twice, net = x[:4].tolist(), x[4:7], x[7:], _NET
    error = 2 * (reading - setpoint - net["error_min"]) / (net["error_max"] - net["error_min"]) - 1
    remembered = net["first_lag_weights"] @ lagged + net["second_lag_weights"] @ twice
    hidden = np.tanh(net["input_weights"] * error + remembered + net["hidden_bias"])
    output = float(net["output_weights"] @ hidden) + net["output_bias"]
    command = net["command_min"] + (output + 1) * (net["command_max"] - net["command_min"]) / 2
    steam = _STEAM(p)
    heat = (water - 60) / math.log((steam - 60) / (steam - water))
    heat /= 0.0872924756541668 / cooling**0.8 + 0.00073786772008033
    plant = (
        0.461526 / 3 * steam * (flow - heat / _LATENT(p)),
        (heat / 4.2 + cooling * (60 - water)) / 500,
        clip(data.NOMINAL_FLOW + command, 0, 200) - cooling,
        2 * (p - reading),
    )
    return np.concatenate([plant, hidden - 10 * lagged, lagged - 10 * twice])
