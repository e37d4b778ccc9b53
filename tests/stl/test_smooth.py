import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import osejax
from osejax import Trace, stl
from osejax.errors import InputError, Notice
from osejax.models import integrator
from osejax.stl import always, eventually, signal, until
from osejax.stl.semantics import scoring
from tests.stl.reference import brute_force, random_cases, text, trace_of

pytestmark = pytest.mark.filterwarnings("ignore::osejax.errors.Notice")

CC15 = "always[0,65] (eventually[0,30] (always[0,20] (y5 - y4 > 8)))"


def test_nested_windows_are_log_sum_exp():
    x = np.random.default_rng(0).normal(size=20)
    inner = [0.3 * logsumexp(x[now + 1 : now + 7] / 0.3) for now in range(16)]
    expected = -0.3 * logsumexp(-np.array(inner) / 0.3)
    for values in (x, jnp.asarray(x)):
        found = stl.smooth_robustness("G[0,15] F[1,6] x > 0", trace_of(x=values), 0.3)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("temperature", [1e-3, 0.5, 20])
def test_distance_from_exact_robustness_is_within_the_bound(temperature):
    for formula, trace in random_cases(1, 300):
        exact = np.clip(brute_force(formula, trace)[0], -1e30, 1e30)
        smooth = stl.smooth_robustness(text(formula), trace, temperature)
        bound = stl.smoothing_bound(text(formula), trace, temperature)
        assert abs(smooth - exact) <= bound + 1e-9, text(formula)


@pytest.mark.parametrize(
    ("formula", "ties"),
    [("x > 0", 1), ("G[0,4] x > 0", 5), ("F[0,2] F[0,3] x > 0", 12), ("G x > 0 and x < 2", 10)],
)
def test_bound_is_reached_when_all_margins_tie(formula, ties):
    trace = trace_of(x=np.ones(9))
    assert stl.smoothing_bound(formula, trace, 0.1) == pytest.approx(0.1 * np.log(ties))
    assert abs(stl.smooth_robustness(formula, trace, 0.1) - 1) == pytest.approx(0.1 * np.log(ties))


def test_scale_divides_each_margin():
    trace = trace_of(speed=[100], rpm=[4000])
    smooth = stl.smooth_robustness("speed < 120 and rpm < 4500", trace, 1e-3, [10, 1000])
    assert smooth == pytest.approx(0.5)


@pytest.mark.parametrize("time", [np.arange(7), [0, 1, 1.5, 3, 3.5, 4, 6]])
@pytest.mark.slow
def test_gradients_match_finite_differences(time):
    def smooth(point):
        x, y = point[:7], point[7:14]
        low, high, temperature, scale = point[14:]
        reaches = until(signal("x") > low, signal("y") > high, (1, 3))
        formula = always(reaches, (0, 1)) & ~eventually(signal("x") > 2, (2, 9))
        return stl.smooth_robustness(formula, trace_of(time, x=x, y=y), temperature, [1, scale, 1])

    point = np.append(np.random.default_rng(0).normal(size=14), [-0.5, 0.2, 0.4, 1.5])
    # NumPy input takes the uncompiled path, which has no derivative rules in it.
    expected = [(smooth(point + h) - smooth(point - h)) / 2e-6 for h in 1e-6 * np.eye(18)]
    assert np.abs(expected[14:]).min() > 1e-3
    for derivative in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(jax.jit(derivative(smooth))(point), expected, atol=1e-5)


def test_formula_is_a_pytree_that_grad_can_take():
    formula, trace = always(signal("x") < jnp.float32(3)), trace_of(x=[1, 2, 2])
    slope = jax.grad(lambda formula: stl.smooth_robustness(formula, trace, 0.1))(formula)
    assert jax.tree.leaves(slope) == [pytest.approx(1)]


def test_ties_share_the_gradient_at_any_temperature():
    slope = jax.grad(lambda x, t: stl.smooth_robustness("G[0,0] F[0,1] x > 0", trace_of(x=x), t))
    for temperature in (1.0, 1e-9):
        np.testing.assert_allclose(slope(jnp.full(2, 1e6), temperature), [0.5, 0.5])


@pytest.mark.parametrize(
    "formula",
    [
        "G F[1,3] x > 0",
        "G[0,5] ((x > 0) U[2,4] (x < 1))",
        "F[20,30] x > 0",
        "G[20,30] x > 0 and (true or x == 0)",
    ],
)
def test_values_and_gradients_stay_finite_in_float32(formula):
    @jax.jit
    @jax.value_and_grad
    def smooth(arguments):
        return stl.smooth_robustness(formula, trace_of(x=arguments[0]), arguments[1])

    x = jnp.array([1.0, 1.0, -1.0, 0.0, 0.5, 1.0])
    for size in (0, 1, 1e6, 1e25, 3e38):
        for temperature in (0.0, 1e-30, 1e-12, 1e-4, 1e4):
            value, (by_sample, by_temperature) = smooth((size * x, temperature))
            assert value.dtype == np.float32
            assert np.isfinite([value, by_temperature, *by_sample]).all(), (size, temperature)
            assert np.abs(by_sample).sum() <= 1.001


def test_new_temperature_scale_or_threshold_is_not_traced_again(monkeypatch):
    plans, plan_for = [], scoring.plan_for
    monkeypatch.setattr(scoring, "plan_for", lambda *a: plans.append(1) or plan_for(*a))
    trace = trace_of(once=jnp.ones(2))
    for number in (1.0, 0.25, 2, np.float32(3), jnp.float32(0.5)):
        formula = always(signal("once") > jnp.float32(number))
        smooth = stl.smooth_robustness(formula, trace, number, [float(number)])
        np.testing.assert_allclose(smooth, 1 / number - 1 - number * np.log(2), atol=1e-5)
    assert len(plans) == 1


def test_thousand_gradients_of_a_long_formula_need_little_memory():
    def total(y):
        trace = trace_of(np.arange(1001) * 0.1, y4=y[0], y5=y[1])
        return stl.smooth_robustness(CC15, trace, 0.1).sum()

    def saved(y):
        return jax.tree.leaves(jax.vjp(total, y)[1])

    arrays = jax.eval_shape(saved, jax.ShapeDtypeStruct((2, 1024, 1001), np.float32))
    assert 0 < sum(array.size * array.dtype.itemsize for array in arrays) < 300e6


@pytest.mark.parametrize("temperature", [0, -1.0, np.nan, np.inf, "hot", [1.0, 2.0]])
def test_bad_temperature_is_refused(temperature):
    with pytest.raises(InputError, match="temperature must be"):
        stl.smooth_robustness("x > 0", trace_of(x=[1]), temperature)


@pytest.mark.parametrize(
    "formula",
    [
        "always[0,40] eventually[3,25] always[0,17] (x > 0)",
        "eventually[0,59] ((x > -1) until[2,30] (x > 1))",
        "always[0,20] not ((x > -1) until[0,19] (x > 1))",
    ],
)
@pytest.mark.slow
def test_wide_windows_agree_between_scans_and_numpy_doubling(formula):
    x, direction = np.random.default_rng(0).normal(size=(2, 60))

    def smooth(x):
        return stl.smooth_robustness(formula, Trace(np.arange(60), {"x": x}), 0.3)

    with jax.enable_x64():
        value, gradient = jax.value_and_grad(smooth)(jnp.asarray(x))
        assert value == pytest.approx(smooth(x), abs=1e-12)
        slope = (smooth(x + 1e-6 * direction) - smooth(x - 1e-6 * direction)) / 2e-6
        assert gradient @ direction == pytest.approx(slope, abs=1e-7)
        on_device, on_host = (Trace(np.arange(60), {"x": v}) for v in (jnp.asarray(x), x))
        distance = stl.violation_distance(formula, on_device)
        assert distance == pytest.approx(stl.violation_distance(formula, on_host), abs=1e-12)


def test_windows_past_the_end_get_the_notice_of_the_exact_semantics():
    formula, trace = "always (eventually[1,2] (x > 0))", trace_of(x=[1.0, 2.0, 3.0, 4.0])
    with pytest.warns(Notice) as exact:
        stl.monitor(formula, trace)
    with pytest.warns(Notice) as smooth:
        jax.grad(lambda x: stl.smooth_robustness(formula, trace_of(x=x), 0.1))(jnp.ones(4))
    assert [str(each.message) for each in smooth] == [str(each.message) for each in exact]


@pytest.mark.slow
def test_a_gradient_search_gives_the_notice_once():
    with pytest.warns(Notice) as notices:
        osejax.falsify(integrator(), {"FAR": "always[0,999] (y < 1e6)"}, "gradient", budget=8)
    assert sum("cut there" in str(notice.message) for notice in notices) == 1
