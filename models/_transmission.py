"""The automatic transmission benchmark.

The MathWorks demo as adapted by Hoxha, Abbas and Fainekos (ARCH 2014), with the constants of
ARCH-COMP's `Autotrans_shift.mdl`. Units: percent, ft lb, RPM and mph.
"""

import math
from pathlib import Path

import diffrax
import jax.numpy as jnp
from jax import Array

from osejax import Sampled, System, Table

ENGINE_TORQUE = Table(
    [0, 20, 30, 40, 50, 60, 70, 80, 90, 100],  # throttle
    range(800, 4801, 400),  # RPM
    [
        [-40, -44, -49, -53, -57, -61, -65, -70, -74, -78, -82],
        [215, 117, 85, 66, 44, 29, 10, -2, -13, -22, -32],
        [245, 208, 178, 148, 122, 104, 85, 66, 48, 33, 18],
        [264, 260, 241, 219, 193, 167, 152, 133, 119, 96, 85],
        [264, 279, 282, 275, 260, 238, 223, 208, 189, 171, 152],
        [267, 290, 293, 297, 290, 275, 260, 256, 234, 212, 193],
        [267, 297, 305, 305, 305, 301, 293, 282, 267, 249, 226],
        [267, 301, 308, 312, 319, 323, 319, 316, 297, 279, 253],
        [267, 301, 312, 319, 327, 327, 327, 327, 312, 293, 267],
        [267, 301, 312, 319, 327, 334, 334, 334, 319, 305, 275],
    ],
)
_SPEED_RATIO, _CAPACITY, _TORQUE_RATIO = zip(
    (0, 137.4652089938063, 2.232),
    (0.1, 137.06501915685197, 2.075),
    (0.2, 135.86444964598905, 1.975),
    (0.3, 135.6643547275119, 1.846),
    (0.4, 137.56525645304487, 1.72),
    (0.5, 140.3665853117251, 1.564),
    (0.6, 145.2689108144154, 1.409),
    (0.7, 152.87251771654735, 1.254),
    (0.8, 162.97731109964374, 1.096),
    (0.81, 164.2779280697452, 1.08),
    (0.82, 166.17882979527823, 1.061),
    (0.83, 167.97968406157264, 1.043),
    (0.84, 170.08068070558275, 1.028),
    (0.85, 172.78196210502438, 1.012),
    (0.86, 175.3831960452274, 1.002),
    (0.87, 179.58518933324765, 1.002),
    (0.88, 183.58708770279083, 1.001),
    (0.89, 189.8900776348212, 0.998),
    (0.9, 197.69377945543027, 0.999),
    (0.92, 215.90241703685155, 1.001),
    (0.94, 244.51599037908485, 1.002),
    strict=True,
)
CAPACITY = Table(_SPEED_RATIO, _CAPACITY)
TORQUE_RATIO = Table(_SPEED_RATIO, _TORQUE_RATIO)
GEAR_RATIO = (2.393, 1.450, 1.000, 0.677)
UPSHIFT_SPEED = [  # by throttle, for each gear
    Table([0, 25, 35, 50, 90, 100], speeds)
    for speeds in (
        [10, 10, 15, 23, 40, 40],
        [30, 30, 30, 41, 70, 70],
        [50, 50, 50, 60, 100, 100],
        [1e6] * 6,
    )
]
DOWNSHIFT_SPEED = [
    Table([0, 5, 40, 50, 90, 100], speeds)
    for speeds in (
        [0] * 6,
        [5, 5, 5, 5, 30, 30],
        [20, 20, 25, 30, 50, 50],
        [35, 35, 40, 50, 80, 80],
    )
]
MPH_PER_WHEEL_RPM = 2 * math.pi * 60 / 5280  # the wheel's radius is one foot


def transmission() -> System:
    """The automatic transmission on Simulink's own solver, with the paper's 40 requirements."""
    return System(
        name="transmission",
        inputs={"throttle": (0, 100), "brake": (0, 325)},
        outputs=["speed", "RPM", "gear"],
        integer_outputs=["gear"],
        horizon=30,
        segments=6,
        output_step=0.1,
        parameters={
            "engine_inertia": 0.021991488283555904,
            "vehicle_inertia": 12.094147857312473,
            "final_drive": 3.23,
        },
        state={"RPM": 1000.0, "wheel": 0.0, "gear": 1, "shifting": 0, "waited": 0},
        limits={"RPM": (600, 6000)},
        vector_field=_drivetrain,
        output=_speedometer,
        sampled=Sampled(0.04, _shift_logic),
        solver=diffrax.Dopri5(),
        step=0.01,
        simulink_inputs=True,
        requirements=Path(__file__).with_name("transmission.stl"),
    )


def _drivetrain(t: Array, x: dict, u: dict, p: dict) -> dict:
    ratio = _in_gear(x["gear"], GEAR_RATIO) * p["final_drive"]
    slip = ratio * x["wheel"] / x["RPM"]
    impeller = (x["RPM"] / CAPACITY(slip)) ** 2
    speed = x["wheel"] * MPH_PER_WHEEL_RPM
    load = jnp.sign(speed) * (40 + 0.02 * speed**2 + u["brake"])
    return {
        "RPM": (ENGINE_TORQUE(u["throttle"], x["RPM"]) - impeller) / p["engine_inertia"],
        "wheel": (ratio * TORQUE_RATIO(slip) * impeller - load) / p["vehicle_inertia"],
    }


def _speedometer(t: Array, x: dict, u: dict, p: dict) -> dict:
    return {"speed": x["wheel"] * MPH_PER_WHEEL_RPM}


def _shift_logic(t: Array, x: dict, u: dict, p: dict) -> dict:
    """Shift once the speed has been past a threshold for three ticks in a row."""
    speed, gear, shifting = x["wheel"] * MPH_PER_WHEEL_RPM, x["gear"], x["shifting"]
    up = _in_gear(gear, [table(u["throttle"]) for table in UPSHIFT_SPEED])
    down = _in_gear(gear, [table(u["throttle"]) for table in DOWNSHIFT_SPEED])
    wish = jnp.where(speed > up, 1, jnp.where(speed < down, -1, 0))
    persists = ((shifting == 1) & (speed >= up)) | ((shifting == -1) & (speed <= down))
    waited = jnp.where(persists, x["waited"] + 1, 0)
    return {
        "gear": jnp.clip(gear + jnp.where(waited == 2, shifting, 0), 1, 4),
        "shifting": jnp.where(shifting == 0, wish, jnp.where(waited == 1, shifting, 0)),
        "waited": waited,
    }


def _in_gear(gear: Array, values: list | tuple) -> Array:
    first, second, third, fourth = values
    return jnp.where(
        gear < 3, jnp.where(gear < 2, first, second), jnp.where(gear < 4, third, fourth)
    )
