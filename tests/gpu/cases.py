"""Systems that between them use each part of the loops over time, with inputs to run."""

import diffrax
import jax.numpy as jnp
import numpy as np

from osejax import Guard, Sampled, Status, Table
from osejax.models import BENCHMARKS
from tests.systems.random_systems import Case
from tests.systems.toys import system

MATRIX = np.array([[0.0, 1.0, 0.0], [-4.0, -0.4, 1.0], [0.0, 0.0, -2.0]])
SEARCHED_TABLE = Table(np.linspace(-2, 2, 9), jnp.arange(9.0) % 3)  # as its values are JAX's


def uneven_ticks():
    """Two rates that divide neither each other nor the samples, so the schedule is padded."""
    return system(
        outputs=["y", "n", "held"],
        horizon=2,
        segments=[0, 0.33, 1.2],
        interpolation="linear",
        state={"y": 0.0, "n": 0, "held": 0.0, "rising": False},
        limits={"y": (-0.3, 0.4)},
        vector_field=lambda t, x, u, p: {"y": x["held"] + jnp.where(x["n"] < 0, 0.3, -0.3)},
        sampled=[
            Sampled(0.07, lambda t, x, u, p: {"held": u["u"], "rising": u["u"] > x["held"]}),
            Sampled(0.25, lambda t, x, u, p: {"n": x["n"] + jnp.where(x["rising"], 1, -1)}),
        ],
    )


def vectors():
    def field(t, x, u, p):
        gain = jnp.array([0.5, 1.0, 2.0])[x["gear"]] * p["gain"]
        push = jnp.zeros(3).at[2].set(gain * u["u"] + SEARCHED_TABLE(x["x"][0]))
        return {"x": MATRIX @ x["x"] + push - 0.1 * jnp.linalg.norm(x["x"][:2] + 1) * x["x"]}

    def shift(t, x, u, p):
        return {"gear": jnp.abs(x["x"]).argmax(), "line": jnp.roll(x["line"], 1).at[0].set(u["u"])}

    return system(
        outputs=["x.0", "line.3", "gear"],
        horizon=3,
        segments=5,
        parameters={"gain": 1.0},
        state={"x": np.array([0.1, 0.0, 0.0]), "gear": 0, "line": np.zeros(4)},
        vector_field=field,
        sampled=Sampled(0.2, shift),
    )


def failures():
    """By its input, it ends well, overflows, chatters for ever, or is left with a NaN."""
    return system(
        outputs=["y", "memo"],
        state={"y": 1.0, "z": -0.35, "memo": 0.0},
        vector_field=lambda t, x, u, p: {
            "y": jnp.where(u["u"] > 0.5, 50 * x["y"] ** 2, -x["y"]),
            "z": jnp.where(u["u"] < -0.5, 1.0, 0.0),
        },
        sampled=Sampled(0.3, lambda t, x, u, p: {"memo": jnp.log(abs(u["u"]) - 0.2)}),
        guards=Guard(lambda t, x, u, p: x["z"], lambda t, x, u, p: {"z": -0.001}),
        event_refinements=0,
        max_events=5,
        step=0.05,
    )


def balls():
    """A condition with an entry for each ball."""
    return system(
        outputs=["h.0", "h.1"],
        horizon=2,
        state={"h": np.array([1.0, 0.6]), "v": np.zeros(2)},
        vector_field=lambda t, x, u, p: {"h": x["v"], "v": u["u"] - 9.81},
        guards=Guard(
            lambda t, x, u, p: -x["h"],
            lambda t, x, u, p: {"v": jnp.where(x["h"] < 1e-4, 0.9 * abs(x["v"]), x["v"])},
        ),
        solver=diffrax.Bosh3(),
    )


def _with_inputs(build, **parameters):
    def case():
        model = build()
        points = np.random.default_rng(0).random((40, model.space.size))
        return model, model.space.decode(points)[0], parameters

    return case


def _random(seed):
    case = Case(seed, members=40, every_guard=True)
    return lambda: (case.model(), case.rows, case.values)


CASES = {
    **{name: _with_inputs(build) for name, build in list(BENCHMARKS.items())[:3]},
    "magnet": _with_inputs(lambda: BENCHMARKS["magnet"]().replace(horizon=0.3)),
    "uneven ticks": _with_inputs(uneven_ticks),
    "vectors": _with_inputs(vectors, gain=np.linspace(0.5, 2, 40)),
    "failures": _with_inputs(failures),
    "balls": _with_inputs(balls),
    "every guard": _random(1),
}


def assert_same(found, expected):
    """In float64, where rounding is too small to move a switch."""
    np.testing.assert_array_equal(found.status, expected.status)
    assert (expected.status == Status.OK).any()
    for name in expected.names:
        np.testing.assert_allclose(found[name], expected[name], 1e-8, 1e-8, err_msg=name)
