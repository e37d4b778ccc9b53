"""The F-16."""

import functools
from math import atan2, cos, pi, radians, remainder, sin, sqrt, tau

import numpy as np

from experiments.speed.in_numpy.common import Vector, clip, line, rk4, surface
from osejax.models import _f16 as data
from osejax.models._f16 import CRUISE, PULL, ROLL

_TERMS = np.array([term for terms in data.POLYNOMIALS.values() for term in terms])
_EXPONENTS = _TERMS[:, 1:].T.astype(int)
_STARTS = np.cumsum([0, *map(len, data.POLYNOMIALS.values())])[:-1]
_DAMPING = {name: line(table) for name, table in data.DAMPING.items()}
_THRUST = [surface(table) for table in (data.IDLE, data.MILITARY, data.MAXIMUM)]
_G = 32.17


def altitude(rows: np.ndarray, parameters: dict) -> Vector:
    """The altitude every 1/30 s."""
    angles = [parameters[name] for name in ("roll", "pitch", "yaw")]
    x = np.array([540, radians(2.1215), 0, *angles, 0, 0, 0, 0, 0, 2338, 9, 0, 0, 0])
    mode, entered, heights = ROLL, 0, [2338.0]
    for tick in range(450):
        climbs = remainder(x[4] - x[1], tau) > 0
        if mode == ROLL and abs(remainder(x[3], tau)) < radians(5) and abs(x[6]) < radians(10):
            mode, entered = PULL, tick
        elif mode == PULL and climbs and tick - entered >= 60:
            mode = CRUISE
        elif mode == CRUISE and not climbs and x[11] < 1000:
            mode = ROLL
        for _ in range(4):
            x = rk4(functools.partial(_rates, mode), x, 1 / 120)
        heights.append(x[11])
    return np.array(heights)


def _rates(mode: int, x: Vector) -> Vector:
    speed, alpha, beta, roll, pitch, yaw, p, q, r, north, east, h, power, zn, zp, zy = x.tolist()
    sr, cr, sp, cp = sin(roll), cos(roll), sin(pitch), cos(pitch)
    u, v, w = speed * cos(alpha) * cos(beta), speed * sin(beta), speed * sin(alpha) * cos(beta)
    below, side = v * sr + w * cr, v * cr - w * sr
    ahead, climb = u * cp + below * sp, u * sp - below * cp
    load, roll_rate, throttle = 5.0, 0.0, 0.0
    if mode == ROLL:
        load, roll_rate = 0, -4 * remainder(roll, tau) - 2 * p
    elif mode == CRUISE:
        course = remainder(atan2(-east, 20_000 - north) - yaw, tau)
        bank = clip(5 * course - 0.5 * r, -radians(65), radians(65))
        lift = 0.005 * (1500 - h) - 0.02 * climb + (1 / cr - 1 if abs(roll) < pi / 2 else 0)
        lift = max(lift, 0) if h >= 1500 and abs(roll) >= radians(15) else lift
        load, roll_rate = clip(lift, -1, 4), 0.75 * (bank - roll) - 0.5 * p
        throttle = clip(0.25 * (550 - speed), 0, 1)

    elevator = -0.7496 + 156.8802 * (alpha - 0.0389) + 31.037 * q + 38.7298 * zn
    aileron = -37.84483 * beta + 25.40956 * p + 6.82876 * r + 332.88343 * zp + 17.15997 * zy
    rudder = 23.91233 * beta - 5.69968 * p + 21.63431 * r - 64.4949 * zp + 88.36203 * zy
    de, da = radians(clip(elevator, -25, 25)), radians(clip(aileron, -21.5, 21.5))
    dr = radians(clip(rudder, -30, 30))
    a, b = radians(57.29578 * alpha), radians(57.29578 * beta)
    powers = np.array([a, b, de])[:, None] ** np.arange(6)
    terms = powers[0, _EXPONENTS[0]] * powers[1, _EXPONENTS[1]] * powers[2, _EXPONENTS[2]]
    sums = np.add.reduceat(_TERMS[:, 0] * terms, _STARTS).tolist()
    c = dict(zip(data.POLYNOMIALS, sums, strict=True))
    for name, table in _DAMPING.items():
        c[name] += table(57.29578 * alpha)
    ph, qh, rh = 15 * p / speed, 5.66 * q / speed, 15 * r / speed
    cy = -1.145916 * b + 0.06016057 * da + 0.1642479 * dr + c["Yp"] * ph + c["Yr"] * rh
    cl = c["L0"] + c["La"] * da + c["Lrud"] * dr + c["Lp"] * ph + c["Lr"] * rh
    cn = c["N0"] + c["Na"] * da + c["Nrud"] * dr + c["Np"] * ph + c["Nr"] * rh

    thinning = 1 - 0.703e-5 * h
    force = 300 * 0.5 * 2.377e-3 * thinning**4.14 * speed**2
    mach = speed / sqrt(1.4 * 1716.3 * (390 if h >= 35_000 else 519 * thinning))
    low, high = (table(mach, 0.01 if h < 0 else h) for table in _THRUST[power >= 50 :][:2])
    thrust = low + (high - low) * (power / 50 - (power >= 50))
    throttle = clip(throttle + 0.1395, 0, 1)
    goal = 64.94 * throttle if throttle <= 0.77 else 217.38 * throttle - 117.38
    goal = (goal if goal >= 50 else 40) if power >= 50 else (60 if goal >= 50 else goal)

    ax, ay = 1.57e-3 * (force * (c["X0"] + c["Xq"] * qh) + thrust), 1.57e-3 * force * cy
    az = 1.57e-3 * force * (c["Z0"] * (1 - b * b) - 0.4354 * de + c["Zq"] * qh)
    du, dv = r * v - q * w - _G * sp + ax, p * w - r * u + _G * cp * sr + ay
    dw, dyaw = q * u - p * v + _G * cp * cr + az, (q * sr + r * cr) / cp
    dspeed = (u * du + v * dv + w * dw) / speed
    pitching = (0.9604 * p - 160 * 1.792e-5) * r + 0.01759 * (r * r - p * p)
    pitching += 11.32 * 1.792e-5 * force * (c["M0"] + c["Mq"] * qh)
    rolling = (0.02755 * p - 0.77 * r + 160 * 1.642e-6) * q
    rolling += 30 * force * (1.055e-4 * cl + 1.642e-6 * cn)
    yawing = (-0.7336 * p - 0.02755 * r + 160 * 1.587e-5) * q
    yawing += 30 * force * (1.642e-6 * cl + 1.587e-5 * cn)
    return np.array(
        [
            dspeed,
            (u * dw - w * du) / (u * u + w * w),
            (speed * dv - v * dspeed) * cos(beta) / (u * u + w * w),
            *(p + dyaw * sp, q * cr - r * sr, dyaw, rolling, pitching, yawing),
            *(ahead * cos(yaw) - side * sin(yaw), ahead * sin(yaw) + side * cos(yaw), climb),
            (5 if power >= 50 else clip(1.9 - 0.036 * (goal - power), 0.1, 1)) * (goal - power),
            (15 * pitching - az) / _G - 1 - load,
            p * cos(alpha - 0.0389) + r * sin(alpha - 0.0389) - roll_rate,
            (ay + 15 * yawing) / _G + r,
        ]
    )
