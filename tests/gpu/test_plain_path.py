"""The loops that a GPU gets give the CPU's answers, which other tests hold to SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import Guard, Sampled, Status
from osejax.backend import on_cpu
from tests.gpu.cases import CASES, assert_same
from tests.systems.toys import system

pytestmark = pytest.mark.slow


@pytest.fixture
def on_both(as_on):
    def run(function, *arguments):
        for platform in ("gpu", "cpu"):
            with as_on(platform), jax.enable_x64():
                yield jax.jit(lambda *given: function(*given))(*arguments)

    return lambda *given: list(run(*given))


@pytest.mark.parametrize("name", CASES)
def test_traces_are_the_same(name, on_both):
    model, rows, parameters = CASES[name]()
    found, expected = on_both(jax.vmap(model.run), rows, parameters)
    assert_same(found, expected)
    if name == "failures":
        assert set(found.status.tolist()) == {Status.OK, Status.DIVERGED, Status.TOO_MANY_EVENTS}


@pytest.mark.parametrize("name", ["uneven ticks", "balls"])
def test_gradients_are_the_same(name, on_both):
    model, rows, _ = CASES[name]()

    def total(rows):  # mapped first and differentiated later, as in `simulate`
        return jax.jit(jax.vmap(lambda rows: model.run(rows, {})))(rows).values[0][:, -3:].sum()

    found, expected = on_both(jax.grad(total), rows)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, 1e-8, 1e-8)


def test_a_tick_that_is_not_due_does_not_reach_the_gradient(on_both):
    def update(t, x, u, p):  # undefined before its first tick
        return {"y": p["k"] * jnp.sqrt(t - 0.25) * u["u"]}

    model = system(vector_field=None, parameters={"k": 2.0}, sampled=Sampled(0.5, update))
    last = jax.grad(lambda k: model.run(np.ones((1, 1)), {"k": k})["y"][-1])
    assert np.array(on_both(last, 2.0)) == pytest.approx(0.75**0.5)


@pytest.mark.parametrize("has_guard", [False, True])
def test_a_callback_runs_only_when_its_tick_is_due(has_guard, as_on):
    seen, wall = [], Guard(lambda t, x, u, p: x["y"] - 0.3, lambda t, x, u, p: {"y": 0.0})

    def update(t, x, u, p):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return {}

    with as_on("gpu"):
        model = system(sampled=Sampled(0.5, update), guards=[wall] * has_guard)
        jax.block_until_ready(jax.vmap(model.run)(np.ones((2, 1, 1)), {}))
    jax.effects_barrier()
    assert sorted(seen) == [0.5, 1.0]


@pytest.mark.parametrize("needs_gpu", [False, True])
def test_replays_run_on_the_host_if_they_can(needs_gpu, as_on):
    def field(t, x, u, p):
        if needs_gpu and on_cpu():
            raise NotImplementedError("no rule for this platform")
        return {"y": u["u"] * (2 if on_cpu() else 1)}

    with as_on("gpu"):
        trace = osejax.replay(system(vector_field=field), [[1 / 3]])
    assert trace["y"][-1] == pytest.approx((1 if needs_gpu else 2) / 3, 1e-12)
