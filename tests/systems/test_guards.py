"""Guards, ticks and input jumps, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import Guard, Sampled, Status, replay, simulate
from tests.systems.toys import system

slow = pytest.mark.slow


def note(name):
    """A reset that records the time of its first event."""
    return lambda t, x, u, p: {name: jnp.minimum(x[name], t)}


def first_events(guards, state, rows=((1.0,),), run=simulate, **settings):
    """When each guard, given as a condition and a `when`, first fires."""
    model = system(
        outputs=["y", *guards],
        state=state | dict.fromkeys(guards, 99.0),
        guards=[Guard(rules[0], note(name), *rules[1:]) for name, rules in guards.items()],
        **settings,
    )
    trace = run(model, rows)
    assert trace.status == Status.OK
    return {name: float(trace[name][-1]) for name in guards}


@slow
@pytest.mark.parametrize("run", [simulate, replay])
def test_conditions_that_no_parabola_fits(run):
    found = first_events(
        {
            "at_rest": [lambda t, x, u, p: 0.1 - jnp.linalg.norm(x["v"])],
            "from_rest": [lambda t, x, u, p: jnp.linalg.norm(x["v"]) - 0.05],
            "vector": [lambda t, x, u, p: x["v"] - jnp.array([0.9, 0.43])],
            "step": [lambda t, x, u, p: jnp.where(x["y"] > 0.27, 1.0, -1.0)],
            "steep": [lambda t, x, u, p: jnp.exp(40 * (x["y"] - 0.61)) - 1],
            "near_miss": [lambda t, x, u, p: jnp.tanh(9 * x["y"]) - 1.01],
            "never": [lambda t, x, u, p: t - jnp.inf],
        },
        {"y": 0.0, "v": np.zeros(2)},
        vector_field=lambda t, x, u, p: {"y": 1.0, "v": 1.0},
        output_step=0.5,
        run=run,
    )
    expected = [0, 0.05 / 2**0.5, 0.43, 0.27, 0.61, 99, 99]
    assert list(found.values()) == pytest.approx(expected, abs=2e-4 if run is simulate else 1e-8)


@slow
def test_when_is_read_at_the_crossing():
    def crossing(t, x, u, p):
        return x["y"] - 1

    found = first_events(
        {
            "over": [crossing, lambda t, x, u, p: x["z"] < 0.5],
            "begun": [crossing, lambda t, x, u, p: x["z"] > 0.5],
            "window": [crossing, lambda t, x, u, p: abs(x["z"] - 0.51) < 0.01],
            "later": [crossing, lambda t, x, u, p: x["z"] > 0.612],
        },
        {"y": 0.0, "z": 0.0},
        vector_field=lambda t, x, u, p: {"y": 1.0, "z": 0.51},
        horizon=2.1,
        output_step=0.7,
    )
    assert list(found.values()) == pytest.approx([99, 1, 1, 1.2], abs=2e-4)


@slow
@pytest.mark.parametrize("step", [0.1, 0.003])
def test_a_jump_past_a_guard_fires_it_once_at_any_step(step):
    model = system(
        outputs=["n"],
        segments=2,
        step=step,
        state={"y": 0.5, "n": 0},
        vector_field=lambda t, x, u, p: {"y": 10 * (u["u"] - x["y"])},
        guards=Guard(
            lambda t, x, u, p: u["u"] - x["y"] - 0.7, lambda t, x, u, p: {"n": x["n"] + 1}
        ),
    )
    for run in (simulate, replay):
        np.testing.assert_array_equal(run(model, [[0.0], [1.0]])["n"], model.time >= 0.5)


def test_the_order_at_an_instant():
    def log(digit):
        return lambda t, x, u, p: {"log": 10 * x["log"] + digit}

    def after(last, digit, condition):
        return Guard(condition, log(digit), lambda t, x, u, p: x["log"] % 10 == last)

    model = system(
        outputs=["log"],
        segments=[0, 1],
        output_step=0.5,
        state={"y": 0.0, "log": 0},
        sampled=[
            Sampled(1, lambda t, x, u, p: {"log": 10 * x["log"] + 3 + (u["u"] < 0)}),
            Sampled(1, log(5)),
        ],
        guards=[
            after(5, 6, lambda t, x, u, p: -u["u"]),
            after(2, 3, lambda t, x, u, p: t - u["u"]),  # at zero only with the old input
            after(1, 2, lambda t, x, u, p: x["y"] - 1),
            after(1, 9, lambda t, x, u, p: t - 1),  # loses the tie
            after(0, 1, lambda t, x, u, p: 0.0),
        ],
        event_refinements=0,
    )
    np.testing.assert_array_equal(simulate(model, [[1.0], [-1.0]])["log"], [1, 1, 123456])


def test_a_guard_follows_a_tick_before_the_outputs():
    model = system(
        outputs=["cmd", "valve"],
        segments=2,
        state={"cmd": 0.0, "valve": 0},
        vector_field=lambda t, x, u, p: {},
        sampled=Sampled(0.2, lambda t, x, u, p: {"cmd": u["u"]}),
        guards=Guard(lambda t, x, u, p: x["cmd"] - 0.5, lambda t, x, u, p: {"valve": 1}),
    )
    np.testing.assert_array_equal(simulate(model, [[0.0], [0.7]])["valve"], model.time >= 0.6)


@slow
@pytest.mark.parametrize("clock", [lambda t, x: t, lambda t, x: x["y"]], ids=["time", "state"])
def test_an_event_on_a_sample_shows_there_in_both_precisions(clock):
    model = system(
        outputs=["done"],
        horizon=10,
        state={"y": 0.0, "done": 0},
        parameters={"T": 0.0},
        guards=Guard(lambda t, x, u, p: clock(t, x) - p["T"], lambda t, x, u, p: {"done": 1}),
        solver=diffrax.Tsit5(),
    )
    instants, expected = np.arange(101) * 0.1, np.triu(np.ones((101, 101)))
    found = simulate(model, np.ones((101, 1, 1)), {"T": instants})
    np.testing.assert_array_equal(found["done"], expected)
    replayed = [replay(model, [[1.0]], {"T": at})["done"] for at in instants]
    np.testing.assert_array_equal(replayed, expected)


def test_rules_that_compare_the_time_agree_in_both_precisions():
    instants = np.round(np.arange(1, 31) * 0.3, 1)
    model = system(
        outputs=["y", "ticked", "shown"],
        horizon=9,
        output_step=0.3,
        state={"y": 0.0, "ticked": 0},
        vector_field=lambda t, x, u, p: {"y": (t > instants).sum() + (t >= instants).sum()},
        sampled=Sampled(0.3, lambda t, x, u, p: {"ticked": (t >= instants).sum()}),
        output=lambda t, x, u, p: {"shown": (t >= instants).sum() + (t > instants).sum()},
    )
    count = np.arange(31)
    for run in (simulate, replay):
        trace = run(model, [[0.0]])
        np.testing.assert_array_equal(trace["ticked"], count)
        np.testing.assert_array_equal(trace["shown"][1:], 2 * count[1:] - 1)
        np.testing.assert_allclose(trace["y"], 0.3 * count * (count - 1), rtol=1e-5)


@slow
def test_an_event_on_a_sample_has_a_derivative_beside_a_guard_that_has_none():
    model = system(
        state={"y": 0.0, "rate": 1.0, "v": np.zeros(2)},
        parameters={"s": 0.0},
        vector_field=lambda t, x, u, p: {"y": x["rate"], "v": p["s"] * x["v"]},
        guards=[
            Guard(lambda t, x, u, p: t - p["s"], lambda t, x, u, p: {"rate": 0.0}),
            Guard(lambda t, x, u, p: jnp.linalg.norm(x["v"]) - 1, lambda t, x, u, p: {"y": 0.0}),
        ],
    )
    slope = jax.vmap(jax.grad(lambda s: simulate(model, [[0.0]], {"s": s})["y"][-1]))
    np.testing.assert_allclose(slope(jnp.arange(1, 10) * 0.1), 1, atol=1e-4)


@slow
def test_each_entry_of_a_vector_resets_itself():
    speeds = np.array([1.37, 2.91, 0.73])
    model = system(
        outputs=["a", "b", "c"],
        horizon=5,
        state={"v": np.zeros(3)},
        vector_field=lambda t, x, u, p: {"v": speeds},
        output=lambda t, x, u, p: dict(zip("abc", x["v"], strict=True)),
        guards=Guard(
            lambda t, x, u, p: x["v"] - 1,
            lambda t, x, u, p: {"v": jnp.where(x["v"] > 1, 0, x["v"])},
        ),
    )
    for run, tolerance in ((simulate, 2e-3), (replay, 1e-7)):
        found = np.array(run(model, [[0.0]]).values)
        np.testing.assert_allclose(found, speeds[:, None] * model.time % 1, atol=tolerance)


@slow
def test_guards_are_watched_at_each_of_a_controllers_steps():
    model = system(
        outputs=["n"],
        output_step=1,
        state={"y": 0.0, "v": 40.0, "n": 0},
        vector_field=lambda t, x, u, p: {"y": x["v"], "v": -1600 * x["y"]},
        guards=Guard(
            lambda t, x, u, p: (x["y"] - 0.5) * (1 - 2 * (x["n"] % 2)),
            lambda t, x, u, p: {"n": x["n"] + 1},
        ),
        solver=diffrax.Tsit5(),
        controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
    )
    crossings = np.count_nonzero(np.diff(np.sin(np.linspace(0, 40, 9999)) > 0.5))
    assert simulate(model, [[0.0]])["n"][-1] == replay(model, [[0.0]])["n"][-1] == crossings


@slow
def test_a_guard_at_a_limit_and_a_reset_beyond_it():
    model = system(
        outputs=["y", "at", "z"],
        state={"y": 0.0, "z": 0.0, "at": 99.0},
        vector_field=lambda t, x, u, p: {"y": 1.0, "z": 0.0},
        limits={"y": (0, 0.42), "z": (0, 1)},
        guards=Guard(
            lambda t, x, u, p: x["y"] - 0.42,
            lambda t, x, u, p: {"at": jnp.minimum(x["at"], t), "z": 5.0},
        ),
    )
    trace = simulate(model, [[0.0]])
    assert (trace.status, trace["z"].max()) == (Status.OK, 1)
    assert trace["at"][-1] == pytest.approx(0.42, abs=1e-4)


def test_a_limit_is_reached_wherever_it_falls_in_a_step():
    model, starts = (
        system(limits={"y": (-1, 1)}, solver=diffrax.Tsit5()),
        np.linspace(0.8, 1.1, 301),
    )
    trace = simulate(model, np.ones((301, 1, 1)), {"y": starts})
    np.testing.assert_allclose(trace["y"], np.minimum(starts[:, None] + model.time, 1), atol=1e-5)
