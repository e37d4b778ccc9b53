"""The learnt model, and the methods that search it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import osejax
from osejax import Choice, Input, search
from osejax.models import integrator
from osejax.search import Batch, Problem
from osejax.search.methods.auto.learnt.examples import CAPACITY, Examples
from osejax.search.methods.auto.learnt.grid import Grid
from osejax.search.methods.auto.learnt.prediction import predictor
from tests.search.toys import Static, first_violations

TIME = np.arange(201) / 10
GATES = "not (always[7,8] (abs(y - 1) < 0.15) and always[17,18] (abs(y + 1) < 0.15))"


def spring(scenario):
    return {"y": signal.lsim(([1], [1, 1, 1]), scenario.inputs["u"](TIME), TIME, interp=False)[1]}


SPRING = osejax.BlackBox(
    spring, inputs={"u": (-2, 2)}, outputs=["y"], horizon=20, output_step=0.1, workers=0
)


def problem_of(model, *texts):
    aims = jnp.arange(len(texts))
    return Problem(model, tuple(map(osejax.parse, texts)), aims, aims < 0)


def batch_of(problem, points):
    traces = osejax.simulate(problem.model, problem.space.decode(points)[0])
    robustness = osejax.robustness(problem.formulas, traces)
    return jax.tree.map(jnp.asarray, Batch(points, traces, robustness, robustness < 0))


def test_four_traces_of_a_linear_system_predict_others():
    problem = problem_of(SPRING, GATES)
    known, new = (batch_of(problem, p) for p in np.random.default_rng(0).random((2, 4, 10)))

    @jax.jit
    def predicted(points):
        examples = Examples.empty(problem).with_batch(problem, known)
        return predictor(jax.random.key(0), problem, examples)(points)["y"]

    np.testing.assert_allclose(predicted(known.points), known.traces["y"], atol=1e-3)
    errors = predicted(new.points) - new.traces["y"]
    assert np.sqrt(np.mean(errors**2)) < 0.15 * np.std(new.traces["y"])


def test_the_examples_are_the_newest_and_the_best_of_the_successes():
    model = Static(lambda rows, p: {"y": jnp.log(rows[0, 0])}, inputs={"u": (-1, 1)}, segments=1)
    problem, points = problem_of(model, "y > -9"), np.random.default_rng(0).random((300, 1))
    examples = Examples.empty(problem)
    add = jax.jit(lambda examples, batch: examples.with_batch(problem, batch))
    for part in np.split(points, 10):
        examples = add(examples, batch_of(problem, part))
    succeeded, kept = points[points > 0.5].astype(np.float32), np.asarray(examples.points[:, 0])
    assert len(np.unique(kept)) == CAPACITY
    np.testing.assert_array_equal(kept[:20], succeeded[::-1][:20])
    assert set(np.sort(succeeded)[:20]) <= set(kept) <= set(succeeded)


@pytest.mark.parametrize(
    ("formula", "stride"),
    [
        ("always (y < 1)", 4),
        ("always (eventually[1,1.025] (y < 1))", 2),
        ("always (next y < 1)", 1),
    ],
)
def test_no_window_falls_between_the_kept_samples(formula, stride):
    model = integrator().replace(output_step=0.01)
    assert Grid.of(problem_of(model, formula)).stride == stride


@pytest.mark.slow
def test_a_black_box_needs_few_simulations_unless_auto_is_told_not_to_learn():
    def needed(method):
        result = osejax.falsify(SPRING, {"R": GATES}, method, budget=150, runs=3)
        return first_violations(result, "R"), result.runs[0].counters

    for method in ("surrogate", "auto"):
        first, counters = needed(method)
        assert first.max() <= 16
        assert counters["learnt"] > 0
    first, counters = needed(search.Auto(surrogate=False))
    assert np.median(first) > 64
    assert "learnt" not in counters


@pytest.mark.slow
def test_proposals_that_never_pay_end():
    model = Static(lambda rows, p: {"y": 5 + 0 * rows.sum()})
    early, late = (
        osejax.falsify(model, "y > 0", "surrogate", budget=budget).runs[0].counters["learnt"]
        for budget in (210, 1000)
    )
    assert 40 < early == late < 100


@pytest.mark.slow
def test_shaped_inputs_parameters_and_an_assumption_in_batches():
    model = osejax.System(
        inputs={
            "u": Input((-10, 10), segments=8, rate=1.0),
            "boost": Input(Choice([0, 1]), segments=3, dwell=2.0),
        },
        outputs=["y"],
        horizon=20,
        state={"y": 0.0},
        parameters={"gain": 1.0},
        search={"gain": (0.5, 2), "y": (-1, 1)},
        vector_field=lambda t, x, u, p: {"y": p["gain"] * u["u"] + u["boost"] - x["y"]},
    )
    named = {
        "gates": "not (always[7,8] (abs(y - 3) < 0.3) and always[17,18] (abs(y + 3) < 0.3))",
        "echo": "not (always[12,14] (abs(y - 6) < 0.2 and u < 4))",
    }
    method, assumption = search.Surrogate(batch_size=2), "always (y < 8)"
    result = osejax.falsify(model, named, method, budget=100, runs=3, assume=assumption)
    for name in named:
        assert np.isfinite(first_violations(result, name)).all()


@pytest.mark.slow
def test_a_stored_run_that_learns_resumes_as_if_unbroken(tmp_path):
    def inputs(budget, out=None):
        return osejax.falsify(SPRING, "always (y < 9)", budget=budget, out=out).library.inputs

    inputs(10, tmp_path / "run")
    with pytest.warns(osejax.Notice, match="Resuming"):
        np.testing.assert_array_equal(inputs(30, tmp_path / "run"), inputs(30))


@pytest.mark.slow
def test_many_outputs_inputs_and_parameters_in_float64(float64):
    model = osejax.System(
        inputs={"u": (-np.ones(30), np.ones(30))},
        outputs=["x"],
        horizon=4,
        output_step=0.5,
        segments=2,
        state={"x": np.zeros(30)},
        search={"x": (-np.ones(30), np.ones(30))},
        vector_field=lambda t, x, u, p: {"x": u["u"]},
    )
    result = osejax.falsify(model, "always (norm(x) < 24)", "surrogate", budget=40)
    assert result.runs[0].counters["learnt"] > 0
    assert result.falsified
