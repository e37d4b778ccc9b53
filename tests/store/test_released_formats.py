"""What a release stored must open in every later one. Never regenerate the folders in `released`.

`version-1` came from `falsify(MODEL, REQUIREMENTS, "uniform", runs=2, budget=30, capacity=20)`.
"""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax.cli import app
from osejax.search import METHODS, OSE
from tests.store import released_jobs
from tests.store.released_jobs import JOBS

RELEASED = Path(__file__).with_name("released")
REQUIREMENTS = {"low": "always (y < 2)", "signed": "always (sign == 1 implies y > -1)"}
MODEL = osejax.System(
    name="ramp",
    inputs={"u": (-1, 1)},
    outputs=["y", "sign"],
    integer_outputs=["sign"],
    horizon=3,
    segments=3,
    output_step=1,
    state={"y": 0.0},
    parameters={"gain": 1.0},
    search={"gain": (1, 2)},
    vector_field=lambda t, x, u, p: {"y": jnp.where(u["u"] < -0.9, jnp.nan, p["gain"] * u["u"])},
    output=lambda t, x, u, p: {"sign": jnp.sign(x["y"])},
)


def test_version_1_opens_whole(tmp_path):
    result = osejax.load(RELEASED / "version-1")
    assert (result.model, result.method, result.budget) == ("ramp", "uniform", 30)
    assert [(run.seed, run.simulations, len(run.library)) for run in result.runs] == [
        (0, 30, 20),
        (1, 30, 20),
    ]
    assert result.falsified == ("low",)
    assert result["signed"].formula == osejax.parse(REQUIREMENTS["signed"])

    for run in result.runs:
        low, library = run["low"], run.library
        y = low.parameters["gain"] * np.cumsum(low.input)
        np.testing.assert_allclose(low.trace["y"], [0, *y])
        assert low.robustness == pytest.approx(2 - y.max())
        assert low.trace.integer == ("sign",)

        ran = library.traces.status == osejax.Status.OK
        final = library.parameters["gain"] * library.inputs.sum((1, 2))
        np.testing.assert_allclose(library.traces["y"][ran, -1], final[ran], atol=1e-5)
        assert len(run.failures) == (~ran).sum() > 0
        assert all(failure.input.min() < -0.9 for failure in run.failures)

        file = RELEASED / "version-1" / "counterexamples" / f"low.seed{run.seed}.csv"
        _, rows, settings = osejax.read_input(file, ["u"])
        np.testing.assert_array_equal(rows, low.input)
        assert settings["parameters"] == low.parameters

    assert result.check({"lower": "always (y < 1)"}).falsified == ("lower",)
    assert "signed" in result.report(tmp_path / "page.html").read_text()
    continued = osejax.falsify(MODEL, "y < 9", "uniform", budget=5, start=result)
    assert len(continued.library) == result.library.usable.sum() + 5


@pytest.fixture
def resume(tmp_path, capsys):
    """Copies a released run, and gives a function that repeats its command with a budget."""

    def copied(model, method):
        stored = shutil.copytree(RELEASED / "resumable" / f"{model}-{method}", tmp_path / "run")

        def run(budget, source=released_jobs.__file__):
            command = ["falsify", f"{source}:{model}", "--method", method, *released_jobs.OPTIONS]
            status = app.run([*command, "--budget", str(budget), "--out", str(stored), "--quiet"])
            return status, capsys.readouterr().err

        return stored, run

    return copied


def assert_continued(after, before):
    assert after.falsified == before.falsified == ("FULL",)
    for new, old in zip(after.runs, before.runs, strict=True):
        assert (old["NEVER"].simulations, new["NEVER"].simulations) == (45, 70)
        assert new["FULL"].first_simulation == old["FULL"].first_simulation
        assert new["NEVER"].robustness <= old["NEVER"].robustness + 1e-9
        np.testing.assert_array_equal(new.library.inputs[: len(old.library)], old.library.inputs)
        assert len(new.library) == len(old.library) + 25 and new.failed >= old.failed


@pytest.mark.parametrize(
    ("model", "method"),
    [pytest.param(*job, marks=[pytest.mark.slow] * (job != ("tank", "ose"))) for job in JOBS],
)
def test_the_same_command_takes_a_released_run_further(resume, model, method):
    stored, run = resume(model, method)
    before = osejax.load(stored)
    assert before._input_file(before["FULL"]) in [
        file.read_text() for file in (stored / "counterexamples").iterdir()
    ]
    status, told = run(45)
    assert status == 0 and "finished" in told
    status, told = run(70)
    assert status == 0 and "Resuming" in told
    assert ("method has changed" in told) == (method == "auto")  # which then learns anew
    assert_continued(osejax.load(stored), before)


@pytest.mark.parametrize("model", ["tank", "box"])
def test_a_released_run_refuses_an_edited_model(resume, tmp_path, model):
    _, run = resume(model, "ose" if model == "tank" else "auto")
    edited = tmp_path / "edited_jobs.py"
    edited.write_text(Path(released_jobs.__file__).read_text().replace("= 0.3", "= 0.31"))
    status, told = run(45, edited)
    assert status == 2 and "another job" in told


@pytest.mark.slow
def test_a_changed_method_goes_on_from_the_library(resume, monkeypatch):
    class Later(OSE):
        def init(self, problem, library, key):
            return {"adopted": jnp.int32(0)}

        def adopt(self, problem, state, known):
            return {"adopted": known.ok.sum()}

        def counters(self, state):
            return state

    monkeypatch.setitem(METHODS, "ose", Later)
    stored, run = resume("tank", "ose")
    before = osejax.load(stored)
    status, told = run(70)
    assert status == 0 and "goes on from the stored library" in told
    assert_continued(after := osejax.load(stored), before)
    assert [each.counters for each in after.runs] == [{"adopted": 45}] * 2
    assert len(np.unique(after.library.inputs, axis=0)) > 60
