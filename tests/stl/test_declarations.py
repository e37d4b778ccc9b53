"""Parameters, named numbers and expressions, and files in the styles of Breach and RTAMT."""

import math

import jax
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.stl.syntax.grammar import grammar
from osejax.stl.syntax.requirements import read_requirements
from tests.stl.reference import trace_of

BREACH = """
# A tank
signal level
  input signal demand, valve
param cap=7, w=2., lag = .5

full := level[t] >= cap
surge := demand[t+lag]-demand[t] > cap/10
no_spill := alw_[0, 2*w+1] (not (full))
output signal alarm
param cap=9
warned := alw_[lag, horizon-w] ( surge =>
    ev_[0,w] (alarm[t]==1 or full) )
param horizon=20
"""
RTAMT = """
/* A door's
   interlock */
specification Interlock
from door_msgs.msg import Reading
  input Reading gap   // in m; it's < 1
  input bool locked
  float speed; output float kmh
  bool moving
  const float crawl = 1.5
  const int T = 300
  @ topic(gap, door/gap)

  kmh = speed * 3.6
  moving = kmh > crawl
    and not locked
  (moving -> once[0:T ms] (gap.value <= 0))
"""


def parsed(**texts):
    return {name: stl.parse(text) for name, text in texts.items()}


def test_a_file_from_breach():
    assert stl.load_requirements(BREACH) == parsed(
        no_spill="always[0,5] not level >= 7",
        warned="G[0.5,18] (demand[t+0.5] - demand > 9 / 10 -> F[0,2] (alarm == 1 or level >= 9))",
    )


@pytest.mark.parametrize("end", ["", ";"])
def test_a_file_from_rtamt(end):
    text = RTAMT.replace("3.6", "3.6" + end).replace("not locked", "not locked" + end) + end
    assert stl.load_requirements(text) == parsed(
        Interlock="speed * 3.6 > 1.5 and not locked implies once[0,0.3] gap.value <= 0"
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tol := 0.5\nerr := abs(y - ref)\nR := G (err < tol)", {"R": "G (abs(y - ref) < 0.5)"}),
        ("e := y - r[t-1]\nR := e[t+1] > e", {"R": "y[t+1] - r > y - r[t-1]"}),
        ("c := 2\np := c < x\nR := G p", {"p": "x > 2", "R": "G x > 2"}),
        ("T := 200ms; v := speed; G[0,T] v < 3", {"G[0,T] v < 3": "G[0,0.2] speed < 3"}),
        ("goal := [1, 2]\nR := norm(p - goal) < goal[1]", {"R": "norm(p - [1, 2]) < 2"}),
        ("param a=1, b=max(a, 2),\n  T=inf\nR := G[b,T] x > -a", {"R": "G[2,inf] x > -1"}),
        ("param a=1\nparam a=a+1\nR := x > a", {"R": "x > 1 + 1"}),
        ("R := ready", {"R": "ready"}),
        ("out = always(x > 0)", {"out": "G x > 0"}),
        ("p = x > 0; q = y > 0\nout = p until[0:1] q;", {"out": "x > 0 U[0,1] y > 0"}),
        ("float x\nbool b\nidle = x\nout = x and b", {"out": "x > 0 and b"}),
        ("gear = 2 and G x > 0", {"gear = 2 and G x > 0": "gear == 2 and G x > 0"}),
        ("param c=2\ngear = c", {"gear = c": "gear == 2"}),
        ("always car.ok", {"always car.ok": "G car.ok"}),
    ],
)
def test_named_numbers_expressions_and_assignments(text, expected):
    assert stl.load_requirements(text) == parsed(**expected)


def test_parameters_take_the_place_of_every_declared_value():
    found = stl.load_requirements(BREACH, parameters={"cap": 3, "w": 1, "horizon": math.inf})
    assert found["no_spill"] == stl.parse("always[0,3] not level >= 3")
    assert "always[0.5,inf]" in str(found["warned"]) and "level >= 3" in str(found["warned"])
    spec = ["tol := 1\nA := x < tol", {"B": stl.signal("c") < stl.signal("x")}, "G[0,w] A"]
    assert stl.load_requirements(spec, parameters={"tol": 2, "c": 3, "w": 4}) == parsed(
        A="x < 2", B="x > 3", **{"G[0,w] A": "G[0,4] x < 2"}
    )


def test_a_threshold_may_be_traced_and_a_bound_may_not():
    def margin(c, w=1):
        formula = stl.parse("always[0,w] (x < 2 * c)", {"c": c, "w": w})
        return stl.robustness(formula, trace_of(x=[1, 2, 9]))

    assert jax.value_and_grad(margin)(3.0) == (4, 2)
    with pytest.raises(InputError, match="one plain number"):
        jax.eval_shape(margin, 1.0, 1.0)


def test_entries_are_picked_by_name_whatever_is_wrong_with_others(tmp_path):
    (path := tmp_path / "tank.stl").write_text(BREACH + "open := G[0,far] full\nbad := (\n")
    expected = parsed(full="level >= 7", no_spill="always[0,5] not level >= 7")
    assert stl.load_requirements(f"{path}:full, no_spill") == expected
    assert stl.load_requirements(path, only=["full", "no_spill"]) == expected
    assert stl.load_requirements("full", path, parameters={"cap": 1}) == parsed(full="level >= 1")
    with pytest.raises(InputError, match="Did you mean 'surge'"):
        stl.load_requirements(f"{path}:surg")
    with pytest.raises(InputError, match=r"line 15, column 10: .* 'far' has no value"):
        stl.load_requirements(path, only="open")


def test_offered_values_are_shared_with_a_model():
    spec = "param unused=1\nR := G[0,w] (x < c * gain)"
    offered = {"w": 2, "c": 3, "gain": 4, "unused": 5, "mass": object()}
    assert read_requirements(spec, None, offered, ["x", "gain"]) == (
        parsed(R="G[0,2] (x < 3 * gain)"),
        {"w", "c", "unused"},
    )


def test_a_formula_of_many_lines_is_parsed_once(monkeypatch):
    parse, texts = grammar().parse, []
    monkeypatch.setattr(grammar(), "parse", lambda text: texts.append(text) or parse(text))
    stl.load_requirements("R := x > 0 and\n x > 1 &&\n x > 2\n or x >\n 3")
    assert len(texts) == 1


def test_a_long_chain_of_entries_is_not_deep():
    lines = ["p0 := x > 0", *(f"p{n + 1} := p{n}" for n in range(1200))]
    assert stl.load_requirements("\n".join(lines), only="p1200") == parsed(p1200="x > 0")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("param c\nR := x < c", {}, "line 2, column 10: the parameter 'c' has no value"),
        ("R := x < c", {"signals": ["x"]}, "R: unknown signal 'c'.*If it is a parameter"),
        ("param c=1\nR := x < c", {"parameters": {"cc": 2}}, "parameter 'cc'. Did you mean 'c'"),
        ("R := x < c", {"parameters": {"c": "2"}}, "'c' must be a number"),
        ("R := x < c", {"parameters": {"c": math.nan}}, "'c' must be a number"),
        ("R := x < c", {"parameters": {"c": math.inf}}, "c is infinite"),
        ("param c=1\nR := x < c", {"signals": ["x", "c"]}, "'c' has two meanings"),
        ("e := x - 1\nR := e < 1", {"signals": ["x", "e[0]"]}, "'e' has two meanings"),
        ("R := x < c", {"parameters": {"c": 1}, "signals": ["x", "c"]}, "'c' has two meanings"),
        ("param x=1\nR := x[t] < 2", {}, "'x' has two meanings"),
        ("param x=1\nsignal x\nR := x < 2", {}, "'x' has two meanings"),
        ("param c=1\nc := 2\nR := x < c", {}, "'c' has two meanings"),
        ("x := 2 * x\nR := x < 1", {}, "'x' has two meanings"),
        ("R := e < 1\ne := abs(x)", {}, "before its use"),
        ("slow := x < 1\nR := G slw", {"signals": ["x"]}, "Did you mean 'slow'"),
        ("p := x < 1\nR := p + 1 > 0", {"signals": ["x"]}, "a condition, not a number"),
        ("p := x < 1\nR := p[t+1]", {}, "only signals and expressions can be shifted"),
        ("e := abs(x)", {}, "there is no requirement"),
        ("c := 1\nR := x < c", {"only": "c"}, "not a requirement"),
        ("param c=x\nR := x < c", {}, "line 1, column 7: .*'x' has no value"),
        ("param c=1, 2\nR := x < c", {}, "as in param a=1"),
        ("gear = 2\nalways (x > 0)", {}, "Join it to the line above"),
        ("param c=1\nR := x > c\ny > c", {}, "Join it to the line above"),
        ("param c=1\nR := x > c // 2", {}, "round down"),
        ("missing.stl:R", {}, r"missing\.stl: no such file"),
    ],
)
def test_refusals_name_their_cause(text, arguments, message):
    with pytest.raises(InputError, match=message):
        stl.load_requirements(text, **arguments)
