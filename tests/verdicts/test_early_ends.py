"""A simulation that ends early counts only if nothing could mend it, and no step is to blame."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import Status
from osejax.search import Uniform

SETTINGS = {"inputs": {"u": (0, 1)}, "outputs": ["y"], "horizon": 10, "segments": 1}


def crashing(on_grid):
    def climb(scenario):
        rate = 2 * scenario.rows[0, 0]
        end = min(8.05 / rate, 10)
        time = scenario.time[scenario.time <= end + 0.1 * on_grid]
        time = time if on_grid else np.append(time, end)
        return {"time": time, "y": rate * time}

    return osejax.BlackBox(climb, workers=0, **SETTINGS)


def search(model, spec, **settings):
    return osejax.falsify(model, spec, "uniform", budget=32, batch_size=8, **settings)


@pytest.mark.parametrize("on_grid", [True, False])
def test_a_crash_after_a_violation(tmp_path, on_grid):
    specs = {"LOW": "always[0,9] (y <= 8)", "RISES": "eventually (y > 9 or y < 0.01)"}
    specs["BACK"] = "always[0,7] (y > 8 implies eventually[0,3] (y < 1))"
    search(crashing(on_grid), specs, out=tmp_path)
    result = osejax.load(tmp_path)
    low, run = result["LOW"], result.runs[0]
    assert result.falsified == ("LOW",) and low.ended_early and not low.marginal
    assert (
        low.robustness == 8 - np.nanmax(low.trace["y"]) == osejax.robustness(low.formula, low.trace)
    )
    crashes = (result.library.inputs.ravel() * 20 > 8.05 + 0.2 * on_grid).sum()
    assert run.failed == 0 and abs(run.ended_early - crashes) <= on_grid
    assert f"{run.ended_early} ended early" in str(result) and "could mend" in low.explain()
    assert result.check("always (y < 7)").falsified
    assert osejax.simplify(crashing(on_grid), low).robustness < 0
    assert "ended early" in result.report(tmp_path / "page.html").read_text()


def test_a_box_that_always_ends_early_is_searched_to_the_end():
    box = osejax.BlackBox(lambda s: {"time": [0, 5], "y": [0, 1]}, workers=0, **SETTINGS)
    result = search(box, {"LONG": "always (y < 2)", "SHORT": "always[0,4] (y < 2)"})
    assert result.runs[0].ended_early == 32
    assert result["LONG"].trace is None and result["SHORT"].robustness == pytest.approx(1.2)


def system(field, start, **settings):
    return osejax.System(state={"y": start}, vector_field=field, **SETTINGS | settings)


@pytest.mark.parametrize("rate", [5, 50])  # which overflow float32, and float64 too
@pytest.mark.slow
def test_an_overflow_after_a_violation(rate):
    def field(t, x, u, p):
        return {"y": jnp.where(u["u"] > 0.8, rate, -1) * x["y"]}

    model = system(field, 1.0, horizon=30, output_step=0.1, solver=diffrax.Heun())
    result = search(model, {"R": "always (y < 10)", "LATE": "always[29,30] (y > -1)"})
    assert result.falsified == ("R",)
    assert result["R"].input > 0.8 and not result["R"].marginal
    assert result["R"].ended_early == (rate == 50)


@pytest.mark.parametrize("rate", [200, 1e6])
@pytest.mark.slow
def test_a_step_that_is_too_long_gives_no_counterexample(rate):
    model = system(lambda t, x, u, p: {"y": rate * (u["u"] - x["y"])}, 0.0, solver=diffrax.Euler())
    assert osejax.simulate(model, [[1.0]]).status == Status.DIVERGED
    result = search(model, "always (abs(y) < 2)")
    assert not result.falsified
    assert any("step may be too long" in notice for notice in result.notices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "solver", "spec"),
    [
        (400, diffrax.Tsit5(), "eventually[0,0.2] (y >= 0.05)"),
        (200, diffrax.Tsit5(), "always[0,0.2] (abs(y) < 1.5)"),
        (1200, diffrax.Euler(), "always[0,0.2] (y < 1.5)"),
    ],
)
def test_nor_does_a_replay_that_blows_up_short_of_an_overflow(rate, solver, spec):
    def lag(t, x, u, p):
        return {"y": rate * (0.1 + u["u"] - x["y"])}

    model = system(lag, 0.0, solver=solver, horizon=0.5, output_step=0.1)
    assert not osejax.stl.satisfied(spec, osejax.replay(model, [[0.5]]))
    assert not search(model, spec).falsified


@pytest.mark.slow
def test_a_chaotic_system_is_falsified_although_its_replays_differ():
    def lorenz(t, x, u, p):
        a, b, c = x["a"], x["b"], x["y"]
        return {"a": 10 * (b - a), "b": a * (28 + u["u"] - c) - b, "y": a * b - 8 / 3 * c}

    state, settings = {"a": 1.0, "b": 1.0, "y": 1.0}, {"horizon": 60, "output_step": 0.02}
    model = osejax.System(state=state, vector_field=lorenz, **SETTINGS | settings)
    assert search(model, "always[50,60] (y < 35)").falsified


@pytest.mark.slow
def test_a_violation_that_vanishes_with_the_step_is_none():
    stop = osejax.Guard(lambda t, x, u, p: -x["y"], lambda t, x, u, p: {"v": 0.0})
    model = osejax.System(
        state={"y": 1.0, "v": 0.0},
        vector_field=lambda t, x, u, p: {"y": x["v"], "v": u["u"] - 9.81},
        guards=stop,
        **SETTINGS,
    )
    assert osejax.replay(model, [[0.0]])["y"].min() < -0.1  # it creeps through the stop
    assert search(model, {"HELD": "always (y > 0)", "UP": "always (y > 0.5)"}).falsified == ("UP",)


@pytest.mark.slow
def test_each_setting_of_a_sweep_counts_its_own_rejections(tmp_path):
    model = system(
        lambda t, x, u, p: {"y": 25 * (u["u"] + 1 - x["y"])}, 0.0, solver=diffrax.Euler()
    )
    spec = "always (abs(y) < 3)"
    results = osejax.sweep(model, spec, [Uniform(batch_size=8)] * 2, budget=20)
    with pytest.warns(osejax.Notice, match="Resuming"):
        for budget in (8, 20):
            resumed = osejax.falsify(
                model, spec, Uniform(batch_size=8), budget=budget, out=tmp_path
            )
    for result in (*results, resumed):
        assert "did not confirm 20 violations" in " ".join(result.notices)
