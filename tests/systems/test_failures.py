"""What the trace of a failed simulation holds."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import Guard, Sampled, Status, falsify, simulate
from tests.systems.toys import system

slow = pytest.mark.slow


def assert_ends(trace, status, last):
    """`y` is the time up to `last`, and NaN after it."""
    assert trace.status == status
    expected = np.where(trace.time <= last + 1e-9, trace.time, np.nan)
    np.testing.assert_allclose(trace["y"], expected, atol=1e-5)


def test_a_hidden_state_that_overflows_or_turns_nan_ends_the_trace():
    model = system(
        state={"y": 0.0, "z": 1.0, "held": 0.0, "deadline": np.inf, "unset": np.nan},
        vector_field=lambda t, x, u, p: {
            "y": 1.0,
            "z": jnp.where(t > 0.55, u["u"] * 1e38, 0) * x["z"],
        },
        sampled=Sampled(0.3, lambda t, x, u, p: {"held": jnp.sqrt(u["u"])}),
    )
    traces = simulate(model, [[[0.0]], [[1.0]], [[-1e-35]]])
    assert_ends(traces.select(0), Status.OK, 1)
    assert_ends(traces.select(1), Status.DIVERGED, 0.6)
    assert_ends(traces.select(2), Status.DIVERGED, 0.2)


@slow
def test_guards_that_fail_end_the_trace():
    model = system(
        state={"y": 0.0, "n": 0},
        parameters={"undefined": 9.0, "endless": 9.0},
        guards=[
            Guard(lambda t, x, u, p: -1 - jnp.sqrt(p["undefined"] - t), lambda t, x, u, p: {}),
            Guard(lambda t, x, u, p: t - p["endless"], lambda t, x, u, p: {"n": x["n"] + 1}),
            Guard(lambda t, x, u, p: jnp.nan, lambda t, x, u, p: {}, lambda t, x, u, p: False),
        ],
    )
    assert_ends(simulate(model, [[1.0]], {"undefined": 9, "endless": 9}), Status.OK, 1)
    for name, status in (("undefined", Status.DIVERGED), ("endless", Status.TOO_MANY_EVENTS)):
        for at, last in ((0.45, 0.4), (0.99, 0.9), (-1, -1)):
            values = {"undefined": 9, "endless": 9, name: at}
            assert_ends(simulate(model, [[1.0]], values), status, last)


@slow
def test_a_ball_never_sinks_through_the_floor_as_its_bounces_die():
    ball = system(
        horizon=10,
        state={"y": 1.0, "v": 0.0},
        parameters={"bounce": 0.5},
        vector_field=lambda t, x, u, p: {"y": x["v"], "v": -9.81 - 0.1 * x["v"]},
        guards=Guard(lambda t, x, u, p: -x["y"], lambda t, x, u, p: {"v": -p["bounce"] * x["v"]}),
    )
    traces = simulate(ball, np.zeros((60, 1, 1)), {"bounce": np.geomspace(0.001, 0.9, 60)})
    assert (traces.status == Status.TOO_MANY_EVENTS).all()
    assert np.nanmin(traces["y"]) > -1e-5


@pytest.mark.parametrize(
    "solving",
    [
        {"controller": diffrax.PIDController(1e-4, 1e-6, dtmin=0.01, force_dtmin=False)},
        pytest.param(
            {"controller": diffrax.PIDController(1e-4, 1e-6), "max_substeps": 9}, marks=slow
        ),
    ],
)
def test_a_controller_that_gives_up_ends_the_trace(solving):
    model = system(
        segments=2,
        state={"y": 0.0, "z": 0.0},
        vector_field=lambda t, x, u, p: {"y": 1.0, "z": -3000 * u["u"] * (x["z"] - 1)},
        **solving,
    )
    assert_ends(simulate(model, [[0.0], [1.0]]), Status.SOLVER_FAILED, 0.5)


@slow
def test_a_failed_member_leaves_the_gradients_of_an_implicit_solver_alone():
    model = system(
        inputs={"u": (0, 1)},
        state={"y": 1.0},
        vector_field=lambda t, x, u, p: {"y": 3 * u["u"] * x["y"] ** 2},
        solver=diffrax.Kvaerno3(),
        controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
    )
    rows = jnp.array([0.1, 0.9, 0.25]).reshape(3, 1, 1)
    assert simulate(model, rows).status.tolist() == [0, Status.SOLVER_FAILED, 0]
    slopes = jax.grad(lambda rows: (simulate(model, rows)["y"][:, -1] ** 2).sum())(rows).ravel()
    np.testing.assert_allclose(slopes[::2], 6 / (1 - 3 * rows.ravel()[::2]) ** 3, rtol=1e-2)
    assert not falsify(model, "always (y > 0)", "gradient", budget=40).falsified
