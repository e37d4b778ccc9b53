import math
import pickle
from importlib.resources import files

import jax
import jax.numpy as jnp
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.stl import always, eventually, implies, maximum, minimum, signal, until
from tests.stl.reference import random_cases, text, trace_of

x, y = signal("x"), signal("y")
P, Q, R = x > 0, y < 1, x > y


def spelled(template, words, formula):
    return [(template.format(word), formula) for word in words.split()]


SPELLINGS = [
    *spelled("{}[0,2] x > 0", "always ALWAYS G alw alw_ globally □ []", always(P, (0, 2))),
    *spelled("{}[0,2](x > 0)", "eventually F ev ev_ finally ◇ ◊ <>", eventually(P, (0, 2))),
    *spelled("{} (x > 0)", "always G alw always[0,inf] □[0,∞]", always(P)),
    *spelled(
        "x > 0 {}[1:2] y < 1",
        "until U until_ \N{MATHEMATICAL SCRIPT CAPITAL U}",
        until(P, Q, (1, 2)),
    ),
    *spelled("x > 0 {} y < 1", "implies -> => --> ==> → ⇒", implies(P, Q)),
    *spelled("x > 0 {} y < 1", "and AND & && /\\ ∧", P & Q),
    *spelled("x > 0 {} y < 1", "or Or | || \\/ \N{LOGICAL OR}", P | Q),
    *spelled("{}(x > 0)", "not ! ~ ¬", ~P),
    *spelled("x {} 2", "!= !== ~= ≠", x != 2),
    *spelled("x {} 2", "== =", x == 2),
    *spelled("x {} 2", "<= ≤", x <= 2),
    *spelled("x {} 2", ">= ≥", x >= 2),
    *spelled("{} > 0", "x[t] \"x\" 'x' `x`", P),
    ("alw_[0,2] (ev_[1,3] (x[t] > y[t]))", always(eventually(R, (1, 3)), (0, 2))),
    ("0 < x < 1e1", (x > 0) & (x < 10)),
    ("abs(x) + min(x, y) * max(y, 2) > -.5", abs(x) + minimum(x, y) * maximum(y, 2) > -0.5),
    ("1 - x - y / 2 / x > -x", 1 - x - y / 2 / x > -x),
    ("G > 0 and F < G", (signal("G") > 0) & (signal("F") < signal("G"))),
    ("G F x > 0", always(eventually(P))),
    ("order > notch and every > 0", (signal("order") > signal("notch")) & (signal("every") > 0)),
    ('"v [m/s]" > car.v', signal("v [m/s]") > signal("car.v")),
    # Binding, tightest first: prefixes, until, and, or, implies.
    ("not x > 0 until y < 1", until(~P, Q)),
    ("always x > 0 and y < 1", always(P) & Q),
    ("x > 0 and y < 1 until x > y", P & until(Q, R)),
    ("x > 0 or y < 1 and x > y", P | (Q & R)),
    ("x > 0 or y < 1 implies x > y", implies(P | Q, R)),
]


@pytest.mark.parametrize(("written", "formula"), SPELLINGS)
def test_text_and_python_build_the_same_formula(written, formula):
    assert stl.parse(written) == formula
    assert stl.parse(str(formula)) == formula


def test_printed_formulas_parse_back():
    for formula, _ in random_cases(0, 150):
        parsed = stl.parse(text(formula))
        assert stl.parse(str(parsed)) == parsed


@pytest.mark.parametrize(
    ("written", "column", "message"),
    [
        ("always (x > 0", 14, r"'\)' is missing"),
        ("x > 0)", 6, "closes no bracket"),
        ("x > and y", 5, "Expected a signal"),
        ("x $ 3", 3, r"unexpected '\$'"),
        ("x > 0 and", 10, "ends too soon"),
        ("always[0;2] x > 0", 9, r"\[start,end\]"),
        ("x > 1,5", 6, "decimals with a point"),
        ("y > 0 and always[3,1] x > 0", 11, "start <= end"),
        ("always[-1,1] x > 0", 1, "0 <= start"),
        ("x > 0 -> y > 0 -> x > y", 1, "chain of implies"),
        ("x > 0 U y > 0 U x > y", 1, "chain of until"),
        ("y < ab(x)", 5, "Did you mean 'abs'"),
        ("always -x", 1, "a number, not a condition"),
        ("(x > 0) + 1 > 0", 1, "a condition, not a number"),
        ("x > 1e999", 5, "must be finite"),
        ("", 1, "empty"),
    ],
)
def test_syntax_error_shows_its_place(written, column, message):
    with pytest.raises(InputError, match=message) as error:
        stl.parse(written)
    assert f"line 1, column {column}:" in str(error.value)
    assert str(error.value).splitlines()[-2:] == [f"  {written}", " " * (column + 1) + "^"]


def test_nesting_is_limited():
    trace = next(random_cases(0, 1))[1]
    deepest = "always[0,0] " * 99 + "x > 0"
    assert stl.explain(deepest, trace).robustness == trace["x"][0]
    for deeper in ("not " + deepest, "not (" * 3000 + "x > 0" + ")" * 3000):
        with pytest.raises(InputError, match="more than 100 levels"):
            stl.parse(deeper)


def test_long_chain_is_not_deep():
    assert len(stl.predicates(" and ".join(f"x > {n}" for n in range(300)))) == 300


def test_names_that_double_a_formula_are_refused():
    lines = ["p0 := x > 0", *(f"p{n + 1} := p{n} until p{n}" for n in range(40))]
    with pytest.raises(InputError, match="100,000 parts"):
        stl.load_requirements("\n".join(lines))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: 0 < x < 1, "no truth value"),
        (lambda: x > 0 & y > 0, "brackets"),
        (lambda: always(x), "expected a formula"),
        (lambda: always(P, 5), "two plain numbers"),
        (lambda: x > math.nan, "finite"),
        (lambda: x > "1", "expected a signal"),
    ],
)
def test_python_slips_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_formula_reports_its_signals_horizon_and_leaves():
    formula = always(until(y > jnp.float32(3), P, (1, 4)), (0, 2))
    assert (formula.signals, formula.horizon) == (("y", "x"), 6)
    assert jax.tree.leaves(formula) == [3]


@pytest.mark.parametrize(
    ("name", "count"), [("integrator", 16), ("transmission", 40), ("chasing_cars", 18)]
)
def test_shipped_requirement_files_load(name, count):
    assert len(stl.load_requirements(files("osejax.models") / f"{name}.stl")) == count


def test_a_long_sum_is_not_nested():
    written = " ".join(f"{'+-'[i % 2]} {i} * x" for i in range(2, 3000)).removeprefix("+ ") + " > 0"
    formula = stl.parse(written)
    assert str(formula) == written
    assert pickle.loads(pickle.dumps(formula)) == formula
    trace = trace_of(x=[2])
    assert stl.explain(formula, trace).robustness == 2 * sum((-1) ** i * i for i in range(2, 3000))
    assert stl.robustness(sum(stl.signal("x") for _ in range(300)) > 0, trace) == 600
