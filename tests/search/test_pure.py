"""The search as a JAX function."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import InputError
from osejax.search import METHODS, OSE, HostMethod, Uniform, run
from osejax.stl import always, signal
from tests.search.toys import Static

slow = pytest.mark.slow
EACH_METHOD = [pytest.param(name, marks=[slow] * (name != "ose")) for name in METHODS]
# y(4) = y(0) + k * sum(u), so the highest y is y(0) + 4 |k|, where u stays at a bound.
TANK = osejax.System(
    inputs={"u": (-1, 1)},
    outputs=["y"],
    horizon=4,
    output_step=1,
    segments=4,
    state={"y": 0.0},
    parameters={"k": 1.0},
    vector_field=lambda t, x, u, p: {"y": p["k"] * u["u"]},
    solver=diffrax.Euler(),
)
SPECS = {"easy": "always (y < 2.5)", "true": "always (y < 5)"}
KEYS = jax.random.split(jax.random.key(1), 3)


@pytest.mark.parametrize("method", EACH_METHOD)
def test_run_proposes_the_points_of_falsify(method):
    key = jax.random.wrap_key_data(np.array([2**31 + 5, 7], np.uint32))  # with its top bit set
    budget = 23 if method == "surrogate" else 211  # each of its proposals is a search
    result = osejax.falsify(TANK, SPECS, method, key=key, budget=budget)
    outcomes = jax.jit(jax.vmap(lambda key: run(TANK, SPECS, method, key, budget=budget)))(
        jnp.stack([KEYS[0], key])
    )
    outcome = outcomes.select(1)
    np.testing.assert_allclose(outcome.library.inputs, result.library.inputs, atol=1e-4)
    assert outcome.simulations == result.simulations
    assert outcome.violated.tolist() == [verdict.falsified for verdict in result]
    assert outcome.first_simulation.tolist() == [v.first_simulation or 0 for v in result]
    assert not np.array_equal(*outcomes.library.points)
    confirmed = osejax.confirm(TANK, SPECS, outcome)
    assert confirmed.runs[0].seed == result.runs[0].seed
    assert confirmed.runs[0].counters == result.runs[0].counters
    for mine, theirs in zip(confirmed, result, strict=True):
        assert (mine.falsified, mine.simulations) == (theirs.falsified, theirs.simulations)
        assert mine.first_simulation == theirs.first_simulation
        assert mine.robustness == pytest.approx(theirs.robustness, abs=1e-3)


@functools.cache
def eager():
    return run(TANK, SPECS, "uniform", 3, budget=100, parameters={"k": 1.1})


def test_the_outcome_agrees_with_its_library():
    outcome = eager()
    highest = np.maximum(1.1 * outcome.library.inputs[..., 0].cumsum(1).max(1), 0)
    scores = np.array([[2.5], [5]]) - highest
    np.testing.assert_allclose(outcome.history, np.minimum.accumulate(scores, 1), atol=1e-5)
    np.testing.assert_allclose(outcome.robustness, scores.min(1), atol=1e-5)
    np.testing.assert_allclose(outcome.inputs[0], outcome.library.inputs[highest.argmax()], 1e-5)
    assert outcome.first_simulation.tolist() == [(scores[0] < 0).argmax() + 1, 0]
    assert outcome.times.tolist() == [0, 1, 2, 3]


def test_confirm_replays_with_the_fixed_parameters():
    verdict = (result := osejax.confirm(TANK, SPECS, eager()))["easy"]
    assert result.settings["parameters"] == {"k": 1.1}
    assert verdict.robustness == pytest.approx(2.5 - 1.1 * verdict.input.cumsum().max(), abs=1e-12)
    np.testing.assert_array_equal(
        verdict.history.robustness, eager().history[0, verdict.history.simulations - 1]
    )


@pytest.mark.parametrize("search", [run, osejax.falsify], ids=["run", "falsify"])
def test_new_thresholds_bounds_and_parameters_compile_nothing(search, compilations):
    def least(threshold, bound, k, key):
        model = TANK.replace(inputs={"u": (0, bound)}, parameters={"k": k})
        found = search(
            model, f"always (y < {threshold})", "nonuniform", key=key, budget=300, worst=True
        )
        return next(iter(found)).robustness if search is osejax.falsify else found.robustness[0]

    assert least(3, 1, 1.0, 0) == pytest.approx(3 - 4)
    compilations.clear()
    value = least(7.5, 2.5, 2.0, 1)
    assert not compilations
    assert value == pytest.approx(7.5 - 20)


@slow
def test_a_method_of_ones_own_sees_the_real_bounds():
    class Constant(Uniform):
        def ask(self, problem, state, library, key):
            point = problem.space.encode(np.full(problem.space.shape, 0.5))
            return jnp.tile(point, (self.batch_size, 1)), state

    for bound in (1, 4):
        outcome = run(TANK.replace(inputs={"u": (0, bound)}), "y < 9", Constant(), budget=1)
        np.testing.assert_allclose(outcome.inputs, 0.5)


@slow
def test_vmap_over_thresholds_parameters_and_settings_within_scan():
    def least(threshold, k, scale):
        spec = [always(signal("y") < threshold), always(signal("y") > -threshold)]
        found = run(TANK, spec, OSE(scale=scale), 0, budget=600, parameters={"k": k}, worst=True)
        return found.robustness

    def step(start, _):
        thresholds = start + jnp.arange(2.0)
        return start + 10, jax.vmap(least)(thresholds, jnp.array([1.0, 2.0]), jnp.array([0.3, 1.0]))

    _, found = jax.lax.scan(step, 1.0, length=2)
    np.testing.assert_allclose(found, np.array([[-3, -6], [7, 4]])[..., None] + [0, 0], atol=1e-5)


@slow
def test_networks_are_mapped_carried_and_never_recompiled(compilations):
    model = Static(lambda rows, p: {"y": p["net"](rows[:1, 0])[0]}, parameters={"net": net(0)})

    def search(network):
        return run(model, "y < -9", "uniform", budget=64, parameters={"net": network})

    outcomes = jax.jit(lambda: eqx.filter_vmap(lambda seed: search(net(seed)))(jnp.arange(2)))()
    for seed in (0, 1):
        verdict = osejax.confirm(model, "y < -9", outcomes.select(seed))["y < -9"]
        assert verdict.trace["y"][0] == pytest.approx(
            float(net(seed)(verdict.input[0])[0]), abs=1e-5
        )
    with pytest.raises(InputError, match="different parameters"):
        osejax.confirm(model, "y < -9", outcomes)
    search(net(2))
    other = net(3)
    compilations.clear()
    search(other)
    assert not compilations


def net(seed):
    return eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(seed))


@slow
def test_outcomes_of_several_keys_become_runs():
    outcomes = jax.vmap(lambda seed: run(TANK, SPECS, "de", seed, budget=120))(jnp.arange(5, 7))
    result = osejax.confirm(TANK, SPECS, outcomes)
    expected = osejax.falsify(TANK, SPECS, "de", key=5, runs=2, budget=120)
    assert result.to_dict() == expected.to_dict()


@slow
def test_confirm_rejects_what_only_float32_sees():
    model = Static(lambda rows, p: {"y": (rows[0, 0] * 0 + p["big"] + 1) - p["big"]},
                   parameters={"big": 1e9})  # fmt: skip
    outcome = run(model, {"R": "y > 0.5"}, "uniform", budget=64)
    result = osejax.confirm(model, {"R": "y > 0.5"}, outcome)
    assert outcome.violated.all() and not result.falsified
    assert any("violations of R that the replays reject" in n for n in result.notices)


@slow
def test_a_number_keeps_its_precision_through_jit():
    model = Static(lambda rows, p: {"y": p["k"]}, parameters={"k": 0.0})
    outcome = jax.jit(lambda: run(model, "y <= 0.1", "uniform", budget=4, parameters={"k": 0.1}))()
    assert not osejax.confirm(model, "y <= 0.1", outcome).falsified


@slow
def test_a_whole_number_scores_a_half():
    model = Static(lambda rows, p: {"y": 2 + 0 * rows[0, 0]}, integer_outputs=["y"])
    assert run(model, ["y == 2", "y == 3"], "uniform", budget=4).robustness.tolist() == [0.5, -0.5]


@pytest.mark.parametrize("method", ["cmaes", pytest.param("gradient", marks=slow)])
def test_the_gradient_of_the_worst_case_holds_its_input_fixed(method):
    def margin(k, threshold):
        spec = always(signal("y") < threshold)
        return osejax.worst_case(
            TANK, spec, KEYS[0], parameters={"k": k}, method=method, budget=300
        )

    value, (by_k, by_threshold) = jax.jit(jax.value_and_grad(margin, (0, 1)))(1.5, 1.0)
    assert value == pytest.approx(1 + 1.5 * float(by_k), abs=1e-5)  # y is proportional to k
    assert by_threshold == 1
    assert by_k == pytest.approx(-4, abs=0.05)


@slow
def test_gradients_against_finite_differences_and_a_smooth_closed_form():
    def model_with(a):  # which its rule closes over
        rule = lambda t, x, u, p: {"y": u["u"] - a * x["y"]}  # noqa: E731
        settings = {"inputs": {"u": (-1, 1)}, "horizon": 2, "segments": 2, "output_step": 0.25}
        return osejax.System(outputs=["y"], state={"y": 0.0}, vector_field=rule, **settings)

    def margin(a, temperature=None):
        options = {"method": "nonuniform", "budget": 50, "temperature": temperature}
        return osejax.worst_case(model_with(a), "always (y < 1)", **options)

    def closed_form(a, temperature):
        margins = 1 - (1 - jnp.exp(-a * jnp.linspace(0, 2, 9))) / a
        return -temperature * jax.nn.logsumexp(-margins / temperature)

    exact = jax.jit(margin)
    assert jax.grad(margin)(0.7) == pytest.approx(float(exact(0.71) - exact(0.69)) / 0.02, rel=2e-3)
    np.testing.assert_allclose(
        jax.value_and_grad(margin)(0.7, 0.3), jax.value_and_grad(closed_form)(0.7, 0.3), 1e-4
    )


@slow
def test_the_worst_case_is_nan_if_every_simulation_fails():
    model = Static(lambda rows, p: {"y": jnp.where(rows[0, 0] > -9, jnp.nan, p["k"])},
                   parameters={"k": 1.0})  # fmt: skip

    def margin(k):
        return osejax.worst_case(model, "y > 0", parameters={"k": k}, method="uniform", budget=9)

    assert np.isnan(jax.value_and_grad(margin)(1.0)).all()


@slow
@pytest.mark.parametrize("method", ["ose", "auto", "gradient"])
def test_explore_fills_a_library_under_vmap(method):
    libraries = jax.vmap(lambda key: osejax.explore(TANK, key, budget=70, method=method))(KEYS)
    library = jax.tree.map(lambda leaf: leaf[2], libraries)
    assert len(library) == 70
    np.testing.assert_allclose(
        library.traces["y"][:, 1:], library.inputs[..., 0].cumsum(1), 0, 1e-5
    )


@slow
def test_explore_is_ose_and_can_start_a_search():
    library = osejax.explore(TANK, 4, budget=150)
    expected = osejax.falsify(TANK, "always (y < 9)", "ose", key=4, budget=150).library
    np.testing.assert_array_equal(library.inputs, expected.inputs)
    assert osejax.falsify(TANK, "always (y < 3)", "ose", start=library, budget=1).falsified


class Outside(HostMethod):
    def ask(self, problem, state, library, rng):
        return rng.random((1, problem.space.size)), state


BOX = osejax.BlackBox(lambda s: {"y": s.time}, inputs={"u": (0, 1)}, outputs=["y"], horizon=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(BOX, "y < 1"), "is a black box"),
        (lambda: osejax.worst_case(BOX, "y < 1"), "is a black box"),
        (lambda: osejax.explore(BOX), "is a black box"),
        (lambda: run(TANK, "y < 1", Outside()), "runs on the host"),
        (lambda: jax.jit(lambda n: run(TANK, "y < 1", budget=n))(5), "budget sets the shapes"),
        (lambda: run(TANK, "y < 1", key=KEYS), "one JAX key"),
        (lambda: run(TANK, "y < 1", parameters={"kk": 1}), "Did you mean 'k'"),
        (lambda: run(TANK.replace(search={"k": (0, 1)}), "y < 1", parameters={"k": 1}), "searched"),
        (lambda: jax.jit(lambda k: osejax.falsify(TANK, "y < 1", key=k))(5), r"search\.run"),
        (lambda: jax.jit(lambda b: TANK.replace(inputs={"u": (0, b)}))(1.0), "cannot be traced"),
        (lambda: osejax.confirm(TANK, "y < 1", None), "what search.run returns"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(call, message, compilations):
    jnp.zeros(()), jax.lax.stop_gradient(jnp.zeros(())), jax.random.key_data(KEYS)
    compilations.clear()
    with pytest.raises(InputError, match=message):
        call()
    assert not compilations


def test_confirm_refuses_another_model_or_other_requirements():
    with pytest.raises(InputError, match="other inputs, bounds"):
        osejax.confirm(TANK.replace(inputs={"u": (0, 1)}), SPECS, eager())
    with pytest.raises(InputError, match=r"not the requirements .*: always \(y < 2.5\); always"):
        osejax.confirm(TANK, SPECS | {"easy": "always (y < 2.6)"}, eager())


def test_confirm_matches_requirements_in_any_order():
    result = osejax.confirm(TANK, dict(reversed(SPECS.items())), eager())
    assert result.to_dict() == osejax.confirm(TANK, SPECS, eager()).to_dict()


def test_a_verdict_tells_of_the_parameters_that_its_search_fixed():
    verdict = osejax.confirm(TANK, SPECS, eager())["easy"]
    with pytest.warns(osejax.Notice, match="other values for k"):
        osejax.replay(TANK, verdict)
    same = osejax.replay(TANK.replace(parameters={"k": 1.1}), verdict)
    np.testing.assert_array_equal(same["y"], verdict.trace["y"])


@slow
def test_the_outcome_keeps_the_values_that_were_searched():
    model = Static(
        lambda rows, p: {"y": p["v"].sum() * p["k"]}, parameters={"v": np.zeros(2), "k": 1}
    )

    def search(k, threshold):
        spec = always(signal("y") < threshold)
        return run(
            model.replace(parameters={"k": k}), spec, "uniform", budget=4, parameters={"v": v}
        )

    v = np.ones(2)
    outcomes = jax.vmap(search, (None, 0))(jnp.array(3.0), jnp.array([0.9, 9.0]))
    v *= 0
    (verdict,) = osejax.confirm(model, "always (y < 0.9)", outcomes.select(0))
    assert verdict.robustness == 0.9 - 6
    with pytest.raises(InputError, match="different parameters, thresholds"):
        osejax.confirm(model, "always (y < 0.9)", outcomes)


@slow
@pytest.mark.parametrize("method", ["uniform", "de"])
def test_confirm_looks_past_a_first_and_a_worst_violation_that_are_artefacts(method):
    def output(rows, p):  # above u = -1, only float32 gives a violation
        artefact = 18 * ((p["big"] + 1) - p["big"]) - 9
        return {"y": jnp.where(rows[0, 0] > -1, artefact, rows[0, 0] + 1.5)}

    model, specs = Static(output, parameters={"big": 1e9}), ["y > -20", "y > 0"]
    outcomes = jax.vmap(lambda key: run(model, specs, method, key, budget=50, worst=True))(KEYS)
    runs = osejax.confirm(model, specs, outcomes).runs
    true = [np.flatnonzero(each.library.inputs[:50, 0, 0] <= -1.5) + 1 for each in runs]
    first = [next(iter(numbers), None) for numbers in true]
    assert any(
        n and n > seen for n, seen in zip(first, outcomes.first_simulation[:, 1], strict=True)
    )
    assert [each["y > 0"].first_simulation for each in runs] == first


@slow
def test_an_undefined_requirement_leaves_the_other_gradients_alone():
    def margins(k):
        specs = ["always (y < 2)", "always ((y * 0) / (y * 0) < 1)"]
        return osejax.worst_case(TANK, specs, parameters={"k": k}, method="nonuniform", budget=99)

    assert np.isnan(margins(1.0)[1])
    assert jax.grad(lambda k: margins(k)[0])(1.0) == -4


@slow
def test_a_simulation_that_ends_early_counts_if_it_settles_the_requirement():
    def short(scenario):
        return {"time": scenario.time[:51], "y": scenario.inputs["u"](scenario.time[:51])}

    model = osejax.from_function(short, inputs={"u": (0, 1)}, outputs=["y"], horizon=10)
    outcome = run(model, ["always[0,2] (y < 3)", "always (y < 3)"], "nonuniform", budget=30)
    assert outcome.robustness.tolist() == [2, np.inf]


def test_host_calls_with_plain_arguments_work_within_grad():
    def loss(scale):
        verdict = osejax.falsify(TANK, SPECS, "ose", budget=211)["easy"]
        return scale * (osejax.replay(TANK, verdict)["y"].max() + verdict.robustness)

    assert jax.grad(loss)(1.0) == 2.5
