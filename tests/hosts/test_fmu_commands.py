"""FMUs on the command line."""

import csv
import io
import json

import numpy as np
import pytest

from osejax.cli import app

QUICKLY = ("--workers", 0, "--method", "uniform", "--budget", 8, "--segments", 1, "--quiet")


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input.csv").write_text("time,u,mode,enable\n0,0.5,1,1\n")

    def run(*arguments):
        return app.run([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


def column(text, name):
    return [float(row[name]) for row in csv.DictReader(io.StringIO(text))]


def test_a_formula_on_a_local_variable_with_another_step(build_fmu, command):
    arguments = "falsify", build_fmu(2), *QUICKLY, "--json", "--spec"
    _, out, _ = command(*arguments, "always (steps < 50)", "--step", 0.05)
    assert json.loads(out)["runs"][0]["requirements"][0]["robustness"] == pytest.approx(-30, abs=1)
    status, _, err = command(*arguments, "always (stpes < 50)")
    assert status == 2 and "Did you mean 'steps'" in err


@pytest.mark.parametrize("output", ['causality="output"', '"3" causality="output"'])
def test_a_counterexample_on_a_local_variable_replays(build_fmu, command, output):
    path = build_fmu(3, {output: output.replace("output", "local")})
    spec = "LOW := always (y < 0.1)"
    status, out, _ = command("falsify", path, *QUICKLY, "--spec", spec, "--out", "run", "--json")
    assert status == 0
    found = json.loads(out)["runs"][0]["requirements"][0]
    _, out, _ = command("simulate", path, "run/counterexamples/LOW.csv", "--workers", 0)
    assert found["falsified"] and 0.1 - max(column(out, "y")) == pytest.approx(found["robustness"])


def test_param_takes_items_and_strings(build_fmu, command):
    role = 'causality="parameter" variability="fixed"'
    edits = {'"sport"': '"Option 2"'}
    extra = [
        f'<Enumeration name="choice" valueReference="18" {role} declaredType="Mode" start="1"/>',
        '<Int64 name="chosen" valueReference="18" causality="output"/>',
        '<Float64 name="length" valueReference="17" causality="output"/>',
    ]
    arguments = "simulate", build_fmu(3, edits, extra=extra), "input.csv", "--workers", 0
    given = "--param", "choice=Option 2", "--param", "label=a=b", "--param", "gain=3"
    _, out, _ = command(*arguments, *given)
    assert (column(out, "chosen")[0], column(out, "length")[0]) == (5, 3)
    assert column(out, "y")[-1] == pytest.approx(1.5 * (1 - np.exp(-4)))
    status, _, err = command(*arguments, "--param", "gain=high")
    assert status == 2 and "'gain' takes a number, not 'high'" in err


def test_a_black_box_has_no_step(command, tmp_path):
    (tmp_path / "box.py").write_text(
        "import osejax\n"
        "model = osejax.BlackBox(print, inputs={'u': (0, 1)}, outputs=['y'], horizon=1)\n"
    )
    status, _, err = command("falsify", "box.py:model", "--spec", "y > 0", "--step", 0.1)
    assert status == 2 and "--step is for a System or an FMU" in err
