"""The F-16 benchmark: an autopilot rolls level and pulls out of a steep dive.

AeroBench, by Heidlauf, Collins, Bolender and Bak (ARCH 2018), as in ARCH-COMP's
`AeroBenchSim_2019a.slx`: Stevens and Lewis's aircraft with Morelli's aerodynamics. Only its numbers
were taken; docs/benchmarks.md gives the source and its terms. Units: feet, seconds and radians.
"""

import json
import math
from math import pi, radians
from pathlib import Path

import jax.numpy as jnp
from jax import Array
from jax.numpy import clip, cos, sin, where

from osejax import RK4, Sampled, System, Table

CRUISE, ROLL, PULL = range(3)
GRAVITY, TRIM_ALPHA = 32.17, 0.0389
_DATA = json.loads(Path(__file__).with_name("f16.json").read_text(encoding="utf-8"))
POLYNOMIALS = _DATA["polynomials"]
_ANGLES = _DATA["damping"].pop("alpha_deg")
DAMPING = {name: Table(_ANGLES, row) for name, row in _DATA["damping"].items()}
IDLE, MILITARY, MAXIMUM = (
    Table(_DATA["thrust"]["mach"], _DATA["thrust"]["altitude"], _DATA["thrust"][setting])
    for setting in ("idle", "military", "maximum")
)


def f16() -> System:
    """The F-16 with ARCH-COMP's requirement F16. It has no input: its attitude is searched."""
    attitude = {
        "roll": (pi / 5, 17 * pi / 60),
        "pitch": (-2 * pi / 5, -7 * pi / 20),
        "yaw": (-3 * pi / 8, -pi / 8),
    }
    at_zero = ["beta", "p", "q", "r", "north", "east", "load_error", "roll_error", "side_error"]
    return System(
        name="f16",
        inputs={},
        outputs=["altitude", "mode", "roll", "pitch"],
        integer_outputs=["mode"],
        horizon=15,
        segments=1,
        output_step=1 / 30,
        state={
            **{angle: sum(bounds) / 2 for angle, bounds in attitude.items()},
            **dict.fromkeys(at_zero, 0.0),
            "speed": 540.0,
            "alpha": radians(2.1215),
            "altitude": 2338.0,
            "power": 9.0,
            "mode": ROLL,
            "ticks_in_mode": -1,
        },
        search=attitude,
        vector_field=_flight,
        sampled=Sampled(1 / 30, _next_mode, first=0),
        solver=RK4(),
        step=1 / 120,
        requirements={"F16": "always[0,15] (altitude > 0)"},
    )


def _next_mode(t: Array, x: dict, u: dict, p: dict) -> dict:
    mode, ticks = x["mode"], x["ticks_in_mode"] + 1
    is_level = (abs(_wrap(x["roll"])) < radians(5)) & (abs(x["p"]) < radians(10))
    is_climbing = _wrap(x["pitch"] - x["alpha"]) > 0
    new = where((mode == ROLL) & is_level, PULL, mode)
    new = where((mode == PULL) & is_climbing & (ticks >= 60), CRUISE, new)
    new = where((mode == CRUISE) & ~is_climbing & (x["altitude"] < 1000), ROLL, new)
    return {"mode": new, "ticks_in_mode": where(new == mode, ticks, 0)}


def _flight(t: Array, x: dict, inputs: dict, parameters: dict) -> dict:
    speed, alpha, beta, roll, pitch, yaw, p, q, r = (
        x[name] for name in ("speed", "alpha", "beta", "roll", "pitch", "yaw", "p", "q", "r")
    )
    u, v, w = speed * cos(alpha) * cos(beta), speed * sin(beta), speed * sin(alpha) * cos(beta)
    below, side = v * sin(roll) + w * cos(roll), v * cos(roll) - w * sin(roll)
    ahead, climb = u * cos(pitch) + below * sin(pitch), u * sin(pitch) - below * cos(pitch)
    load, roll_rate, throttle = _commands(x, climb)

    thinning = 1 - 0.703e-5 * x["altitude"]
    force = 300 * 0.5 * 2.377e-3 * jnp.exp(4.14 * jnp.log(thinning)) * speed**2
    mach = speed / jnp.sqrt(1.4 * 1716.3 * where(x["altitude"] >= 35_000, 390, 519 * thinning))
    cx, cy, cz, cl, cm, cn = _coefficients(x)
    ax, ay, az = (1.57e-3 * f for f in (force * cx + _thrust(x, mach), force * cy, force * cz))

    du = r * v - q * w - GRAVITY * sin(pitch) + ax
    dv = p * w - r * u + GRAVITY * cos(pitch) * sin(roll) + ay
    dw = q * u - p * v + GRAVITY * cos(pitch) * cos(roll) + az
    dspeed, dyaw = (u * du + v * dv + w * dw) / speed, (q * sin(roll) + r * cos(roll)) / cos(pitch)
    dp = (0.02755 * p - 0.77 * r + 160 * 1.642e-6) * q + 30 * force * (
        1.055e-4 * cl + 1.642e-6 * cn
    )
    dq = (0.9604 * p - 160 * 1.792e-5) * r + 0.01759 * (r**2 - p**2) + 11.32 * 1.792e-5 * force * cm
    dr = (-0.7336 * p - 0.02755 * r + 160 * 1.587e-5) * q
    dr += 30 * force * (1.642e-6 * cl + 1.587e-5 * cn)
    return {
        "speed": dspeed,
        "alpha": (u * dw - w * du) / (u**2 + w**2),
        "beta": (speed * dv - v * dspeed) * cos(beta) / (u**2 + w**2),
        "roll": p + dyaw * sin(pitch),
        "pitch": q * cos(roll) - r * sin(roll),
        "yaw": dyaw,
        "p": dp,
        "q": dq,
        "r": dr,
        "north": ahead * cos(yaw) - side * sin(yaw),
        "east": ahead * sin(yaw) + side * cos(yaw),
        "altitude": climb,
        "power": _spool(x["power"], clip(throttle + 0.1395, 0, 1)),
        "load_error": (15 * dq - az) / GRAVITY - 1 - load,
        "roll_error": p * cos(alpha - TRIM_ALPHA) + r * sin(alpha - TRIM_ALPHA) - roll_rate,
        "side_error": (ay + 15 * dr) / GRAVITY + r,
    }


def _commands(x: dict, climb: Array) -> tuple[Array, Array, Array]:
    """The autopilot's extra load factor, roll rate and extra throttle. Cruise heads north."""
    roll, altitude, cruises = x["roll"], x["altitude"], x["mode"] == CRUISE
    off_course = _wrap(jnp.arctan2(-x["east"], 20_000 - x["north"]) - x["yaw"])
    bank = clip(5 * off_course - 0.5 * x["r"], -radians(65), radians(65))
    turn = where((-pi / 2 < roll) & (roll <= pi / 2), 1 / cos(roll) - 1, 0)
    lift = 0.005 * (1500 - altitude) - 0.02 * climb + turn
    lift = where((altitude >= 1500) & (abs(roll) >= radians(15)), jnp.maximum(lift, 0), lift)
    levelling = where(x["mode"] == ROLL, -4 * _wrap(roll) - 2 * x["p"], 0)
    return (
        where(cruises, clip(lift, -1, 4), where(x["mode"] == PULL, 5, 0)),
        where(cruises, 0.75 * (bank - roll) - 0.5 * x["p"], levelling),
        where(cruises, clip(0.25 * (550 - x["speed"]), 0, 1), 0),
    )


def _surfaces(x: dict) -> tuple[Array, ...]:
    """The inner loop's elevator, aileron and rudder."""
    lateral = x["beta"], x["p"], x["r"], x["roll_error"], x["side_error"]
    aileron, rudder = (
        sum(gain * value for gain, value in zip(gains, lateral, strict=True))
        for gains in (
            (-37.84483, 25.40956, 6.82876, 332.88343, 17.15997),
            (23.91233, -5.69968, 21.63431, -64.4949, 88.36203),
        )
    )
    elevator = -0.7496 + 156.8802 * (x["alpha"] - TRIM_ALPHA) + 31.037 * x["q"]
    elevator += 38.7298 * x["load_error"]
    degrees = clip(elevator, -25, 25), clip(aileron, -21.5, 21.5), clip(rudder, -30, 30)
    return tuple(map(jnp.radians, degrees))


def _coefficients(x: dict) -> tuple[Array, ...]:
    """Those of the three forces and the three moments."""
    elevator, aileron, rudder = _surfaces(x)
    a, b = (radians(57.29578) * x[angle] for angle in ("alpha", "beta"))
    c = {
        name: sum(k * a**i * b**j * elevator**n for k, i, j, n in terms)
        for name, terms in POLYNOMIALS.items()
    }
    for name, table in DAMPING.items():  # the original counts the damping twice
        c[name] += table(57.29578 * x["alpha"])
    p, q, r = (arm * x[rate] / x["speed"] for arm, rate in ((15, "p"), (5.66, "q"), (15, "r")))
    return (
        c["X0"] + c["Xq"] * q,
        -1.145916 * b + 0.06016057 * aileron + 0.1642479 * rudder + c["Yp"] * p + c["Yr"] * r,
        c["Z0"] * (1 - b**2) - 0.4354 * elevator + c["Zq"] * q,
        c["L0"] + c["La"] * aileron + c["Lrud"] * rudder + c["Lp"] * p + c["Lr"] * r,
        c["M0"] + c["Mq"] * q,
        c["N0"] + c["Na"] * aileron + c["Nrud"] * rudder + c["Np"] * p + c["Nr"] * r,
    )


def _thrust(x: dict, mach: Array) -> Array:
    altitude, share = where(x["altitude"] < 0, 0.01, x["altitude"]), x["power"] / 50
    idle, military, maximum = (table(mach, altitude) for table in (IDLE, MILITARY, MAXIMUM))
    dry, afterburning = idle + (military - idle) * share, (maximum - military) * (share - 1)
    return where(share < 1, dry, military + afterburning)


def _spool(power: Array, throttle: Array) -> Array:
    """The rate of the engine's power. The afterburner lights at 50 percent."""
    wanted = where(throttle <= 0.77, 64.94 * throttle, 217.38 * throttle - 117.38)
    goal = where((power >= 50) == (wanted >= 50), wanted, where(power >= 50, 40, 60))
    return where(power >= 50, 5, clip(1.9 - 0.036 * (goal - power), 0.1, 1)) * (goal - power)


def _wrap(angle: Array) -> Array:
    return angle - math.tau * jnp.round(angle / math.tau)
