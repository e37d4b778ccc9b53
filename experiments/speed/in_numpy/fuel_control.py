"""The abstract fuel control model."""

import math
from collections import deque

import numpy as np

from experiments.speed.in_numpy.common import Vector, clip, surface
from osejax.models import _fuel_control as data

_H, _GAMMA = 0.002, 1 - math.sqrt(0.5)
_SLOW, _FAST, _PARTWAY = math.exp(-10 * _H), math.exp(-50 * _H), math.exp(-10 * _GAMMA * _H)
_SHARE, _FILM, _PIPE = map(surface, (data.DIRECT_SHARE, data.FILM_TIME, data.PIPE_TIME))


def mu(rows: np.ndarray, parameters: dict) -> Vector:
    """The ratio's relative error every 0.01 s."""
    rpm = float(rows[0, 1])
    omega = rpm * math.pi / 30

    def cylinders(vacuum: float) -> tuple[float, float, float, float]:
        flow = 0.9 * _pumped(1 - vacuum**2, omega)
        charge = math.pi * flow / omega
        return flow, _SHARE(rpm, charge), _FILM(rpm, charge), _PIPE(rpm, charge)

    pedal, lag, vacuum, film, exhaust, sensor = 0.0, 0.0, math.sqrt(0.018), 0.0112, 14.7, 14.7
    estimate, integral, fuel, power, errors = 0.982, 0.0, 0.1726, False, [0.0]
    pipe, (flow, share, wall, delay) = deque([[1.0, 14.7]]), cylinders(vacuum)
    for tick, throttle in enumerate(np.repeat(rows[:, 0], 5000 // len(rows)).tolist(), 1):
        pedal, lag = throttle, lag + pedal - throttle
        for _ in range(5):
            middle = _stage(vacuum, vacuum**2, _opening(pedal + lag * _PARTWAY), omega)
            known, lag = vacuum**2 + (middle**2 - vacuum**2) * (1 - _GAMMA) / _GAMMA, lag * _SLOW
            vacuum = _stage(middle, known, _opening(pedal + lag), omega)
            ratio, gained = flow / (share * fuel + film / wall), (1 - share) * fuel - film / wall
            width, (flow, share, wall, delay) = 1 / delay, cylinders(vacuum)
            film = (film + _H / 2 * (gained + (1 - share) * fuel)) / (1 + _H / (2 * wall))
            width = _H / 2 * (width + 1 / delay)
            pipe.append([width, (ratio + flow / (share * fuel + film / wall)) / 2])
            out = _drained(pipe, width)
            sensor = out + (sensor - out) * _FAST + 1.25 * (exhaust - out) * (_SLOW - _FAST)
            exhaust = out + (exhaust - out) * _SLOW
        power = bool(np.float32(pedal + lag + 8.8) >= (50 if power else 70))
        reference, trim = 12.5 if power and tick >= 1000 else 14.7, 1.0
        outflow = _pumped(estimate, omega)
        inflow = 2 * _opening(pedal + lag) * vacuum * math.sqrt(1 - vacuum**2)
        estimate += 0.01 * 0.41328 * (inflow - outflow)
        if tick >= 1000 and not power:
            integral += 0.01 * 0.14 * (sensor - reference)
            trim = max(1 + 0.04 * (sensor - reference) + integral, 0)
        fuel = clip(trim * outflow / reference, 0.13, 1.66)
        errors.append(sensor / reference - 1 if tick >= 100 else 0.0)
    return np.array(errors)


def _drained(pipe: deque[list[float]], width: float) -> float:
    wanted, total = width, 0.0
    while wanted > pipe[0][0]:
        taken, ratio = pipe.popleft()
        wanted, total = wanted - taken, total + taken * ratio
    pipe[0][0] -= wanted
    return (total + wanted * pipe[0][1]) / width


def _stage(s: float, known: float, opening: float, omega: float) -> float:
    gain = 0.41328 * _GAMMA * _H
    for _ in range(2):
        p = 1 - s * s
        root = math.sqrt(p)
        residual = s * s - known + gain * (2 * opening * s * root - 0.9 * _pumped(p, omega))
        pumping = 1.8 * s * omega * (0.08979 - 0.0674 * p + 0.0001 * omega)
        s -= residual / (2 * s + gain * (2 * opening * (2 * p - 1) / root + pumping))
    return s


def _opening(throttle: float) -> float:
    angle = clip(throttle + 8.8, 0, 90)
    return 2.821 + angle * (-0.05231 + angle * (0.10299 - 0.00063 * angle))


def _pumped(p: float, omega: float) -> float:
    return -0.366 + omega * p * (0.08979 - 0.0337 * p + 0.0001 * omega)
