"""Models that other tools get wrong, against their closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import Guard, InputError, Sampled, Status, simulate
from tests.systems.toys import system

pytestmark = pytest.mark.usefixtures("float64")


def sawtooth(**settings):
    wrap = Guard(lambda t, x, u, p: x["y"] - 1, lambda t, x, u, p: {"y": 0.0, "n": x["n"] + 1})
    return system(outputs=["y", "n"], state={"y": 0.0, "n": 0}, guards=wrap, **settings)


@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.Tsit5(), diffrax.Dopri5()])
def test_no_step_crosses_an_input_jump(solver):
    rows = np.random.default_rng(0).uniform(-1, 1, (30, 1))
    model = system(horizon=30, segments=30, output_step=3, step=0.7, solver=solver)
    assert simulate(model, rows)["y"][-1] == pytest.approx(rows.sum(), abs=1e-12)


def test_every_reset_is_taken():
    trace = simulate(sawtooth(horizon=3.5, output_step=0.35), [[1.0]])
    assert trace["n"][-1] == 3
    assert trace["y"][-1] == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_guard_carries_the_derivative_of_its_time(differentiate):
    stop = Guard(lambda t, x, u, p: t - p["s"], lambda t, x, u, p: {"rate": 0.0})
    model = system(
        state={"y": 0.0, "rate": 1.0},
        parameters={"s": 0.45},
        vector_field=lambda t, x, u, p: {"y": x["rate"]},
        guards=stop,
    )

    def final(s):
        return simulate(model, [[0.0]], {"s": s})["y"][-1]

    assert final(0.45) == pytest.approx(0.45, abs=1e-12)
    assert differentiate(final)(0.45) == pytest.approx(1, abs=1e-9)


def test_a_guard_at_an_input_jump_fires_once():
    trace = simulate(sawtooth(horizon=2, segments=2, output_step=0.25), [[1.0], [0.5]])
    assert trace["n"][-1] == 1
    assert trace["y"][-1] == pytest.approx(0.5, abs=1e-12)


def test_each_member_of_a_batch_equals_its_own_run():
    model, speeds = sawtooth(), np.array([0.0, 0.3, 7.25, 43.5])
    batch = simulate(model, speeds[:, None, None])
    np.testing.assert_array_equal(batch["n"][:, -1], np.floor(speeds))
    for member, speed in enumerate(speeds):
        np.testing.assert_allclose(batch["y"][member], simulate(model, [[speed]])["y"], atol=1e-12)


def test_two_crossings_within_a_step_are_found():
    touch = Guard(lambda t, x, u, p: x["y"] - 0.12, lambda t, x, u, p: {"hit": 1})
    model = system(
        outputs=["hit"],
        output_step=1,
        state={"y": 0.0, "v": 0.5, "hit": 0},
        vector_field=lambda t, x, u, p: {"y": x["v"], "v": -1.0},
        guards=touch,
    )
    # The peak is v**2 / 2, and both ends of the single step lie below the guard.
    assert simulate(model, [[0.0]])["hit"][-1] == 1
    assert simulate(model, [[0.0]], {"v": 0.48})["hit"][-1] == 0


def test_a_ball_that_bounces_ever_faster_ends_with_a_status():
    bounce = Guard(lambda t, x, u, p: -x["y"], lambda t, x, u, p: {"v": 0.5 * abs(x["v"])})
    ball = system(
        horizon=10,
        state={"y": 1.0, "v": 0.0},
        vector_field=lambda t, x, u, p: {"y": x["v"], "v": -2.0},
        guards=bounce,
    )
    trace = simulate(ball, [[0.0]])
    assert trace.status == Status.TOO_MANY_EVENTS
    assert trace["y"][15] == pytest.approx(0.25, abs=1e-9)  # the top of the first bounce


def test_bad_output_names_are_all_named():
    with pytest.raises(InputError, match="'v' is given 2 times and '' is not a name"):
        system(outputs=["v", "v", ""])


def test_an_input_with_equal_bounds_is_a_constant():
    result = osejax.falsify(system(inputs={"u": (2, 2)}), "always (y < 1)", "uniform", budget=4)
    (verdict,) = result
    assert verdict.input.tolist() == [[2.0]]
    assert verdict.robustness == pytest.approx(-1)


@pytest.mark.slow
def test_a_parameter_is_searched():
    model = system(
        horizon=10,
        parameters={"k": 0.0},
        search={"k": (0, 2)},
        vector_field=lambda t, x, u, p: {"y": p["k"]},
    )
    (verdict,) = osejax.falsify(model, "always[0,10] (y < 5)", "uniform", budget=20)
    assert verdict.falsified
    assert verdict.robustness == pytest.approx(5 - 10 * verdict.parameters["k"])
    assert 0.5 <= verdict.parameters["k"] <= 2


def test_sampled_logic_runs_at_each_tick_between_the_steps():
    hold = Sampled(0.25, lambda t, x, u, p: {"held": x["y"]})
    model = system(outputs=["held"], state={"y": 0.0, "held": 0.0}, sampled=hold)
    expected = np.floor(model.time / 0.25 + 1e-9) * 0.25
    np.testing.assert_allclose(simulate(model, [[1.0]])["held"], expected, atol=1e-12)


def test_a_numpy_constant_keeps_its_digits_in_the_replay():
    gains = np.array([0.1, 0.2])
    model = system(vector_field=lambda t, x, u, p: {"y": gains @ jnp.array([u["u"], u["u"]])})
    with jax.enable_x64(False):
        assert simulate(model, [[1.0]])["y"].dtype == np.float32
        assert osejax.replay(model, [[1.0]])["y"][-1] == pytest.approx(0.3, abs=1e-14)
        assert simulate(model, [[[1.0]]])["y"].dtype == np.float32


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": {"u": (1, -1)}}, "reversed"),
        ({"interpolation": "cubik"}, "cubic"),
        ({"output_step": 0.3}, "whole number of output steps"),
        ({"search": {"z": (0, 1)}}, "'z'"),
        ({"vector_field": lambda t, x, u, p: {"y": u["w"]}}, "'w'"),
        ({"vector_field": lambda t, x, u, p: {"y": np.sin(x["y"])}}, "jax.numpy"),
        ({"guards": [lambda t, x, u, p: t]}, "osejax.Guard"),
        ({"limits": {"y": 1}}, "limits"),
        ({"solver": diffrax.Kvaerno3()}, "tolerances"),
    ],
)
def test_a_faulty_model_is_refused_when_it_is_built(settings, message):
    with pytest.raises(InputError, match=message):
        system(**settings)


def test_an_input_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"one input has shape \(1, 1\)"):
        simulate(system(), np.zeros((3, 2)))


def test_an_unstable_step_gives_no_counterexample():
    model = system(horizon=10, vector_field=lambda t, x, u, p: {"y": 22 * (u["u"] - x["y"])})
    result = osejax.falsify(model, "always (abs(y) < 2)", "uniform", budget=4)
    assert np.abs(result.library.traces["y"]).max() > 2
    assert not result.falsified
    assert "step may be too long" in result.notices[0]


def test_an_integer_output_must_be_whole():
    with pytest.raises(InputError, match="'y' is declared an integer"):
        osejax.replay(system(integer_outputs=["y"]), [[0.3]])


def test_an_entry_that_starts_as_infinity_stays_so_within_a_step():
    def field(t, x, u, p):
        return {"y": jnp.where(x["fuel"] > 0, u["u"], 5.0), "fuel": -1.0}

    model = system(state={"y": 0.0, "fuel": np.inf}, vector_field=field, solver=None)
    assert float(simulate(model, [[0.5]])["y"][-1]) == pytest.approx(0.5)


@pytest.mark.slow
def test_a_segment_that_no_tick_reads_has_no_gradient():
    hold = Sampled(0.5, lambda t, x, u, p: {"y": jnp.sqrt(u["u"])})
    model = system(vector_field=None, segments=4, output_step=1, sampled=hold)
    found = jax.grad(lambda rows: simulate(model, rows)["y"][-1])(np.array([[1.0], [0], [1], [4]]))
    np.testing.assert_allclose(found.ravel(), [0, 0, 0, 0.25])
