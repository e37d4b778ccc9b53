"""Recorded traces that other tools misjudge, from the file to the verdict."""

import math

import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.signals.files import read_trace


@pytest.fixture
def recorded(tmp_path):
    def recorded(time, **signals):
        rows = [("time", *signals), *zip(time, *signals.values(), strict=True)]
        (tmp_path / "trace.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        return read_trace(tmp_path / "trace.csv", signals)

    return recorded


@pytest.mark.parametrize(
    ("formula", "time", "x", "satisfied", "robustness"),
    [
        ("x >= 2", [0], [2], True, 0),
        ("x > 2", [0], [2], False, 0),
        ("x != 2", [0], [5], True, 2.5),
        ("3 - x > 0", [0], [1], True, 2),
        ("(x < 1) until[0,3] (x >= 1)", range(4), [0, 0, 3, 3], True, 1),
        ("eventually[0,9] (x > 0)", range(3), [-1, 2, -1], True, 2),
        ("eventually[0,2] (x > 0)", [0, 2, 4], [-1, 4, 9], True, 4),
        ("eventually[0,0.3] (x > 0)", [i * 0.1 for i in range(6)], range(6), True, 3),
        ("eventually[0,0.3] (x > 0)", [f"1709287200.{i}" for i in range(1, 7)], range(6), True, 3),
        ("eventually[0.01,0.1] (x > 0)", [0, 0.1, 0.2, 0.3], [5, 1, 9, 9], True, 1),
        ("always[0,0.3] (x > 0)", [i * 0.025 for i in range(14)], [1] * 12 + [-1, 1], False, -1),
        ("always[0,2] (x > 0)", [0, 1, 10, 11], [1, 1, -1, 1], True, 1),
        ("always (x < 3)", [0, 1, 1, 2], [0, 4, 0, 0], False, -1),
        (
            "always[0,0.3] (x < 3)",
            [0, 5e-11, 0.10000000149, 0.30000001192],
            [0, 0, 0, 5],
            False,
            -2,
        ),
        ("always[0,2] (x > 0)", [100, 101, 102, 103], [3, 2, 1, -1], True, 1),
    ],
)
def test_windows_follow_the_time_stamps(recorded, formula, time, x, satisfied, robustness):
    assert stl.evaluate(formula, recorded(time, x=x)) == (robustness, satisfied)


def test_a_column_of_whole_numbers_gives_equality_a_margin(recorded):
    trace = recorded(range(3), g=[2, 2, 2], v=[5, -7, 5])
    assert stl.evaluate("always[0,2] (g == 2 implies v >= 0)", trace) == (-0.5, False)


def test_a_window_between_samples_is_an_error(recorded):
    with pytest.raises(InputError, match="sample"):
        stl.evaluate("eventually[0.02,0.08] (x > 0)", recorded([0, 0.1, 0.2], x=[1, 1, 1]))


def test_nan_gives_no_verdict_and_names_the_signal_and_the_instant(recorded):
    with pytest.raises(InputError, match="line 3: 'x' at time 1 s is NaN"):
        recorded(range(3), x=[3, "NaN", 1])


ROWS = "time,pos[0],pos[1],y,armed,cap\n0,3,4,[1 2],true,1\n1,6,8,[2 2],FALSE,1\n"


@pytest.mark.parametrize(
    ("spec", "arguments", "robustness"),
    [
        ("always (norm(pos) < 9)", {}, -1),
        ("always (pos[1] - pos[0] > time)", {}, 1),
        ('max(y) - "y[1]" > pi', {}, 1 - math.pi),
        ("armed and next not armed", {}, 0.5),
        ("param c=1\np := pos[0] < c\nR := not p", {"parameters": {"c": 7}, "only": "p"}, 4),
    ],
)
def test_vectors_booleans_and_parameters(tmp_path, spec, arguments, robustness):
    (tmp_path / "trace.csv").write_text(ROWS)
    (verdict,) = stl.monitor(spec, tmp_path / "trace.csv", **arguments)
    assert verdict.robustness == robustness


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("y[1] > 0", "two readings"),
        ("pos > 0", "pos has 2 entries"),
        ("param cap=3\nR := pos[0] < cap", "'cap' has two meanings"),
        ("pos[0] < limit", "unknown column 'limit'.*If it is a parameter"),
    ],
)
def test_names_are_checked_against_the_headings(tmp_path, spec, message):
    (tmp_path / "trace.csv").write_text(ROWS)
    with pytest.raises(InputError, match=message):
        stl.monitor(spec, tmp_path / "trace.csv")


def test_time_allows_for_rounding_in_a_file_as_it_does_on_a_trace(tmp_path):
    (tmp_path / "trace.csv").write_text("t,x\n" + "".join(f"{i * 0.1},{i}\n" for i in range(6)))
    assert stl.monitor("always (time <= 0.3 iff x <= 3)", tmp_path / "trace.csv").satisfied


def test_a_column_takes_precedence_over_pi_in_any_case(tmp_path):
    (tmp_path / "trace.csv").write_text("t,PI (V)\n0,7\n")
    assert stl.monitor("pi > 0", tmp_path / "trace.csv")["pi > 0"].robustness == 7
