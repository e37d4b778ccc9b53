"""Requirements and traces that other tools get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError, Notice
from tests.stl.reference import trace_of

TENTHS = np.arange(6) * 0.1
DIP = np.where(np.arange(20) == 12, -1, 1)
ROWS = [
    (
        "always[0,2] (g == 2 implies v >= 0)",
        trace_of(g=[2, 2, 2], v=[5, -7, 5], integer=["g"]),
        -0.5,
        False,
    ),
    ("x >= 2", trace_of(x=[2]), 0, True),
    ("x > 2", trace_of(x=[2]), 0, False),
    ("x != 2", trace_of(x=[5]), 3, True),
    ("(x < 1) until[0,3] (x >= 1)", trace_of(x=[0, 0, 3, 3]), 1, True),
    ("eventually[0,9] (x > 0)", trace_of(x=[-1, 2, -1]), 2, True),
    ("eventually[0,2] (x > 0)", trace_of([0, 2, 4], x=[-1, 4, 9]), 4, True),
    ("eventually[0,0.3] (x > 0)", trace_of(TENTHS, x=range(6)), 3, True),
    ("eventually[0,0.3] (x > 0)", trace_of(TENTHS.astype(np.float32), x=range(6)), 3, True),
    ("eventually[0,0.3] (x > 0)", trace_of(TENTHS + 1.7e9, x=range(6)), 3, True),
    ("eventually[0.01,0.1] (x > 0)", trace_of(TENTHS[:4], x=[5, 1, 9, 9]), 1, True),
    ("always[0,0.3] (x > 0)", trace_of(np.arange(20) * 0.025, x=DIP), -1, False),
    ("always[0,2] (x > 0)", trace_of([0, 1, 10, 11], x=[1, 1, -1, 1]), 1, True),
    ("3 - x > 0", trace_of(x=[1]), 2, True),
]


@pytest.mark.parametrize(("formula", "trace", "robustness", "satisfied"), ROWS)
def test_answer_in_numpy_and_compiled(formula, trace, robustness, satisfied):
    assert stl.evaluate(formula, trace) == (robustness, satisfied)
    assert stl.evaluate(formula, jax.tree.map(jnp.asarray, trace)) == (robustness, satisfied)


def test_work_of_until_grows_with_the_logarithm_of_its_window():
    def size(samples):
        formula = stl.parse(f"(x > 0) until[0,{(samples - 1) / 10}] (y > 0)")
        time, x = np.arange(samples) * 0.1, jnp.zeros(samples)
        judge = jax.jit(lambda x, y: stl.robustness(formula, trace_of(time, x=x, y=y)))
        lowered = judge.lower(x, x)
        return len(lowered.as_text().splitlines()), lowered.cost_analysis()["flops"]

    (lines, flops), (more_lines, more_flops) = size(301), size(3001)
    assert more_lines < 1.5 * lines
    assert flops < 100 * 301 and more_flops < 15 * flops


def test_short_trace_gives_one_notice():
    with pytest.warns(Notice, match="shorter than") as notices:
        stl.monitor(["eventually[0,9] (x > 0)", "always[0,5] (x < 9)"], trace_of(x=[-1, 2, -1]))
    assert len(notices) == 1


def test_window_between_samples_is_an_error():
    with pytest.raises(InputError, match="holds no sample"):
        stl.robustness("eventually[0.02,0.08] (x > 0)", trace_of(TENTHS, x=range(6)))


def test_window_that_is_empty_only_somewhere_gives_a_notice():
    trace = trace_of([0, 1, 10, 11], x=[1, 1, 1, 1])
    with pytest.warns(Notice, match="uneven"):
        result = stl.monitor("always[0,1] eventually[1,2] (x > 0)", trace)
    assert not result.satisfied


@pytest.mark.parametrize("judge", [stl.monitor, stl.explain])
def test_nan_gives_no_verdict(judge):
    with pytest.raises(InputError, match="'x' is NaN at 1 s"):
        judge("always[0,2] (x > 0)", trace_of(x=[3, np.nan, 1]))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_nan_is_never_hidden_in_a_batch(convert):
    x = np.ones((3, 100))
    x[1, 40] = np.nan
    robustness, satisfied = stl.evaluate("always (x > 0)", trace_of(x=convert(x)))
    np.testing.assert_array_equal(robustness, [1, np.nan, 1])
    assert satisfied.tolist() == [True, False, True]


def test_named_formula_is_the_same_as_inline_every_time():
    named = stl.load_requirements("p := x > 0\nq := always[0,2] p")["q"]
    assert named == stl.parse("always[0,2] (x > 0)")
    assert [stl.robustness(named, trace_of(x=[3, 2, 1])) for _ in range(2)] == [1, 1]
