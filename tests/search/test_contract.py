"""What every method promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import Status
from osejax.search import METHODS, Batch, Library, Problem
from tests.search.toys import Static

QUICK = ("auto", "ose", "uniform", "cmaes")
pytestmark = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in METHODS]
)
BUDGET = 211  # a prime, so no batch size divides it


def landscape(rows, p):
    y = p["floor"] + p["slope"] * (rows**2).sum()
    return {"y": jnp.where(rows[0, 0] > p["cliff"], jnp.nan, y)}


MODEL = Static(landscape, parameters={"floor": 1.0, "slope": 1.0, "cliff": 9.0})


def search(name, key=3, budget=BUDGET, start=None, **parameters):
    model = MODEL.replace(parameters=parameters)
    return osejax.falsify(
        model, {"R": "always (y > 0)"}, name, key=key, budget=budget, capacity=512, start=start
    )


plain = functools.cache(search)


def test_inputs_lie_within_bounds_and_the_budget_is_exact(name):
    result = plain(name)
    inputs = result.library.inputs
    assert result.simulations == len(inputs) == BUDGET
    assert -2 <= inputs.min() < inputs.max() <= 3
    assert not result["R"].falsified
    assert result["R"].robustness == pytest.approx(1 + (inputs**2).sum((1, 2)).min(), rel=1e-5)


def test_the_seed_decides_the_run(name):
    assert search(name).to_dict() == plain(name).to_dict()
    np.testing.assert_array_equal(search(name).library.inputs, plain(name).library.inputs)
    assert not np.array_equal(search(name, key=4).library.inputs, plain(name).library.inputs)


def test_a_larger_budget_continues_the_same_run(name):
    longer = search(name, budget=300).library.inputs
    np.testing.assert_array_equal(longer[:BUDGET], plain(name).library.inputs)


def test_a_new_seed_budget_or_parameter_compiles_nothing(name, compilations):
    plain(name)
    compilations.clear()
    search(name, key=99, budget=77, floor=2.5)
    assert not compilations


@pytest.mark.slow
def test_its_steps_can_be_driven_by_hand_under_jit_and_vmap(name):
    method, formulas = METHODS[name]().for_model(MODEL), (osejax.parse("always (y > 0)"),)
    problem = Problem(MODEL, formulas, jnp.arange(1), jnp.zeros(1, bool))

    def one_round(carry, key):
        state, library = carry
        points, state = method.ask(problem, state, library, key)
        traces = osejax.simulate(MODEL, MODEL.space.decode(points)[0])
        robustness = osejax.robustness(formulas, traces)
        batch = Batch(points, traces, robustness, robustness < 0, gradient=points - 0.4)
        return (method.tell(problem, state, batch), library.add(points, traces)), points

    def run(key):
        library = Library.empty(MODEL, 256)
        start = method.init(problem, library, key), library
        return jax.lax.scan(one_round, start, jax.random.split(key, 3))[1]

    keys = jax.random.split(jax.random.key(0), 2)
    together = jax.jit(jax.vmap(run))(keys)
    assert 0 <= together.min() < together.max() <= 1
    assert not np.array_equal(*together)
    np.testing.assert_allclose(together[1], jax.jit(run)(keys[1]), atol=1e-4)


def test_a_plateau_of_ties_does_not_stop_it(name):
    result = search(name, slope=0.0)
    assert result.simulations == BUDGET
    assert len(np.unique(result.library.inputs[-100:], axis=0)) > 50


def test_failed_simulations_are_counted_and_never_win(name):
    result = search(name, cliff=0.0)
    library = result.library
    failing = library.inputs[:, 0, 0] > 0
    assert result.simulations == BUDGET
    assert result.runs[0].failed == failing.sum() > 0
    np.testing.assert_array_equal(library.traces.status != Status.OK, failing)
    assert result["R"].input[0, 0] <= 0
    assert np.isfinite([library.lower, library.upper]).all()


def test_it_goes_on_when_every_simulation_fails(name):
    result = search(name, cliff=-9.0, floor=-100.0)
    assert result.runs[0].failed == BUDGET
    assert not result.falsified
    assert result["R"].input is None


def test_a_violation_is_reported_at_its_first_simulation(name):
    result = search(name, floor=12.0, slope=-1.0)
    violating = (result.library.inputs**2).sum((1, 2)) >= 12
    assert result["R"].first_simulation == violating.argmax() + 1
    assert (result["R"].input ** 2).sum() >= 12


@pytest.mark.slow
def test_it_starts_from_an_earlier_library(name):
    earlier = plain("cmaes")
    result = search(name, budget=20, start=earlier)
    assert result.simulations == 20
    assert len(result.library) == BUDGET + 20
    assert result["R"].robustness <= earlier["R"].robustness
