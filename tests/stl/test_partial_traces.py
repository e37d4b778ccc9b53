"""A simulation that failed is violated only if every continuation would be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import InputError, Status, Trace
from osejax.stl import evaluate, explain
from tests.stl.reference import brute_force, random_cases, random_formula, random_trace, text

NAN = np.nan


def joined(trace, count, rest, status=Status.OK):
    early = np.arange(trace.time.size) < count
    signals = {name: np.where(early, trace[name], rest[name]) for name in trace.names}
    return Trace(trace.stamps, signals, integer=trace.integer, status=np.int32(status))


def cut(trace, count):
    return joined(trace, count, dict.fromkeys(trace.names, NAN), Status.ENDED_EARLY)


def test_no_continuation_mends_a_violation():
    rng, violations = np.random.default_rng(0), 0
    for formula, trace in random_cases(1, 300):
        count = rng.integers(trace.time.size)
        robustness, satisfied = evaluate(text(formula), cut(trace, count))
        violations += not satisfied and not np.isnan(robustness)
        for _ in range(0 if np.isnan(robustness) else 4):
            whole = joined(trace, count, random_trace(rng, trace.time.size))
            margin, holds = brute_force(formula, whole)
            assert margin <= robustness and holds == satisfied
    assert violations > 50


def test_compiled_code_agrees():
    rng = np.random.default_rng(2)
    formulas = [text(random_formula(rng, 2)) for _ in range(12)]
    traces = cut(random_trace(rng, 12, batch=(24,)), np.arange(24)[:, None] % 12)
    traces = Trace(traces.stamps, traces.signals, integer=["g"], status=np.full(24, 8))
    on_device = evaluate(formulas, jax.tree.map(jnp.asarray, traces))
    for compiled, expected in zip(on_device, evaluate(formulas, traces), strict=True):
        np.testing.assert_array_equal(compiled, expected)


@pytest.mark.parametrize(
    ("formula", "on_grid", "off_grid"),
    [
        ("always (y <= 8)", -1, -1),
        ("always[2,4] (y <= 8)", -1, NAN),
        ("always[0,1] (y <= 8)", 3, 3),
        ("always[0,1] (y <= 4)", -1, -1),
        ("always (y <= 9)", NAN, NAN),
        ("eventually (y > 20)", NAN, NAN),
        ("eventually[0,2] (y > 20)", -11, NAN),
        ("always (y > 4 implies eventually[0,2] (y < 1))", NAN, NAN),
        ("not eventually (y > 8)", -1, -1),
        ("next (y > 1)", 4, 4),
        ("next next next (y > 1)", NAN, NAN),
        ("always[0,1] (y[t+1] - y > 1)", 3, NAN),
        ("always (y[t+1] - y < 6)", NAN, NAN),
        ("always (y[t+1] < 8)", -1, NAN),
        ("always (y[t+0.5] < 8)", NAN, NAN),
        ("always (once[0,1] (y < 4))", -1, NAN),
    ],
)
def test_by_hand(formula, on_grid, off_grid):
    for status, expected in ((Status.ENDED_EARLY, on_grid), (Status.ENDED_OFF_GRID, off_grid)):
        trace = Trace(range(5), {"y": [0, 5, 9, NAN, NAN]}, status=status)
        np.testing.assert_equal(osejax.robustness(formula, trace), expected)


def test_a_failure_that_leaves_no_mark_has_produced_nothing():
    trace = Trace(range(3), {"y": [0, 5, 9]}, status=Status.SOLVER_FAILED)
    assert np.isnan(osejax.robustness("always (y < 1)", trace))


def test_explanations_keep_to_what_was_produced():
    trace = Trace(range(5), {"y": [0, 5, 9, NAN, NAN]}, status=Status.DIVERGED)
    both = "always (y < 8) and eventually (y > 99)"
    assert [evidence.instant for evidence in explain(both, trace).evidence] == [2]
    assert osejax.monitor(both, trace)[both].robustness == -1
    with pytest.raises(InputError, match=r"DIVERGED.*does not settle"):
        explain("always (y < 10)", trace)
