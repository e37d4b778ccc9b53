"""The abstract fuel control benchmark: a sampled controller holds an engine's air-to-fuel ratio.

The first model of Jin, Deshmukh, Kapinski, Ueda and Butts (HSCC 2014), with the constants of
ARCH-COMP's `AbstractFuelControl_M1.slx`. docs/benchmarks.md gives the source and its terms.

The manifold's pressure is very stiff, so the plant is stepped by a second-order scheme of its own:
implicit for the pressure, and exact for the lags.
"""

import math
from pathlib import Path

import jax.numpy as jnp
from jax import Array

from osejax import Input, Sampled, System, Table, VariableDelay

TICK, STEP = 0.01, 0.002
STOICHIOMETRIC, RICH = 14.7, 12.5
FILLING = 0.41328  # the manifold's pressure per mass of air
GAMMA = 1 - math.sqrt(0.5)
_SPEEDS, _CHARGES = range(1000, 3001, 500), [0.1, 0.2, 0.3, 0.4]
DIRECT_SHARE = Table(
    _SPEEDS,
    _CHARGES,
    [
        [0.8, 0.7, 0.66, 0.6],
        [0.7, 0.66, 0.66, 0.6],
        [0.7, 0.65, 0.63, 0.6],
        [0.8, 0.73, 0.66, 0.6],
        [0.9, 0.85, 0.8, 0.7],
    ],
)
FILM_TIME = Table(
    _SPEEDS,
    _CHARGES,
    [
        [0.4, 0.22, 0.2, 0.35],
        [0.3, 0.22, 0.22, 0.3],
        [0.35, 0.4, 0.5, 0.45],
        [0.3, 0.35, 0.4, 0.5],
        [0.2, 0.5, 0.35, 0.4],
    ],
)
PIPE_TIME = Table(
    [800, 1000, 1500, 2000, 3000],
    [0.05, 0.15, 0.2, 0.25],
    [
        [0.8, 0.4, 0.3, 0.25],
        [0.6, 0.3, 0.25, 0.2],
        [0.4, 0.2, 0.2, 0.2],
        [0.3, 0.2, 0.2, 0.2],
        [0.2, 0.2, 0.2, 0.2],
    ],
)
PIPE = VariableDelay(shortest=0.2, longest=0.4, step=STEP, initial=STOICHIOMETRIC)


def fuel_control() -> System:
    """The engine and its controller with ARCH-COMP's AFC27, AFC29 and AFC33."""
    normal = {"inputs": {"throttle": (0, 61.1)}, "horizon": 50}  # 61.2 would start the power mode
    return System(
        name="fuel-control",
        inputs={"throttle": (0, 61.1), "engine": Input((900, 1100), segments=1)},
        outputs=["mu", "mode"],
        integer_outputs=["mode"],
        horizon=50,
        segments=10,
        output_step=TICK,
        state={
            # So that float32 resolves them, the throttle plate is kept as its lag behind the
            # pedal, and the pressure as the root of its distance from 1 bar.
            "pedal": 0.0,
            "lag": 0.0,
            "vacuum": math.sqrt(1 - 0.982),
            "film": 0.0112,
            "cylinders": {"ratio": STOICHIOMETRIC, "delay": 0.3},  # over the last step
            "pipe": PIPE,
            "exhaust": STOICHIOMETRIC,
            "sensor": STOICHIOMETRIC,
            "estimate": 0.982,
            "integral": 0.0,
            "fuel": 0.1726,
            "reference": STOICHIOMETRIC,
            "power": False,
            "mode": 0,
        },
        sampled=[
            Sampled(STEP, _engine),
            PIPE.feed("pipe", _entering_ratio, _entering_delay, first=STEP),
            Sampled(STEP, _sensor),
            Sampled(STEP, _pedal, first=0),
            Sampled(TICK, _controller),
        ],
        output=_ratio_error,
        requirements=Path(__file__).with_name("fuel_control.stl"),
        setups={
            "AFC27": normal | {"output_step": TICK},
            "AFC29": normal,
            "AFC33": normal | {"inputs": {"throttle": (61.2, 81.2)}},
        },
    )


def _pedal(t: Array, x: dict, u: dict, p: dict) -> dict:
    return {"pedal": u["throttle"], "lag": x["lag"] + (x["pedal"] - u["throttle"])}


def _engine(t: Array, x: dict, u: dict, p: dict) -> dict:
    """The manifold by a two-stage implicit Runge-Kutta rule, and the film by trapezoids."""
    rpm, omega = _speed(u)
    start = x["vacuum"]
    middle = _implicit_stage(start, start**2, _opening(_angle(x, GAMMA * STEP)), omega)
    known = start**2 + (middle**2 - start**2) * (1 - GAMMA) / GAMMA
    end = _implicit_stage(middle, known, _opening(_angle(x, STEP)), omega)

    flows = [0.9 * _pumped(1 - vacuum**2, omega) for vacuum in (start, end)]
    shares, times, delays = (
        [table(rpm, math.pi * flow / omega) for flow in flows]
        for table in (DIRECT_SHARE, FILM_TIME, PIPE_TIME)
    )
    gained = (2 - sum(shares)) * x["fuel"] - x["film"] / times[0]
    films = x["film"], (x["film"] + STEP / 2 * gained) / (1 + STEP / (2 * times[1]))
    ratios = [flows[n] / (shares[n] * x["fuel"] + films[n] / times[n]) for n in (0, 1)]
    return {
        "lag": x["lag"] * math.exp(-10 * STEP),
        "vacuum": end,
        "film": films[1],
        "cylinders": {"ratio": sum(ratios) / 2, "delay": 2 / (1 / delays[0] + 1 / delays[1])},
    }


def _implicit_stage(vacuum: Array, known: Array, opening: Array, omega: Array) -> Array:
    gain = FILLING * GAMMA * STEP
    for _ in range(2):  # Newton's method
        pressure = 1 - vacuum**2
        root = jnp.sqrt(pressure)
        net_flow = 2 * opening * vacuum * root - 0.9 * _pumped(pressure, omega)
        slope = 2 * opening * (2 * pressure - 1) / root
        slope += 1.8 * vacuum * omega * (0.08979 - 0.0674 * pressure + 0.0001 * omega)
        vacuum -= (vacuum**2 - known + gain * net_flow) / (2 * vacuum + gain * slope)
    return vacuum


def _entering_ratio(t: Array, x: dict, u: dict, p: dict) -> Array:
    return x["cylinders"]["ratio"]


def _entering_delay(t: Array, x: dict, u: dict, p: dict) -> Array:
    return x["cylinders"]["delay"]


def _sensor(t: Array, x: dict, u: dict, p: dict) -> dict:
    """Two lags in a row, solved exactly for what the pipe delivers in this step."""
    delivered, slow, fast = x["pipe"].output, math.exp(-10 * STEP), math.exp(-50 * STEP)
    exhaust, sensor = x["exhaust"] - delivered, x["sensor"] - delivered
    return {
        "exhaust": delivered + exhaust * slow,
        "sensor": delivered + (sensor * fast + 1.25 * exhaust * (slow - fast)),
    }


def _controller(t: Array, x: dict, u: dict, p: dict) -> dict:
    angle, is_warm = _angle(x), t > 10 - TICK / 2
    # The controller works in float32, where a throttle of 61.2 does reach 70 degrees.
    power = angle.astype(jnp.float32) >= jnp.where(x["power"], 50, 70)
    is_open_loop = power | ~is_warm
    reference = jnp.where(power & is_warm, RICH, STOICHIOMETRIC)
    inflow = 2 * _opening(angle) * x["vacuum"] * jnp.sqrt(1 - x["vacuum"] ** 2)
    outflow, error = _pumped(x["estimate"], _speed(u)[1]), x["sensor"] - reference
    integral = x["integral"] + jnp.where(is_open_loop, 0, TICK * 0.14 * error)
    trim = jnp.where(is_open_loop, 1, jnp.maximum(1 + 0.04 * error + integral, 0))
    return {
        "power": power,
        "mode": is_open_loop,
        "reference": reference,
        "estimate": x["estimate"] + TICK * FILLING * (inflow - outflow),
        "integral": integral,
        "fuel": jnp.clip(trim * outflow / reference, 0.13, 1.66),
    }


def _ratio_error(t: Array, x: dict, u: dict, p: dict) -> dict:
    return {"mu": jnp.where(t >= 1, x["sensor"] / x["reference"] - 1, 0)}


def _speed(u: dict) -> tuple[Array, Array]:
    """In RPM, and in radians a second."""
    rpm = jnp.clip(u["engine"], 900, 1100)
    return rpm, rpm * (math.pi / 30)


def _angle(x: dict, later: float = 0) -> Array:
    """The throttle plate's, in degrees, some seconds from now."""
    return jnp.clip(x["pedal"] + x["lag"] * math.exp(-10 * later) + 8.8, 0, 90)


def _opening(angle: Array) -> Array:
    return 2.821 + angle * (-0.05231 + angle * (0.10299 - 0.00063 * angle))


def _pumped(pressure: Array, omega: Array) -> Array:
    return -0.366 + omega * pressure * (0.08979 - 0.0337 * pressure + 0.0001 * omega)
