import pytest

from osejax import stl
from osejax.errors import InputError

CLEAN = "# Limits\nslow := speed < 120\nAT1 := always[0,20] slow\n"
EXPECTED = {"slow": stl.parse("speed < 120"), "AT1": stl.parse("always[0,20] (speed < 120)")}


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("Limits", "Übersicht").encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t\n\n  ").encode(),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        CLEAN.replace("120", "120  # it's := km/h").encode(),
        CLEAN.replace("] ", "]\n    ").encode(),
        b"slow:=speed<120; AT1:=always[0,20]slow;",
    ],
)
def test_file_as_people_save_it(tmp_path, data):
    (tmp_path / "limits.stl").write_bytes(data)
    assert stl.load_requirements(str(tmp_path / "limits.stl")) == EXPECTED


def test_error_names_the_file_and_the_line(tmp_path):
    (tmp_path / "limits.stl").write_text(CLEAN + "AT2 := always (speed <)\n")
    with pytest.raises(InputError, match=r"limits\.stl, line 4, column 23"):
        stl.load_requirements(tmp_path / "limits.stl")


def test_names_formulas_and_mappings_mix():
    found = stl.load_requirements(["AT1", "x > 0", {"fast": "not slow"}], known=EXPECTED)
    assert found == {
        "AT1": EXPECTED["AT1"],
        "x > 0": stl.signal("x") > 0,
        "fast": ~EXPECTED["slow"],
    }


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("AT11", "Did you mean 'AT1'"),
        ("missing.stl", "no such file"),
        ("a := x > 0\na := x > 1", "defined twice"),
        ("a := b\nb := x > 0", "before its use"),
        ("x > 0\ny > 0", "name it"),
        ("# nothing\n", "no requirements"),
        ([], "no requirements"),
        (3, "must be formulas"),
    ],
)
def test_bad_requirements_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        stl.load_requirements(spec, known=EXPECTED)
