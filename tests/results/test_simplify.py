import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax.stl import violated_by_cut

NOISE = np.random.default_rng(0).uniform(-0.05, 0.05, 10)
UP_AND_DOWN = "not ((eventually[0,5] (y > 3)) and (eventually[8,10] (y < 0)))"


def changes(verdict):
    return np.count_nonzero(np.diff(verdict.input, axis=0))


@pytest.fixture
def zigzag(make_verdict):
    return make_verdict(UP_AND_DOWN, np.repeat([0.7, -0.9], 5) + NOISE, first=42)


def test_only_the_change_that_is_needed_remains(tank, zigzag):
    simple = osejax.simplify(tank, zigzag)
    assert (changes(zigzag), changes(simple)) == (9, 1)
    np.testing.assert_array_equal(simple.input, simple.input.round(1))
    y = np.cumsum(simple.input)
    assert simple.robustness == pytest.approx(-min(y[:5].max() - 3, -y[7:].min()))
    assert simple.robustness < 0 and simple.falsified
    assert (simple.first_simulation, simple.simulations) == (42, zigzag.simulations)
    assert simple.to_dict()["simplifying_simulations"] > 0 == zigzag.simplifying_simulations


@pytest.mark.parametrize("budget", [1, 2, 7, 500])
def test_a_black_box_is_called_as_often_as_counted(tank, make_tank, zigzag, budget):
    calls = []
    counting = make_tank(lambda scenario: calls.append(scenario.rows) or tank.function(scenario))
    simple = osejax.simplify(counting, zigzag, budget)
    assert len(calls) == simple.simplifying_simulations <= budget
    assert len(np.unique(calls, axis=0)) == len(calls)
    assert (
        osejax.robustness(UP_AND_DOWN, osejax.replay(tank, simple.input)) == simple.robustness < 0
    )


def test_awkward_bounds_hold_and_parameters_are_rounded(make_tank, make_verdict):
    model = make_tank(inputs={"u": (0.617, 0.789)}, search={"gain": (0.93, 2.47)})
    verdict = make_verdict("always (y < 13)", 0.7 + NOISE, model=model, parameters={"gain": 2.1234})
    simple = osejax.simplify(model, verdict)
    assert set(simple.input.ravel()) == {0.7} and simple.parameters == {"gain": 2.0}


def test_it_stops_short_of_the_boundary(tank, make_verdict):
    # At u = 0.5 the requirement is still violated, but with a robustness of 0.
    verdict = make_verdict("not (eventually[10,10] ((y >= 5) and (y < 5.4)))", 0.5234)
    assert set(osejax.simplify(tank, verdict).input.ravel()) == {0.52}


def test_it_does_not_end_at_a_violation_that_only_the_cut_causes(tank, make_verdict):
    formula = "always ((y > 4.2) implies (eventually[0,3] (y < 0)))"
    verdict = make_verdict(formula, np.append(0.85 + NOISE[:7], [0, 0, 0]))
    flat = np.full((10, 1), verdict.input.mean())  # the first merge that is tried
    assert violated_by_cut(formula, osejax.replay(tank, flat)) and not verdict.by_cut
    simple = osejax.simplify(tank, verdict)
    assert changes(simple) == 0
    assert not simple.by_cut and not violated_by_cut(formula, osejax.replay(tank, simple.input))


def test_a_failed_simulation_is_no_counterexample(tank, make_tank, make_verdict):
    def fragile(scenario):
        assert np.ptp(scenario.rows) > 0
        return tank.function(scenario)

    simple = osejax.simplify(make_tank(fragile), make_verdict("always (y < 5)", 0.8 + NOISE))
    assert changes(simple) == 1 and simple.trace.status == osejax.Status.OK


def test_a_jax_model_compiles_once_and_does_not_end_marginal(make_verdict, compilations):
    def field(t, x, u, p):
        # In float32 only, there is a large error at u = 1.
        return {"y": u["u"] - jnp.where(u["u"] == 1, 0.9, 0) * (u["u"].dtype == jnp.float32)}

    settings = {"inputs": {"u": (-1, 1)}, "outputs": ["y"], "horizon": 10, "output_step": 1}
    model = osejax.System(state={"y": 0.0}, vector_field=field, solver=diffrax.Euler(), **settings)
    verdict = make_verdict("always (y < 8.2)", 0.9 + NOISE, model=model)
    compilations.clear()
    simple = osejax.simplify(model, verdict)
    # The search's precision, and one finer replay.
    assert compilations.count({"fun_name": "jit(run)"}) in (1, 2)
    assert set(simple.input.ravel()) == {0.9} and not simple.marginal


def test_bad_arguments_are_refused(tank, zigzag, make_verdict, make_run):
    for arguments, message in [
        ((tank, make_verdict("always (y < 5)", 0)), "not falsified"),
        ((tank, make_run(zigzag)), "one verdict"),
        ((tank, zigzag, 0), "budget"),
        ((tank.replace(segments=5), zigzag), "other inputs"),
        ((tank.replace(parameters={"gain": 0.1}), zigzag), "does not violate"),
    ]:
        with pytest.raises(osejax.InputError, match=message):
            osejax.simplify(*arguments)
