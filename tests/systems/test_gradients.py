"""Derivatives through models, forward and reverse, against finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from osejax import Guard, System, simulate
from osejax.models import chasing_cars, transmission
from osejax.stl import always, signal, smooth_robustness

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow


def assert_derivatives(function, arguments, step=1e-6, rtol=1e-5):
    flat, unravel = ravel_pytree(arguments)
    scalar = jax.jit(lambda flat: function(**unravel(flat)))
    differences = [(scalar(flat + h) - scalar(flat - h)) / 2 for h in step * np.eye(flat.size)]
    expected = np.array(differences) / step
    assert np.abs(expected).max() > 1e-3
    for differentiate in (jax.grad, jax.jacfwd):
        found = jax.jit(differentiate(scalar))(flat)
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol * np.abs(expected).max())
    return unravel(expected)


@pytest.mark.parametrize(
    "solving",
    [
        {"solver": diffrax.Bosh3()},
        pytest.param({"controller": diffrax.PIDController(rtol=1e-10, atol=1e-10)}, marks=slow),
    ],
)
@pytest.mark.slow
def test_inputs_initial_state_parameters_and_threshold_through_bounces(solving):
    ball = System(
        inputs={"lift": (-1, 1)},
        outputs=["height"],
        horizon=2,
        segments=2,
        output_step=0.05,
        state={"height": 1.0, "v": 0.0},
        parameters={"bounce": 0.8},
        vector_field=lambda t, x, u, p: {"height": x["v"], "v": u["lift"] - 9.81 - 0.1 * x["v"]},
        guards=Guard(
            lambda t, x, u, p: -x["height"], lambda t, x, u, p: {"v": p["bounce"] * abs(x["v"])}
        ),
        **solving,
    )

    def margin(rows, height, bounce, ceiling):
        trace = simulate(ball, rows, {"height": height, "bounce": bounce})
        return smooth_robustness(always(signal("height") < ceiling, (1, 2)), trace, 0.1)

    arguments = {"rows": jnp.array([[0.3], [-0.2]]), "height": 1.0, "bounce": 0.8, "ceiling": 0.5}
    slopes = assert_derivatives(margin, arguments)
    assert all(np.abs(slope).min() > 1e-4 for slope in slopes.values())


@slow
def test_transmission_between_shifts():
    model = transmission()

    def margin(rows):
        return smooth_robustness("always (speed < 120)", simulate(model, rows), 1.0)

    rows = np.random.default_rng(0).uniform([30, 5], [90, 60], (6, 2))
    assert_derivatives(margin, {"rows": jnp.asarray(rows)})


@slow
def test_chasing_cars_through_their_switches():
    model = chasing_cars().replace(horizon=30, segments=3)

    def margin(rows):
        return smooth_robustness("always (y3 - y2 < 40)", simulate(model, rows), 1.0)

    rows = np.random.default_rng(0).uniform(0.2, 0.8, (3, 2))
    assert_derivatives(margin, {"rows": jnp.asarray(rows)}, rtol=1e-4)


def test_a_value_that_a_rule_closes_over():
    def final(rate):
        model = System(
            inputs={"u": (0, 1)},
            outputs=["y"],
            horizon=2,
            state={"y": 0.0},
            vector_field=lambda t, x, u, p: {"y": rate * u["u"]},
        )
        return simulate(model, np.ones((10, 1)))["y"][-1]

    assert jax.grad(final)(3.0) == pytest.approx(2, rel=1e-4)
