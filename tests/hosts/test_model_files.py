"""Models named as `file.py:name`."""

import sys

import numpy as np
import pytest

from osejax.cli.loading import load_model_file
from osejax.errors import InputError

FILE = """\
from osejax.systems.blackbox import BlackBox
from neighbour import scale

print("loading")

def simulate(scenario):
    return {"y": scale(scenario.inputs["u"](scenario.time))}

def build():
    return BlackBox(simulate, inputs={"u": (0, 1)}, outputs=["y"], horizon=1, segments=1, workers=1)

model = build()
number = 3

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "neighbour.py").write_text("def scale(values): return 3 * values")

    def save(text=FILE, name="users_plant.py"):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    yield save
    for module in ("neighbour", "users_plant"):
        sys.modules.pop(module, None)


def simulates(model):
    trace, reasons = model.run_batch(np.full((1, 1, 1), 0.5), {})
    return reasons == [""] and (trace["y"] == 1.5).all()


@pytest.mark.parametrize("name", [":model", ":build", ""])
def test_a_model_a_factory_or_the_only_model(save, name):
    assert simulates(load_model_file(save() + name).replace(workers=0))


@pytest.mark.parametrize("file", ["users_plant.py", "random.py"])
def test_workers_find_neighbours_and_do_not_run_the_file_again(save, capfd, file):
    model = load_model_file(save(name=file))
    assert hasattr(sys.modules["random"], "shuffle")
    assert simulates(model)
    assert capfd.readouterr() == ("", "loading\n")


@pytest.mark.parametrize(
    ("definition", "one"),
    [
        ("library = ctypes.CDLL(None)", "library.abs(-1)"),
        ("class State(ctypes.Structure): _fields_ = [('x', ctypes.c_int)]", "State(1).x"),
    ],
)
@pytest.mark.slow
def test_a_file_that_binds_c_code_is_imported_by_its_workers(save, definition, one):
    text = f"import ctypes\n{definition}\n" + FILE.replace("scale(", f"{one} * scale(")
    assert simulates(load_model_file(save(text)))


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (FILE, ":modle", "unknown name 'modle'. Did you mean 'model'"),
        (FILE, ":number", "'number' is int, not a model"),
        (FILE, ":simulate", r"needs arguments.*osejax\.BlackBox\(simulate"),
        (FILE + "other = build()", "", "Candidates: model, other"),
        ("x = 1\ny = 1 / 0", ":model", "line 2: ZeroDivisionError"),
        ("x = 1\ndef f(:", ":model", "line 2: SyntaxError"),
        ("import sys\nsys.exit(1)", ":model", "line 2: SystemExit"),
        (FILE.replace("(0, 1)", "(1, 0)"), ":model", "line 10: the bounds of 'u' are reversed"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults_are_named(save, text, name, message):
    with pytest.raises(InputError, match=message):
        load_model_file(save(text) + name)


def test_a_missing_file_suggests_a_neighbour(save):
    with pytest.raises(InputError, match=r"no such file.*Did you mean 'users_plant\.py'"):
        load_model_file(save().replace("users_plant", "user_plant") + ":model")
