"""The chasing cars from closed-form flows and SciPy's root finder, sharing no code with osejax.

A follower sees only the car ahead, so each car's whole path is found in turn, as a list of
pieces `(start, end, motion)` with `motion(t) -> (position, velocity)`.
"""

import itertools
import math

import numpy as np
from scipy.optimize import brentq

HORIZON = 100.0
# Each mode's exit: the gap, and the side from which it is reached. No input makes a car brake.
EXITS = {"keeping": (15.0, 1), "chasing": (10.0, -1)}


def positions(rows, instants, times=None):
    """The five positions at `instants`, for (throttle, brake) rows that hold from `times`."""
    times = np.arange(len(rows)) * HORIZON / len(rows) if times is None else times
    paths = [_lead_path(np.asarray(rows, float).tolist(), list(times))]
    for start in (10.0, 20.0, 30.0, 40.0):
        paths.append(_follower_path(paths[-1], start))
    sampled = []
    for path in paths:
        pieces = np.searchsorted([start for start, _, _ in path], instants, side="right") - 1
        sampled.append([path[i][2](t)[0] for i, t in zip(pieces, instants.tolist(), strict=True)])
    return np.array(sampled)


def _lead_path(rows, times):
    path, y, v = [], 0.0, 0.0
    for (throttle, brake), start, end in zip(rows, times, [*times[1:], HORIZON], strict=True):
        motion = _lead_motion(start, y, v, throttle, brake)
        # In pieces this short, a gap has at most one turning point.
        cuts = np.linspace(start, end, math.ceil((end - start) / 0.25) + 1).tolist()
        path += [(a, b, motion) for a, b in itertools.pairwise(cuts)]
        y, v = motion(end)
    return path


def _lead_motion(start, y, v, throttle, brake):
    push = -throttle - brake * v

    def motion(t):
        h = t - start
        z = brake * h
        first = -math.expm1(-z) / z if z > 1e-4 else 1 - z / 2 + z * z / 6
        second = (1 - first) / z if z > 1e-4 else 1 / 2 - z / 6 + z * z / 24
        return y + v * h + push * h * h * second, v + push * h * first

    return motion


def _follower_motion(mode, start, y, speed):
    if mode == "keeping":
        return lambda t: (y + speed * (t - start), speed)
    return lambda t: (y - (speed + (t - start) / 2) * (t - start), -speed - (t - start))


def _follower_path(ahead, y):
    path, mode, since = [], "keeping", 0.0
    motion = _follower_motion(mode, since, y, 0.0)
    for start, end, leader in ahead:
        while (switch := _exit_time(mode, motion, leader, max(start, since), end)) is not None:
            path.append((since, switch, motion))
            y, velocity = motion(switch)
            mode, since = "chasing" if mode == "keeping" else "keeping", switch
            motion = _follower_motion(mode, since, y, abs(velocity))
        assert motion(end)[0] - leader(end)[0] > 5, "a car brakes, which this reference lacks"
    return [*path, (since, HORIZON, motion)]


def _exit_time(mode, motion, leader, start, end):
    gap, side = EXITS[mode]

    def excess(t):
        return side * (motion(t)[0] - leader(t)[0] - gap)

    def slope(t):
        return side * (motion(t)[1] - leader(t)[1])

    if slope(start) > 0 > slope(end):
        end = brentq(slope, start, end)
    return brentq(excess, start, end, xtol=1e-13) if excess(end) >= 0 else None
