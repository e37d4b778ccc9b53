"""Traces as they reach Python: events, rounded stamps, dates, masks and mixed precisions."""

import datetime
import zoneinfo

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from osejax import InputError, InputSpace, Notice, Trace, stl
from tests.stl.reference import brute_force, random_formula, random_trace, text, with_events


@pytest.mark.parametrize(
    ("formula", "time", "p", "robustness"),
    [
        ("always (p < 3)", [0, 1, 1, 2], [0, 4, 0, 0], -1),
        ("always[0,1] (p < 3)", [0, 1, 1, 2], [0, 0, 4, 0], -1),
        ("always[1,2] (p < 3)", [0, 1, 1, 2], [0, 4, 0, 0], -1),
        ("always[0,0] (p < 3)", [0, 0, 1], [0, 4, 0], -1),
        ("always[0.5,1] (p < 3)", [0, 0, 1], [0, 4, 0], 3),
        ("always (p < 1 implies always[0,0] (p < 3))", [0, 1, 1], [2, 4, 0], -1),
        ("always (false until[0,1] (p > 3))", [0, 0], [4, 0], 1),
        ("(p < 3) until[0,1] (p > 5)", [0, 1, 1], [0, 4, 9], -1),
    ],
)
def test_a_window_holds_both_samples_of_an_event(formula, time, p, robustness):
    assert stl.robustness(formula, Trace(time, {"p": p})) == robustness


def test_until_from_an_event_matches_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(150):
        until = ("until", (0, rng.integers(3)), random_formula(rng, 1), random_formula(rng, 1))
        formula = ("always" if rng.random() < 0.5 else "eventually", (0, 2), until)
        trace = with_events(rng, random_trace(rng, 8))
        explanation = stl.explain(text(formula), trace)
        assert (explanation.robustness, explanation.satisfied) == brute_force(formula, trace)
        least = min((abs(item.margin) for item in explanation.evidence), default=np.inf)
        assert least == abs(explanation.robustness)
        assert (stl.violation_distance(text(formula), trace) > 0) == explanation.satisfied


def test_an_event_is_explained_by_its_instant():
    trace = Trace([0, 1, 1, 2], {"p": [0, 4, 5, 0]})
    assert (
        str(stl.explain("always (p < 3)", trace)) == "Violated by 2: p < 3 fails at 1 s (p is 5)."
    )


def test_stamps_too_coarse_for_their_samples_get_a_notice():
    with pytest.warns(Notice, match="20 samples share 2 time stamps"):
        stl.monitor("always (p < 3)", Trace(np.arange(20) // 10, {"p": np.zeros(20)}))


def test_only_a_trace_may_repeat_a_stamp():
    with pytest.raises(InputError, match="time must increase"):
        InputSpace({"u": (0, 1)}, 2, [0, 1, 1])
    with pytest.raises(InputError, match="1 follows 2"):
        Trace([0, 2, 1], {})


@pytest.mark.parametrize("extra", [[], [5e-11], [5e-11, 1e-10], [0.20000001], [0.30000001193]])
@pytest.mark.parametrize("start", [0, 4000])
def test_stamps_that_nearly_coincide_leave_the_rounding_of_others_alone(extra, start):
    time = [float(f"{np.float32(start + i / 10):.11g}") for i in range(6)]
    peak = time[3]
    time = np.unique(time + [np.float32(start + t) if start else t for t in extra])
    trace = Trace(time, {"p": 5.0 * (time == peak)})
    assert stl.robustness("always[0,0.3] (p < 3)", trace) == -2


@pytest.mark.parametrize(
    ("time", "end"),
    [([0, 1, 2, 2.000001], 2), ([0, 1, 1.99995, 2.00001], 2), ([*range(9), 1000.05], 1000)],
)
def test_a_sample_just_past_a_window_stays_out(time, end):
    p = np.r_[np.zeros(len(time) - 1), 5]
    assert stl.robustness(f"always[0,{end}] (p < 3)", Trace(time, {"p": p})) == 3


MILLISECONDS = np.array([0, 1000, 2000], "timedelta64[ms]")
# Clocks in Berlin went from 2:00 to 3:00 on that day.
BERLIN = [
    datetime.datetime(2024, 3, 31, *clock, tzinfo=zoneinfo.ZoneInfo("Europe/Berlin"))
    for clock in [(1, 59, 59), (3, 0, 0), (3, 0, 1)]
]


@pytest.mark.parametrize(
    "time",
    [
        MILLISECONDS,
        MILLISECONDS.tolist(),
        np.datetime64("2024-03-01T10:00:00", "ns") + MILLISECONDS,
        pd.Series(MILLISECONDS),
        BERLIN,
        pd.DatetimeIndex(BERLIN),
    ],
    ids=["timedelta64", "timedelta", "datetime64", "Series", "datetime", "DatetimeIndex"],
)
def test_durations_and_dates_become_seconds(time):
    assert Trace(time, {"x": [1, 5, 1]}).time.tolist() == [0, 1, 2]


@pytest.mark.parametrize("dtype", [int, np.float32])
def test_masked_values_are_nan(dtype):
    x = np.ma.masked_equal(np.array([1, -9999, 1], dtype), -9999)
    with pytest.raises(InputError, match="'x' is NaN at 1 s"):
        stl.monitor("always (x > 0)", Trace(range(3), {"x": x}))
    assert np.isnan(Trace(range(3), {"x": [x, x]})["x"][:, 1]).all()
    with pytest.raises(InputError, match="time holds NaN"):
        Trace(x.cumsum(), {})


@pytest.mark.parametrize("values", [np.array([1j]), jnp.array([1j]), np.array([0], "M8[s]")])
def test_values_that_a_cast_would_change_are_refused(values):
    with pytest.raises(InputError, match="'x' must hold numbers"):
        Trace([0], {"x": values})


def test_other_signals_do_not_change_a_predicate():
    signals = {"x": np.float32([0.1, 0.1]), "count": np.int64([1, 2])}
    formulas = ["always (x <= 0.1)", "x <= 0.1 and count > 0", "3 * x == 0.3", "count > 0"]
    trace = Trace([0, 1], signals)
    assert stl.satisfied(formulas, trace).all()
    with jax.enable_x64():  # enough formulas to be scored side by side
        many = [f"x <= 0.1 and count > -{bound}" for bound in range(12)]
        assert stl.satisfied(many, jax.tree.map(jnp.asarray, trace)).all()
