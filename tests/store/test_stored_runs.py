"""Runs that survive interruptions, and folders that are refused."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import InputError
from osejax.search.driver import Search
from osejax.store import folder, saving
from osejax.trees import replaced
from tests.search.toys import Static

pytestmark = pytest.mark.filterwarnings("ignore::osejax.Notice")
MODEL = Static(
    lambda rows, p: {"y": jnp.where(rows[0, 0] > 2.8, jnp.nan, p["offset"] + rows.sum())},
    parameters={"offset": 0.0},
)
REQUIREMENTS = {"high": "y < 11", "never": "y > -100", "../low": "y > -7.5"}
SLOW_BOX = """
import time
import numpy as np
import osejax

def add(scenario):
    time.sleep(0.01)
    return {"y": np.cumsum(scenario.inputs["u"](scenario.time))}

box = osejax.BlackBox(add, inputs={"u": (0, 1)}, outputs=["y"], horizon=1, workers=1)
"""


def falsify(out=None, model=MODEL, requirements=REQUIREMENTS, method="ose", **settings):
    settings = {"budget": 403, "runs": 2, "batch_size": 8, "capacity": 100} | settings
    return osejax.falsify(model, requirements, method, out=out, **settings)


def assert_same(result, expected):
    assert result.to_dict() == expected.to_dict()
    for run, other in zip(result.runs, expected.runs, strict=True):
        np.testing.assert_array_equal(run.library.inputs, other.library.inputs)
        np.testing.assert_array_equal(run.library.traces["y"], other.library.traces["y"])
        assert [f.input.tolist() for f in run.failures] == [
            f.input.tolist() for f in other.failures
        ]


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def unbroken():
    return falsify()


@pytest.fixture
def stored(tmp_path):
    falsify(tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def saving_often(monkeypatch):
    monkeypatch.setattr(saving, "LEAST_PAUSE", 0)
    monkeypatch.setattr(saving, "WORK_PER_SAVE", 0)


def fail_at(monkeypatch, owner, name, call, error):
    original, calls = getattr(owner, name), iter(range(1, 10**6))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


def test_a_stored_run_loads_whole(stored, unbroken):
    loaded = osejax.load(stored)
    assert_same(loaded, unbroken)
    assert loaded.falsified == ("high", "../low")
    assert loaded["high"].explain() == unbroken["high"].explain()
    assert len(list((stored / "counterexamples").iterdir())) == 4
    assert [path.name for path in stored.parent.iterdir()] == ["run"]


def test_a_finished_run_is_not_simulated_again(stored, unbroken, monkeypatch):
    before = contents(stored)
    monkeypatch.delattr(Search, "_advance")
    assert_same(falsify(stored), unbroken)
    assert contents(stored) == before


@pytest.mark.parametrize("method", ["ose", "de"])
def test_a_larger_budget_continues(tmp_path, method):
    falsify(tmp_path, method=method, budget=101)
    assert_same(falsify(tmp_path, method=method), falsify(method=method))


@pytest.mark.usefixtures("saving_often")
def test_resuming_after_ctrl_c(tmp_path, unbroken, monkeypatch):
    fail_at(monkeypatch, Search, "_advance", 4, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        falsify(tmp_path)
    assert 0 < osejax.load(tmp_path).simulations < unbroken.simulations
    assert_same(falsify(tmp_path), unbroken)


@pytest.mark.usefixtures("saving_often")
@pytest.mark.parametrize("call", range(1, 40, 3))
def test_resuming_after_a_stop_at_any_point_of_a_save(tmp_path, unbroken, monkeypatch, call):
    with monkeypatch.context() as patch:
        fail_at(patch, os, "replace", call, SystemExit())
        with pytest.raises(SystemExit):
            falsify(tmp_path)
    if (tmp_path / "run.json").exists():
        assert osejax.load(tmp_path).simulations > 0
    assert_same(falsify(tmp_path), unbroken)


def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch):
    falsify(tmp_path, budget=100)
    before = contents(tmp_path)
    fail_at(monkeypatch, folder, "_stage", 3, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    with pytest.raises(InputError, match="No space left"):
        falsify(tmp_path)
    assert contents(tmp_path) == before
    assert_same(falsify(tmp_path), unbroken)


@pytest.mark.slow
def test_the_same_command_resumes_after_kill_9(tmp_path):
    (tmp_path / "box.py").write_text(SLOW_BOX)
    command = [sys.executable, "-m", "osejax", "falsify", "box.py:box", "--method", "ose"]
    command += ["--spec", "always (y < 999)", "--budget", "300", "--json", "--out"]
    options = {"cwd": tmp_path, "env": os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}}
    with subprocess.Popen([*command, "broken"], **options) as process:
        while not (tmp_path / "broken" / "run.json").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert osejax.load(tmp_path / "broken").simulations < 300
    resumed, whole = (
        subprocess.check_output([*command, o], **options) for o in ("broken", "whole")
    )
    assert json.loads(resumed) == json.loads(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 7}, "seeds"),
        ({"method": "uniform"}, "method"),
        ({"requirements": {"high": "y < 12"}}, "requirements"),
        ({"model": MODEL.replace(parameters={"offset": 1})}, "offset"),
        ({"model": replaced(MODEL, function=lambda rows, p: {"y": rows.max()})}, "code"),
        ({"budget": 50}, "budget"),
    ],
)
def test_another_job_is_refused(stored, change, message):
    before = contents(stored)
    with pytest.raises(InputError, match=message):
        falsify(stored, **change)
    assert contents(stored) == before


@pytest.mark.parametrize("name", ["run.json", "results.json", "library-1.npz", "traces.npz"])
def test_a_damaged_run_is_refused(stored, name):
    os.truncate(stored / name, 100)
    before = contents(stored)
    for use in (osejax.load, falsify):
        with pytest.raises(InputError, match=f"damaged.*{name}"):
            use(stored)
    assert contents(stored) == before


def test_a_deleted_result_is_made_again_from_the_search(stored, unbroken):
    (stored / "results.json").unlink()
    with pytest.raises(InputError, match="is missing"):
        osejax.load(stored)
    falsify(stored)
    assert_same(osejax.load(stored), unbroken)


def test_a_newer_format_and_a_foreign_folder_are_refused(stored):
    manifest = json.loads((stored / "run.json").read_text())
    (stored / "run.json").write_text(json.dumps(manifest | {"format_version": 3}))
    before = contents(stored.parent)
    for path, message in ((stored, "newer format"), (stored.parent, "not a stored run")):
        with pytest.raises(InputError, match=message):
            falsify(path)
    assert contents(stored.parent) == before


def test_new_requirements_are_checked_without_simulating(stored):
    loaded = osejax.load(stored)
    checked = loaded.check({"broken": "y < 0", "kept": "y < 50"})
    assert checked.falsified == ("broken",)
    highest = max(np.nanmax(run.library.traces["y"]) for run in loaded.runs)
    assert checked["kept"].robustness == pytest.approx(50 - highest)


@pytest.mark.slow
def test_inherited_traces_are_not_checked(unbroken):
    with pytest.raises(InputError, match="another one's library"):
        falsify(start=unbroken).check("y < 0")
