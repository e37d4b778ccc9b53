"""Shaped inputs through every method and kind of model, and through files and stored runs."""

import csv
import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import osejax
from osejax import Choice, Input, InputError, Notice
from osejax.cli import app
from osejax.search import METHODS
from osejax.search.task import make_task
from tests.inputs import plants
from tests.inputs.plants import REQUIREMENT

slow = pytest.mark.slow


def assert_admissible(times, rows, gain):
    load, ref, mode, _ = np.transpose(rows)
    assert (abs(np.diff(load)) <= 0.1 * np.diff(times) + 1e-6).all()
    assert np.diff([0, *times[1:][np.diff(ref) != 0], 6]).min() >= 1.5
    assert len(set(ref)) <= 3 and set(mode) <= {-1, 0, 2}
    assert set(times[1:][np.diff(mode) != 0]) <= {3} and round(float(gain), 6) in (0, 0.1, 0.5)


def final_value(verdict):
    """In closed form, from what the verdict shows."""
    (load, ref, mode, _), times = verdict.input.T, verdict.times
    held = (mode * ref)[:-1] @ np.diff(times)
    return np.trapezoid(load, times) + held + 6 * verdict.parameters["gain"]


def assert_sound(verdict):
    assert verdict.falsified and len(verdict.times) == len(verdict.input) <= 7
    assert_admissible(verdict.times, verdict.input, verdict.parameters["gain"])
    assert verdict.trace["y"][-1] == pytest.approx(final_value(verdict), abs=1e-9)


@pytest.fixture(scope="module")
def found():
    return osejax.falsify(plants.box(), {"R": REQUIREMENT}, "uniform", budget=400)


def test_a_verdict_shows_the_real_values_at_the_instants_that_matter(found):
    assert_sound(verdict := found["R"])
    assert {0, 2, 3, 4, 6} <= set(verdict.times)
    assert verdict.to_dict()["times"] == verdict.times.tolist()


@pytest.mark.parametrize(
    "kind",
    ["batched_box", pytest.param("system", marks=slow), pytest.param("function", marks=slow)],
)
def test_each_kind_of_model_gets_the_same_signals(kind, found):
    trace = osejax.replay(getattr(plants, kind)(), found["R"])
    assert trace["y"] == pytest.approx(found["R"].trace["y"], abs=1e-9)


def test_a_black_box_sees_no_row_for_a_jump_that_was_not_taken(found):
    seen = []
    model = osejax.BlackBox(
        lambda s: seen.append(s) or plants.by_midpoints(s), workers=0, **plants.SETTINGS
    )
    osejax.simulate(model, found["R"])
    assert seen[0].row_times.tolist() == found["R"].times.tolist()
    assert seen[0].interpolation == "mixed"


def test_simplifying_keeps_an_input_admissible(found):
    simple = osejax.simplify(plants.box(), found["R"])
    assert_sound(simple)
    assert len(np.unique(simple.input[:, 1:])) < len(np.unique(found["R"].input[:, 1:]))


def test_the_rows_of_a_verdict_need_its_times(found):
    with pytest.raises(InputError, match="pass a verdict itself"):
        osejax.simulate(plants.box(), found["R"].input, found["R"].parameters)


def test_a_search_starts_from_a_verdict(found):
    result = osejax.falsify(plants.box(), REQUIREMENT, "uniform", budget=400, start=found["R"])
    (verdict,) = result
    assert verdict.first_simulation == 1
    assert result.library.inputs[0] == pytest.approx(found["R"]._rows, abs=1e-6)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        (0, lambda t: t / 6, "load changing faster than its rate of 0.1"),
        (1, lambda t: t > 0.9, "ref not in 3 segments of at least 1.5 s"),
        (1, lambda t: t // 1.5 / 4, "ref changing more freely than its 3 segments"),
        (2, lambda t: 3 + 0 * t, "mode = 3, outside the bounds"),
        (2, lambda t: 2 * (t > 1), "mode changing more freely"),
    ],
)
def test_an_inadmissible_start_is_refused(column, values, message):
    model = plants.box()
    rows = np.zeros(model.space.shape)
    rows[:, column] = values(model.space.times)
    with pytest.raises(InputError, match=message):
        osejax.falsify(model, REQUIREMENT, start=(rows, {"gain": 0}))


def test_a_start_between_choices_takes_the_nearest():
    model = plants.box()
    with pytest.warns(Notice, match="The nearest are used"):
        start = np.zeros(model.space.shape), {"gain": 0.4}
        result = osejax.falsify(model, REQUIREMENT, "uniform", budget=1, start=start)
    assert result.library.parameters["gain"].tolist() == [0.5]


def test_replace_keeps_what_it_is_not_given():
    changes = {"load": (0, 5), "ref": Input(segments=2), "wind": Input((0, 2))}
    model = plants.box().replace(inputs=changes, horizon=12)
    inputs = plants.SETTINGS["inputs"] | {
        "load": Input((0, 5), segments=4, rate=0.1),
        "ref": Input((0, 1), segments=2, dwell=1.5),
        "wind": (0, 2),
    }
    search = plants.SETTINGS["search"]
    assert model.space == osejax.InputSpace(inputs, 12, 2, search=search, output_step=0.25)
    with pytest.raises(InputError, match="'ref' cannot have 3 segments"):
        plants.box().replace(horizon=4)


def test_whole_numbers_that_float32_skips_are_refused(compilations):
    model = plants.system().replace(search={"gain": range(2**31)})
    compilations.clear()
    with pytest.raises(InputError, match="cannot tell the values"):
        osejax.falsify(model, REQUIREMENT)
    assert not compilations
    seeds = model.replace(search={"gain": {1, 5, 123456789}})
    assert "rounds some values" in make_task(seeds, REQUIREMENT, ["ose"], budget=1).notices[0]


@slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_proposes_admissible_inputs_and_finds_a_violation(method):
    model = plants.system()
    result = osejax.falsify(model, {"R": REQUIREMENT}, method, budget=1000)
    assert_sound(result["R"])
    for rows, gain in zip(result.library.inputs, result.library.parameters["gain"], strict=True):
        assert_admissible(model.space.times, rows, gain)


@slow
def test_the_pure_search_runs_under_jit_and_is_confirmed():
    model = plants.function()
    outcome = jax.jit(lambda key: osejax.search.run(model, REQUIREMENT, "de", key, budget=500))(0)
    assert_admissible(outcome.times, np.asarray(outcome.inputs[0]), outcome.parameters["gain"][0])
    assert_sound(*osejax.confirm(model, REQUIREMENT, outcome))


@slow
def test_a_seed_a_delay_and_a_gear_are_searched_as_choices():
    def tick(t, x, u, p):
        noise = jax.random.uniform(jax.random.key(p["seed"].astype(int)), dtype="float32")
        return {"y": noise + np.array([0, 0, 7.0, 0]) @ (np.arange(4) == p["delay"]) + x["gear"]}

    model = osejax.System(
        inputs={},
        outputs=["y"],
        horizon=1,
        state={"y": 0.0, "gear": 1},
        parameters={"seed": 0, "delay": 0},
        search={"seed": range(20), "delay": {0, 1, 2, 3}, "gear": Choice([1, 2])},
        sampled=osejax.Sampled(1, tick),
    )
    draws = [float(jax.random.uniform(jax.random.key(seed))) for seed in range(20)]
    result = osejax.falsify(model, "always (y < 0)", "nonuniform", budget=500, worst=True)
    assert next(iter(result)).parameters == {"seed": np.argmax(draws), "delay": 2, "gear": 2}
    assert result.runs[0].exhausted and result.simulations == 160


def run_command(capsys, *words):
    status = app.run(list(map(str, words)))
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return printed.out


@pytest.mark.parametrize("kind", ["box", pytest.param("system", marks=slow)])
def test_a_stored_run_opens_resumes_and_replays_from_its_file(kind, tmp_path, capsys):
    model, spec = getattr(plants, kind)(), {"R": "always (y < 13 or wind > 2 + gain)"}
    osejax.falsify(model, spec, "uniform", budget=16, out=tmp_path)
    with pytest.warns(Notice):
        result = osejax.falsify(model, spec, "uniform", budget=400, out=tmp_path)
    verdict, loaded = result["R"], osejax.load(tmp_path)["R"]
    assert loaded.space == model.space and loaded.to_dict() == verdict.to_dict()

    path = tmp_path / "counterexamples" / "R.csv"
    printed = run_command(capsys, "simulate", f"{Path(plants.__file__)}:{kind}", path)
    times, rows, settings = osejax.read_input(path, model.space.names)
    replayed = osejax.replay(model.replace(segments=times, **settings), rows)
    for name in ("y", "wind", "gain"):
        column = [float(row[name]) for row in csv.DictReader(io.StringIO(printed))]
        assert column == pytest.approx(verdict.trace[name], abs=1e-9)
        assert replayed[name] == pytest.approx(verdict.trace[name], abs=1e-9)
    other = model.replace(inputs={"load": Input(segments=4, rate=0.2)})
    with pytest.raises(InputError, match="another job"):
        osejax.falsify(other, spec, "uniform", budget=400, out=tmp_path)


def test_a_written_file_gives_the_rows_of_a_shaped_model(tmp_path, capsys):
    (path := tmp_path / "u.csv").write_text("time,load,ref,mode,wind\n0,0,1,2,0\n1,1,0,0,0\n")
    printed = run_command(capsys, "simulate", f"{Path(plants.__file__)}:box", path)
    assert printed.split()[-1] == f"6.0,{0.5 + 5 + 2}"


@pytest.mark.parametrize("line", ["interpolation", "interpolation_of mode"])
def test_a_files_interpolation_wins_over_the_models_choice(line, tmp_path, capsys):
    rows = "time,load,ref,mode,wind\n0,0,1,0,0\n6,0,1,2,0\n"
    (path := tmp_path / "u.csv").write_text(f"# {line} = linear\n{rows}")
    printed = run_command(capsys, "simulate", f"{Path(plants.__file__)}:box", path)
    assert float(printed.split(",")[-1]) == pytest.approx(6)


def test_the_command_line_shapes_inputs(capsys):
    printed = run_command(
        capsys,
        *("falsify", f"{Path(plants.__file__)}:box", "--spec", REQUIREMENT, "--json"),
        *("--method", "uniform", "--budget", 16, "--search", "gain=7..9"),
        *("--input", "load=3,4,segments=1", "--input", "ref, segments=2, dwell=3"),
        *("--input", "mode=false,true", "--input", "wind=5:6,segments=0,3,interpolation=linear"),
    )
    (verdict,) = json.loads(printed)["runs"][0]["requirements"]
    assert verdict["times"] == [0, 3] and verdict["parameters"]["gain"] in (7, 8, 9)
    (load, _, mode, wind), later = verdict["input"]
    assert load == later[0] in (3, 4) and mode in (0, 1) and 5 <= wind <= 6


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("load=0:1,rat=2", "mean 'rate'"),
        ("load=0:1,rate=fast", "rate cannot be 'fast'"),
        ("load=0:1,rate=-1", "rate must be"),
        ("load=3..1", "as in mode=0,1,2"),
        ("load=1", "NAME=LOW:HIGH"),
    ],
)
def test_a_bad_option_is_refused(option, message, capsys):
    assert app.run(["falsify", "integrator", "--input", option]) == 2
    assert message in capsys.readouterr().err
