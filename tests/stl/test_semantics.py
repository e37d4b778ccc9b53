import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.signals.trace import Status, Trace
from osejax.stl.semantics.scoring import plan_for
from osejax.stl.semantics.stacks import worth_stacking
from tests.stl.reference import (
    brute_force,
    pick,
    random_cases,
    random_formula,
    random_trace,
    text,
    trace_of,
    with_events,
)


def on_device(trace):
    return jax.tree.map(jnp.asarray, trace)


@pytest.mark.parametrize("seed", range(3))
def test_robustness_and_verdict_match_brute_force(seed):
    for formula, trace in random_cases(seed, 400):
        assert stl.evaluate(text(formula), trace) == brute_force(formula, trace), text(formula)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("count", [2, 14])
def test_compiled_batches_match_brute_force(count, uneven):
    rng = np.random.default_rng(count + uneven)
    formulas = [("until", (1, 4), *(random_formula(rng, 1) for _ in "pq"))]
    formulas += [("always", (0, 2), random_formula(rng, 2)) for _ in range(count - 1)]
    formulas[1] = ("always", (0, 4), ("until", (0, 2), formulas[1], random_formula(rng, 0)))
    texts, batch = list(map(text, formulas)), random_trace(rng, 12, uneven, batch=(2, 4))
    batch = with_events(rng, batch) if uneven else batch
    assert worth_stacking(plan_for(tuple(map(stl.parse, texts)), batch), (2, 4)) == (count == 14)
    robustness, satisfied = stl.evaluate(texts, on_device(batch))
    for index in np.ndindex(2, 4):
        found = zip(robustness[index].tolist(), satisfied[index].tolist(), strict=True)
        assert list(found) == [brute_force(f, batch.select(index)) for f in formulas]


@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_many_requirements_compiled_together_score_as_they_do_alone(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    requirements = stl.load_requirements(
        """
        near := eventually[1,3] (x > 1)
        A := always[0,8] (g == 1 implies near)
        B := always[0,8] (g != 0 implies eventually[1,3] (y <= -1))
        C := not (always[2,5] (g >= 0) and always[6,9] (x < 1.5) and eventually (x - y > 1))
        D := (x > -2) until[2,6] (y > x)
        E := not ((y > -2) until[0,4] (g == 2)) or eventually[30,40] (x > 0)
        F := always[0,3] (x / y < 9 or true)
        """
    )
    rng = np.random.default_rng(0)
    batch = random_trace(rng, 12, batch=(8,))
    batch["y"][:] += 0.25
    batch["x"][0, 7] = np.nan
    scale = rng.uniform(0.5, 2, len(stl.predicates(requirements)))
    assert worth_stacking(plan_for(tuple(requirements.values()), batch), (8,))

    def scores(trace):
        return (
            stl.robustness(requirements, trace),
            stl.violation_distance(requirements, trace, scale),
            stl.smooth_robustness(requirements, trace, 0.3, scale),
        )

    # Other shapes, or JAX would reuse what it traced for the CPU.
    compiled = jax.jit(jax.vmap(scores) if backend == "cpu" else scores)(on_device(batch))
    assert np.isnan(compiled[0][0]).any() and not np.isnan(compiled[0][0]).all()
    for found, expected in zip(compiled, scores(batch), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_long_traces_score_in_blocks_as_they_do_alone():
    formula = stl.parse("always[0,5000] (eventually[0,3000] (always[0,200] (x > 1)))")
    x = np.random.default_rng(0).normal(size=(5, 7, 9000)).cumsum(-1).astype("float32")
    x[1, 2, 8100] = np.nan

    def trace(x):
        return Trace(np.arange(9000.0), {"x": x})

    found = stl.robustness(formula, trace(jnp.asarray(x)))
    np.testing.assert_array_equal(found, stl.robustness(formula, trace(x)))
    slope = jax.grad(lambda x: stl.smooth_robustness(formula, trace(x), 0.5).sum())
    np.testing.assert_allclose(slope(x)[-1, -1], slope(x[-1, -1]), atol=1e-5)


def test_robustness_matches_rtamt():
    rtamt = pytest.importorskip("rtamt")
    rng = np.random.default_rng(0)

    def formula(depth):
        if depth == 0:
            left = pick(rng, ["x", "y", "abs(x)", "x - 2 * y", "sqrt(exp(x))", "pow(y, 3)"])
            return f"({left}) {pick(rng, ['<', '<=', '>', '>=', '==', '!=='])} {rng.random():.2f}"
        start = rng.integers(3)
        window = f"[{start},{start + rng.integers(6)}]"
        p, q = f"({formula(depth - 1)})", f"({formula(depth - 1)})"
        prefixes = ["not", "next", "prev", "s_next", "s_prev", "rise", "fall", "once"]
        prefixes += [op + window for op in ("always", "eventually", "historically", "once")]
        infixes = ["and", "or", "implies", "since", "until", "since" + window, "until" + window]
        infixes += ["unless" + window]
        return pick(rng, [f"{op} {p}" for op in prefixes] + [f"{p} {op} {q}" for op in infixes])

    for _ in range(120):
        x, y = rng.normal(size=(2, 25))
        specification = rtamt.StlDiscreteTimeOfflineSpecification()
        specification.declare_var("x", "float")
        specification.declare_var("y", "float")
        specification.spec = written = formula(3)
        specification.parse()
        expected = specification.evaluate({"time": list(range(25)), "x": list(x), "y": list(y)})
        found = stl.robustness([f"G[{t},{t}] ({written})" for t in (0, 9, 24)], trace_of(x=x, y=y))
        assert found == pytest.approx([expected[t][1] for t in (0, 9, 24)]), written


def test_distance_is_zero_just_where_the_formula_is_violated():
    for formula, trace in random_cases(5, 400):
        distance = stl.violation_distance(text(formula), trace)
        assert distance >= 0
        assert (distance > 0) == brute_force(formula, trace)[1], text(formula)


@pytest.mark.parametrize(
    ("formula", "scale", "distance"),
    [
        ("always (x < 10)", None, 4),
        ("eventually (x > 2)", None, (0 + 1 + 4) / 3),
        ("x < 3 or y < 200", None, 2 + 100),
        ("x < 3 or y < 200", [2, 50], 1 + 2),
        ("x < 3 and y < 200", None, 2),
        ("true", None, math.inf),
    ],
)
def test_distance_by_hand(formula, scale, distance):
    trace = trace_of(x=[1, 3, 6], y=[100, 0, 0])
    assert stl.violation_distance(formula, trace, scale) == pytest.approx(distance)


@pytest.mark.parametrize("numpy", [np, jnp])
def test_distance_counts_the_whole_steps_that_an_integer_lacks(numpy):
    trace = Trace([0], {"g": numpy.array([3.0])}, integer=["g"])
    formulas = ["not g > 3", "g <= 3", "g < 4", "not g < 2", "g != 5", "g == 3", "g > 3"]
    assert stl.violation_distance(formulas, trace) == pytest.approx([1, 1, 1, 2, 2, 1, 0])


@pytest.mark.parametrize("convert", [lambda trace: trace, on_device])
def test_scales_are_deviations_over_the_simulations_that_succeeded(convert):
    x, g = np.random.default_rng(0).normal(size=(2, 3, 9)) * 1000
    g, status = g.round(), np.array([Status.OK, Status.DIVERGED, Status.OK])
    trace = Trace(np.arange(9), {"x": x, "g": g, "c": 0 * x + 7}, integer=["g"], status=status)
    formula = "x < 1 and x > g and g == 2 and g != 2 and c > 0"
    assert " and ".join(map(str, stl.predicates(formula))) == formula
    expected = [x[::2].std(), (x - g)[::2].std(), *[abs(g - 2)[::2].std()] * 2, 1]
    np.testing.assert_allclose(stl.predicate_scales(formula, convert(trace)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "by_cut"),
    [
        ("eventually[0,9] (x > 5)", True),
        ("eventually[0,2] (x > 5)", False),
        ("always[0,9] (x < 2)", False),
        ("always (x > 2 implies eventually[0,2] (x < 0))", True),
        ("(x > 0) until[0,9] (x > 5)", True),
        ("(x < 2) until[0,9] (x > 5)", False),
        ("not always[0,9] (x > 0)", True),
        ("eventually[0,9] (x > 0)", False),
        ("always (s_next (x > 0))", True),
        ("always (next (x > 2))", False),
        ("eventually[0,2] (x[t+1] > 5)", True),
        ("eventually[0,1] (x[t+1] > 5)", False),
        ("eventually[0,2] (x[t-1] > 5)", False),
        ("always (once[1,9] (x > 0))", False),
    ],
)
def test_violation_caused_only_by_the_end_of_the_trace(formula, by_cut):
    trace = trace_of(x=[1, 2, 3])
    assert stl.violated_by_cut(formula, trace) is by_cut
    assert stl.explain(formula, trace).by_cut is by_cut


def test_exact_gradient_points_at_the_deciding_sample_even_at_zero():
    slope = jax.grad(lambda x: stl.robustness("always (x <= 3)", trace_of(x=x)))
    assert slope(jnp.array([1.0, 3.0, 2.0])).tolist() == [0, -1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: stl.robustness("sped > 0", t), "Did you mean 'speed'"),
        (lambda t: stl.robustness("speed > 0", {"speed": [1]}), "expected a Trace"),
        (lambda t: stl.robustness([], t), "no formulas"),
        (lambda t: stl.violation_distance("speed > 0", t, [1, 2]), "one entry for each"),
        (lambda t: stl.violation_distance("speed > 0", t, [0]), "above zero"),
        (lambda t: stl.robustness(stl.signal("speed") > jnp.ones(2), t), "must be a scalar"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(trace_of(speed=[1, 2]))
