"""Many state entries and many segments, which are stepped in ways of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from osejax import replay, simulate
from tests.systems.toys import system

NAMES = [f"x{i}" for i in range(5)]


def lags(t, x, u, p):
    sources = [u["u"], *(x[name] for name in NAMES[:-1])]
    return {name: p["k"] * (source - x[name]) for name, source in zip(NAMES, sources, strict=True)}


@pytest.fixture
def chain():
    """Five equal lags, whose step response is the incomplete gamma function of `k * t`."""
    state = dict.fromkeys(NAMES, 0.0)
    return system(
        outputs=["x4"], state=state, vector_field=lags, parameters={"k": 4.0}, solver=None
    )


def test_a_chain_of_lags(chain):
    levels, rates = np.array([1.0, -0.5, 0.25]), np.array([2.0, 3.0, 5.0])
    expected = levels[:, None] * special.gammainc(5, rates[:, None] * chain.time)
    found = simulate(chain, levels.reshape(3, 1, 1), {"k": rates})
    np.testing.assert_allclose(found["x4"], expected, atol=1e-5)
    np.testing.assert_allclose(replay(chain, [[1.0]], {"k": 2.0})["x4"], expected[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_its_derivative_within_and_around_vmap(chain, derivative):
    def ends(k):
        return simulate(chain, np.ones((5, 1, 1)) * np.arange(5)[:, None, None], {"k": k})["x4"][
            :, -1
        ]

    rates = np.array([2.0, 3.0])
    expected = np.outer(rates**4 * np.exp(-rates) / 24, np.arange(5))
    np.testing.assert_allclose(jax.vmap(derivative(ends))(rates), expected, 1e-3)


def test_more_segments_than_samples():
    def field(t, x, u, p):
        return {"y": jnp.sin(u["u"]) + jnp.cos(u["u"]) * t}

    rows = np.random.default_rng(0).uniform(-1, 1, (200, 1))
    middles = (np.arange(200) + 0.5) / 200
    expected = (np.sin(rows[:, 0]) + np.cos(rows[:, 0]) * middles).mean()
    found = simulate(system(vector_field=field, segments=200, output_step=0.5), rows)
    assert float(found["y"][-1]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_its_derivative_through_a_loop_that_is_differentiated_by_something_else(chain):
    def inner(k):
        def scaled(total, _):
            return total * simulate(chain, [[1.0]], {"k": k})["x4"][-1], None

        return jax.grad(lambda start: jax.lax.scan(scaled, start, length=2)[0])(1.0)

    expected = 2 * special.gammainc(5, 3.0) * 3.0**4 * np.exp(-3.0) / 24
    assert float(jax.grad(inner)(3.0)) == pytest.approx(expected, 1e-3)
