import math
import pickle
from importlib.resources import files

import jax
import jax.numpy as jnp
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl import always, eventually, implies, maximum, minimum, signal, until
from osejax.stl.functions import FUNCTIONS
from osejax.stl.operators import OPERATORS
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
    *spelled("{}[1,2] x > 0", "once O once_ Once", stl.once(P, (1, 2))),
    *spelled("{}(x > 0)", "historically H hist", stl.historically(P)),
    *spelled("x > 0 {}[1:2] y < 1", "since S since_", stl.since(P, Q, (1, 2))),
    *spelled("x > 0 {} y < 1", "unless W", stl.unless(P, Q)),
    *spelled("x > 0 {} y < 1", "iff <-> <=> ↔", stl.iff(P, Q)),
    *spelled("x > 0 {} y < 1", "xor XOR ⊕", stl.xor(P, Q)),
    *spelled("{} x > 0", "next X", stl.next_(P)),
    *spelled("{} x > 0", "prev Y", stl.prev(P)),
    ("sX s_prev x > 0", stl.next_(stl.prev(P, strong=True), strong=True)),
    ("rise(x > 0) or fall(y < 1)", stl.rise(P) | stl.fall(Q)),
    ("next (x + y) / 2 > 0", stl.next_((x + y) / 2 > 0)),
    *spelled("{} > 0", "x^2 x**2 pow(x,2) x.^2 x[t].^2", x**2 > 0),
    ("-x^-y < (-2)^x * (x^2)^3", -(x**-y) < (-2) ** x * (x**2) ** 3),
    ("sqrt(x) + exp(y) > ln(x)", stl.sqrt(x) + stl.exp(y) > stl.log(x)),
    ("sin(x) ./ cos(y) > atan2(x, 1)", stl.sin(x) / stl.cos(y) > stl.apply("atan2", "x", 1)),
    *spelled("x[t{}] > y", "+0.5 +500ms +1/4+1/4 -1+3*0.5", stl.shift(x, 0.5) > y),
    ("abs(x[t-1] - y) > 0", stl.shift(abs(x - stl.shift(y, 1)), -1) > 0),
    ("x implies once y[t-1]", implies(stl.boolean("x"), stl.once(stl.boolean(stl.shift(y, -1))))),
    ("norm(x - [1, y[0]]) > y[1][2]", stl.norm(x - [1, y[0]]) > y[1, 2]),
    (
        "F[0] > H[0,1] and O[1,2] < 0",
        (signal("F")[0] > signal("H")[0, 1]) & (signal("O")[1, 2] < 0),
    ),
    *spelled(
        "G[{}] x > 0", "0.5,2 500ms:2s 500:2000ms 1/2,sqrt(4) 0.7-0.2,1+1000ms", always(P, (0.5, 2))
    ),
    ("alw_[0 120] x > 0", always(P, (0, 120))),
    ("always[0,2 min] /* so */ x > 0 # far", always(P, (0, 120))),
    # Binding, tightest first: prefixes, until, and, or, implies, iff.
    ("not x > 0 until y < 1", until(~P, Q)),
    ("always x > 0 and y < 1", always(P) & Q),
    ("x > 0 and y < 1 until x > y", P & until(Q, R)),
    ("x > 0 or y < 1 and x > y", P | (Q & R)),
    ("x > 0 or y < 1 implies x > y", implies(P | Q, R)),
    ("x > 0 iff y < 1 implies x > y", stl.iff(P, implies(Q, R))),
    ("once x > 0 since y < 1 and x > y", stl.since(stl.once(P), Q) & R),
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
        ("x > 0 sinse y > 0", 7, "unknown operator 'sinse'. Did you mean 'since'"),
        ("x > 0 release y > 0", 7, "unknown operator 'release'"),
        ("alwys (x > 0)", 1, "unknown operator 'alwys'. Did you mean 'always'"),
        ("y > 0 or eventualy[0,1] x > 0", 10, "Did you mean 'eventually'"),
        ("engine speed > 3", 8, 'write "engine speed"'),
        ("der(x) > 0", 1, r'write "der\(x\)"'),
        ("x < 120 km/h", 9, "has no unit"),
        ("x < 20ms", 5, "unit of its signal"),
        ("always[0,5 days] x > 0", 12, "one of the units"),
        ("always[1,1500ms] x > 0", 7, "at 1 s or at 1 ms"),
        ("always[0,w] x > 0", 7, "'w' has no value"),
        ("x[t*2] > 0", 4, "Write a shift"),
        ("x - prev(x) > 1", 5, r"write x\[t-0.1\]"),
        ("prev(x) < x", 1, r"write x\[t-0.1\]"),
        ("next[0,1] x > 0", 1, "takes no window"),
        ("x^2^3 > 0", 1, "tools disagree"),
        ("x > y // 2", 8, "floor"),
        ("pow(x) > 0", 1, "two arguments, not 1"),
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
        (lambda: x[-1], "whole number from 0"),
        (lambda: (x + y)[0], "only a signal or a list"),
        (lambda: stl.boolean(x + y), "expected a signal"),
        (lambda: stl.shift(x, y), "'y' has no value"),
        (lambda: stl.apply("sine", x), "Did you mean 'sin'"),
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
    formula = stl.parse("once[0,9] next (v[1][t+2] > v[0][t-5] unless[0,3] true)")
    assert (formula.signals, formula.horizon) == (("v[1]", "v[0]"), 5)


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


NEWER = {word for o in OPERATORS.values() for word in o.soft_words} | set(FUNCTIONS)
NEWER |= {"param", "signal", "float", "const", "input", "specification", "time", "pi", "ms", "inf"}


@pytest.mark.parametrize("word", sorted(NEWER))
def test_newer_words_still_name_signals_and_entries(word):
    s = signal(word)
    for written, formula in [
        ("{0} > 0", s > 0),
        ("{0} - x != {0} * 2", s - x != s * 2),
        ("always (abs({0}) < {0})", always(abs(s) < s)),
    ]:
        assert stl.parse(written.format(word)) == formula
        assert str(formula) == written.format(word)
    entries = """
        {0} := {0}[t] > 0
        A := {0} U -x > 0
        B := G {0} until_[0,1] {0}
        C := not {0} U ({0}) or
            {0} and
            {0} > x
    """
    assert stl.load_requirements(entries.format(word)) == {
        word: (p := s > 0),
        "A": until(p, -x > 0),
        "B": until(always(p), p, (0, 1)),
        "C": until(~p, p) | (p & (s > x)),
    }
    assert stl.robustness(f"{word} > 1", Trace([0], {word: [5]})) == 4
    for newer in (stl.once(stl.boolean(word)), s[0, 1] - x > 0, stl.shift(s, 1) - s[0] > 0):
        assert stl.parse(str(newer)) == newer
