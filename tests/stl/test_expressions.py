"""Functions, shifts, Boolean signals and `time`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.functions import FUNCTIONS
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.smooth import smooth_scores
from tests.stl.reference import trace_of

DEFINITIONS = {
    **{name: getattr(math, name, None) for name in FUNCTIONS},
    **{"abs": abs, "min": min, "max": max, "norm": abs, "sign": lambda x: 1},
    "mod": lambda x, y: x % y,
}


def notices(written, trace):
    return " ".join(check({"R": stl.parse(written)}, trace))


def test_each_function_has_its_usual_value_on_the_host_and_compiled():
    calls = [(f.name, (0.75, 0.5)[: max(f.arguments or [2])]) for f in FUNCTIONS.values()]
    texts = [f"{name}({', '.join('xy'[: len(values)])}) > 0" for name, values in calls]
    expected, trace = [DEFINITIONS[n](*values) for n, values in calls], trace_of(x=[0.75], y=[0.5])
    assert stl.robustness(texts, trace) == pytest.approx(expected, rel=1e-14)
    compiled = stl.robustness(texts, jax.tree.map(jnp.asarray, trace))
    assert compiled.tolist() == pytest.approx(expected, rel=1e-5)


def test_a_point_without_a_slope_leaves_the_gradient_of_the_others():
    texts = ["sqrt(x * x)", "abs(x)^0.5", "atan2(x, x * x)", "acos(1 - x / 9)", "log(x)", "x^2"]

    def total(x):
        formulas = [f"eventually ({text} > 1)" for text in texts]
        return smooth_scores(formulas, trace_of(x=x), 0.01).sum()

    slopes = 1 + 1 / 4 - 1 / 17 + 1 / math.sqrt(81 - 25) + 1 / 4 + 8
    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(total)(jnp.array([0.0, 4.0])).tolist() == pytest.approx(
            [0, slopes], 1e-4, 1e-6
        )


@pytest.mark.parametrize(
    ("written", "robustness"),
    [("floor(x) == 1", 0.5), ("g^2 == 4", 0.5), ("g^-1 == 0.5", 0), ("sqrt(2 * g) == 2", 0)],
)
def test_which_functions_give_whole_numbers(written, robustness):
    assert stl.robustness(written, trace_of(x=[1.5], g=[2], integer=["g"])) == robustness


def test_a_root_of_a_negative_number_gives_no_verdict():
    trace = trace_of(x=[1, -1])
    assert np.isnan(stl.robustness("always (sqrt(x) < 5)", trace))
    with pytest.raises(InputError, match=r"sqrt\(x\) < 5 has no value at 1 s"):
        stl.explain("always (sqrt(x) < 5)", trace)


@pytest.mark.parametrize(
    ("written", "robustness"),
    [
        ("alw_[0,2] (x[t+1] - x[t] < 2)", -1),
        ("always (x[t+1] > x)", 1),
        ("always (x - x[t-1] > 0.5)", 0.5),
        ("eventually (x[t+1] <= x)", -1),
        ("always (x[t+1] > 0 and x < 5.5)", -0.5),
        ("always[1,1] (x[t+0.25] > 0)", 1.75),
        ("always[1,1] (g[t+0.75] == 1)", 0.5),
    ],
)
def test_a_shift_invents_no_value_beyond_the_ends(written, robustness):
    x = [0, 1, 4, 5, 6]
    assert stl.robustness(written, trace_of(x=x, g=x, integer=["g"])) == robustness


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_shifts_and_time_allow_for_rounded_stamps(dtype):
    trace = Trace((np.arange(40) * 0.1).astype(dtype), {"g": np.arange(40)}, integer=["g"])
    steps = "g[t+0.3] - g == 3 and g - g[t-0.7] == 7"
    assert stl.satisfied(f"always ({steps} and (time <= 0.3 iff g <= 3))", trace)
    assert not notices(f"always[0,3] ({steps})", trace)


def test_notices_say_where_a_formula_sees_less_than_it_asks():
    trace = trace_of(x=[1, 2, 3])
    assert "is shorter than R" in notices("always (x[t+1] > 0)", trace)
    assert "is shorter than R" in notices("always (next (x > 0))", trace)
    assert "land between samples" in notices("x[t+0.5] > 0", trace)
    assert "put always around" in notices("historically (x < 2)", trace)
    assert not notices("always (rise(x[t-1] > 1) implies historically[0,9] (x > 0))", trace)


def test_a_missing_sample_is_named_where_the_shift_lands():
    with pytest.raises(InputError, match="'x' is NaN at 2 s"):
        stl.explain("x[t+2] > 0", trace_of(x=[1, 2, np.nan]))


def test_a_shift_has_the_gradient_of_what_it_reads():
    written = "always ((x[t+0.5] - x) / (time[t+0.5] - time) < 9)"
    slope = jax.grad(lambda x: stl.robustness(written, trace_of(x=x)))
    assert slope(jnp.array([0.0, 1, 5])).tolist() == [0, 1, -1]


def test_boolean_signals():
    trace = trace_of(req=[True, False, False], ack=[False, False, True], x=[0, 1, 2.5])
    assert str(stl.explain("always (req implies eventually[0,1] ack)", trace)) == (
        "Violated by 0.5: req holds at 0 s; ack fails from 0 s to 1 s."
    )
    assert stl.evaluate("req[t+0.5] and not ack and eventually[0,2] ack", trace) == (0.5, True)
    assert stl.violation_distance("req", trace) == pytest.approx(1)
    assert np.isnan(stl.robustness("always x", jax.tree.map(jnp.asarray, trace)))
    with pytest.raises(InputError, match="x is used as a condition, but is neither 0 nor 1 at 2 s"):
        stl.explain("always x", trace)


def test_time_and_pi_yield_to_signals_of_those_names():
    written = "eventually (time > pi)"
    assert stl.robustness(written, Trace([5, 7], {"x": [0, 0]})) == 7 - math.pi
    assert stl.robustness(written, Trace([5, 7], {"time": [2, 1], "pi": [0, 0]})) == 2
