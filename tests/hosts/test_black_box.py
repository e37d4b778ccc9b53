"""What a black-box function is given, and what is made of its answer."""

import datetime

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

from osejax.errors import InputError
from osejax.signals.trace import Status
from osejax.systems.blackbox import BlackBox

ROWS = np.random.default_rng(0).uniform(size=(3, 4, 2))


def box(function, **settings):
    defaults = {"outputs": ["y"], "horizon": 4, "segments": 4, "output_step": 0.5, "workers": 0}
    return BlackBox(function, inputs={"u": (0, 1), "v": (0, 1)}, **defaults | settings)


def answer_with(answer, **settings):
    trace, reasons = box(lambda scenario: answer, **settings).run_batch(ROWS[:1], {})
    return trace.select(0), reasons[0]


@pytest.mark.parametrize("interpolation", ["constant", "linear", "cubic"])
@pytest.mark.parametrize("style", ["instant", "array", "batched"])
def test_inputs_are_functions_of_time(interpolation, style):
    def simulate(scenario):
        v, time = scenario.inputs["v"], scenario.time
        return {"y": [v(t) for t in time.tolist()] if style == "instant" else v(time)}

    model = box(simulate, interpolation=interpolation, batched=style == "batched")
    trace, _ = model.run_batch(ROWS, {})
    knots = np.linspace(0, 4, 4)
    expected = {
        "constant": ROWS[:, [0, 0, 1, 1, 2, 2, 3, 3, 3], 1],
        "linear": [np.interp(trace.time, knots, member[:, 1]) for member in ROWS],
        "cubic": PchipInterpolator(knots, ROWS[..., 1], axis=1)(trace.time),
    }
    np.testing.assert_allclose(trace["y"], expected[interpolation], atol=1e-12)


def test_a_solver_restarted_on_each_segment_sums_the_steps():
    def simulate(scenario):
        time, y = [0.0], [0.0]
        for start, end, inputs in scenario.segments():
            solution = solve_ivp(lambda t, _, u=inputs["u"]: u(t), (start, end), y[-1:])
            time, y = [*time, *solution.t], [*y, *solution.y[0]]
        return {"time": time, "y": y}

    trace, _ = box(simulate).run_batch(ROWS, {})
    np.testing.assert_allclose(trace["y"][:, 2::2], ROWS[..., 0].cumsum(axis=1), atol=1e-12)


@pytest.mark.parametrize("batched", [False, True])
def test_parameters_have_defaults_and_a_value_for_each_member(batched):
    def simulate(scenario):
        slope = scenario.parameters["a"] * scenario.parameters["b"]
        return {"y": np.multiply.outer(slope, scenario.time)}

    model = box(simulate, parameters={"a": 2, "b": 0}, batched=batched)
    trace, _ = model.run_batch(ROWS, {"b": np.array([1.0, 2.0, 3.0])})
    assert trace["y"][:, -1].tolist() == [8, 16, 24]


def test_uneven_steps_are_resampled_linearly_or_held():
    time, y = [0, 0.7, 2, 2, 3.9, 4.5], [0, 7, 20, -20, -1, 5]
    answer = {"time": time, "y": y, "gear": [1, 2, 2, 4, 5, 6]}
    trace, _ = answer_with(answer, outputs=["y", "gear"], integer_outputs=["gear"])
    np.testing.assert_allclose(trace["y"], [0, 5, 10, 15, -20, -15, -10, -5, 0], atol=1e-12)
    assert trace["gear"].tolist() == [1, 1, 2, 2, 4, 4, 4, 4, 5]


def test_rounding_in_the_stamps_does_not_delay_a_held_signal():
    answer = {"time": np.cumsum([0] + [0.1] * 40), "y": np.arange(41)}
    trace, _ = answer_with(answer, integer_outputs=["y"], output_step=0.1)
    assert trace["y"].tolist() == list(range(41))


def test_members_of_a_batch_have_their_own_stamps_and_fail_alone():
    answer = {"time": [[0, 4], [0, 1, 4], [0, 4]], "y": [[0, 8], [0, 1, 1], [0, np.nan]]}
    trace, reasons = box(lambda scenario: answer, batched=True).run_batch(ROWS, {})
    assert trace["y"][:2, 4].tolist() == [4, 1]
    assert trace.status.tolist() == [Status.OK, Status.OK, Status.DIVERGED]
    assert reasons == ["", "", "output 'y' is NaN at time 4 s."]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (None, "returned NoneType; return a dict"),
        ({"Y": [0] * 9}, "no output 'y', only ['Y']"),
        ({"y": [0, 1]}, "2 values for 9 time stamps"),
        ({"y": np.zeros((9, 2))}, "has shape (9, 2)"),
        ({"y": ["a"] * 9}, "must hold real numbers"),
        ({"y": np.ones(9) * 1j}, "complex"),
        ({"y": [0.5] * 9}, "the integer output 'y' is 0.5"),
        ({"y": [np.inf] * 9}, "'y' is infinite at time 0 s"),
        ({"time": [1, 4], "y": [0, 0]}, "starts at 1 s"),
        ({"time": [0, 3, 2, 4], "y": [0] * 4}, "runs backwards, from 3 s to 2 s"),
    ],
)
def test_an_unusable_answer_fails_with_its_reason(answer, reason):
    trace, given = answer_with(answer, integer_outputs=["y"])
    assert reason in given
    assert trace.status != Status.OK and np.isnan(trace["y"]).all()


@pytest.mark.parametrize("batched", [False, True])
def test_an_empty_batch_calls_nothing(batched):
    calls = []
    trace, reasons = box(calls.append, batched=batched).run_batch(ROWS[:0], {})
    assert (trace["y"].shape, reasons, calls) == ((0, 9), [], [])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"timeout": 0}, "timeout must be"),
        ({"workers": -1}, "workers must be"),
        ({"executor": "dask"}, "executor must be"),
        ({"outputs": ["v", "v", ""]}, "'v' is given 2 times and '' is not a name"),
        ({"search": {"k": (0, 1)}}, "unknown parameter 'k'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        box(print, **settings)


def test_bad_batches_are_refused():
    with pytest.raises(InputError, match=r"needs shape \(batch, 4, 2\)"):
        box(print).run_batch(ROWS[0], {})
    with pytest.raises(InputError, match="2 values for 3 inputs"):
        box(print, parameters={"k": 1}).run_batch(ROWS, {"k": np.zeros(2)})


@pytest.mark.parametrize(
    ("answer", "status", "produced"),
    [
        ({"time": [0, 1], "y": [0, 2]}, Status.ENDED_EARLY, [0, 1, 2]),
        ({"time": [0], "y": [7]}, Status.ENDED_EARLY, [7]),
        ({"time": [0, 1.25], "y": [0, 2.5]}, Status.ENDED_OFF_GRID, [0, 1, 2, 2.5]),
        ({"time": [0, 1, 4], "y": [0, 2, np.inf]}, Status.DIVERGED, [0, 1, 2]),
        ({"time": [0, 1, np.nan], "y": [0, 2, 0]}, Status.DIVERGED, [0, 1, 2]),
        ({"y": np.ma.masked_equal([1, 2, -9999, *[0] * 6], -9999)}, Status.DIVERGED, [1, 2]),
    ],
)
def test_what_was_produced_before_the_end_is_kept(answer, status, produced):
    trace, reason = answer_with(answer)
    assert trace.status == status and reason
    np.testing.assert_array_equal(trace["y"], produced + [np.nan] * (9 - len(produced)))


@pytest.mark.parametrize(
    "time",
    [
        np.array([0, 4000], "timedelta64[ms]"),
        np.array(["2024-03-01T23:59:58", "2024-03-02T00:00:02"], "datetime64[ns]"),
        [datetime.timedelta(0), datetime.timedelta(seconds=4)],
        [datetime.datetime(2024, 3, 1, 0, 0, second) for second in (5, 9)],
    ],
)
def test_durations_and_dates_are_read_as_seconds(time):
    trace, _ = answer_with({"time": time, "y": [0, 8]})
    assert trace["y"].tolist() == list(range(9))
