"""A new operator needs only its entry in the table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.stl.operators import OPERATORS, Operator
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.scoring import plan_for
from osejax.stl.semantics.smooth import smooth_scores
from osejax.stl.semantics.stacks import worth_stacking
from osejax.stl.windows import Window
from tests.stl.reference import random_trace, trace_of, with_events


def behind(stamps, bounds, start, stop):
    now = stamps.array[start:stop]
    low = np.searchsorted(stamps.array, now - bounds[1], "left")
    high = np.searchsorted(stamps.array, now - bounds[0], "right")
    return Window(start, low.astype(np.int32), high.astype(np.int32), np.zeros(now.size, bool))


def following(stamps, bounds, start, stop):
    now, size = np.arange(start, stop, dtype=np.int32), stamps.array.size
    return Window(start, now + 1, np.minimum(now + 2, size), now + 1 == size)


PAST = {"locate": behind, "bounded": True, "past": True}
NEW = [
    Operator("lately", 1, soft_words=("lately",), **PAST),
    Operator("hitherto", 1, every=True, words=("hitherto",), symbols="⊟", **PAST),
    Operator("after", 2, soft_words=("after",), binding=40, **PAST),
    Operator("then", 1, words=("then",), locate=following),
    Operator(
        "like",
        2,
        words=("like",),
        binding=5,
        joins=lambda p, q: (("and", p, q), ("not", ("or", p, q))),
    ),
]


@pytest.fixture(autouse=True)
def new_operators(monkeypatch):
    for operator in NEW:
        monkeypatch.setitem(OPERATORS, operator.name, operator)


def by_definition(op, trace, bounds):
    """The robustness at each sample of `op` applied to x > 0, or to x > 0 and y > 0."""
    x, y = trace["x"], trace["y"]
    for now, ago in enumerate(trace.time[:, None] - trace.time):
        window = np.flatnonzero((bounds[0] <= ago) & (ago <= bounds[1]))
        waits = [x[j + 1 : now + 1].min(initial=y[j]) for j in window]
        yield {
            "lately": x[window].max(initial=-np.inf),
            "hitherto": x[window].min(initial=np.inf),
            "after": max(waits, default=-np.inf),
            "then": x[now + 1 : now + 2].max(initial=-np.inf),
            "like": max(min(x[now], y[now]), -max(x[now], y[now])),
        }[op]


def cases(trace):
    for operator in NEW:
        for bounds in [(0, 2), (1, 3), (2, np.inf)] if operator.bounded else [(0, 0)]:
            word = operator.name + "[{},{}]".format(*bounds) * operator.bounded
            inner = (
                f"{'(x > 0) ' * (operator.operands - 1)}{word} ({'xy'[operator.operands - 1]} > 0)"
            )
            scores = np.array(list(by_definition(operator.name, trace, bounds)))
            for start, end in [(0, 1), (3, 5), (4, 30)]:
                inside = scores[(start <= trace.time) & (trace.time <= end)]
                yield f"always[{start},{end}] ({inner})", inside.min(initial=np.inf)
                yield f"always[{start},{end}] (not ({inner}))", (-inside).min(initial=np.inf)


def test_they_parse_and_print():
    for written, _ in cases(random_trace(np.random.default_rng(0), 8)):
        assert str(stl.parse(written)) == written
    assert stl.parse("⊟[0,1] lately x > 0") == stl.parse("HITHERTO[0,1] (lately[0,inf] (x > 0))")
    assert stl.parse("G ⊟ x > 0") == stl.parse("always hitherto x > 0")
    assert stl.parse("lately > after").signals == ("lately", "after")
    assert str(stl.parse("true like false -> true")) == "(true) like ((false) implies (true))"
    assert stl.parse("always[0,2] lately[0,9] x > 0").horizon == 2
    with pytest.raises(InputError, match=r"as in a after \(b until c\)"):
        stl.parse("x > 0 after y > 0 until true")


@pytest.mark.parametrize("seed", range(3))
def test_they_score_and_explain_by_their_definitions(seed):
    rng = np.random.default_rng(seed)
    trace = random_trace(rng, 10, uneven=seed == 1)
    trace = with_events(rng, trace) if seed == 2 else trace
    trace["x"][:], trace["y"][:] = rng.normal(0.5, 1, (2, 10))
    for written, expected in cases(trace):
        formula = stl.parse(written)
        assert stl.evaluate(formula, trace) == (expected, expected > 0), written
        assert (stl.violation_distance(formula, trace) > 0) == (expected > 0), written
        if np.isfinite(expected):
            error = abs(smooth_scores(formula, trace, 0.01) - expected)
            assert error <= stl.smoothing_bound(formula, trace, 0.01) + 1e-12, written
        evidence = stl.explain(formula, trace).evidence
        assert min((abs(e.margin) for e in evidence), default=np.inf) == abs(expected), written


@pytest.mark.slow
def test_they_compile_in_stacks():
    trace = random_trace(np.random.default_rng(0), 10)
    written, expected = zip(*cases(trace), strict=True)
    assert worth_stacking(plan_for(tuple(map(stl.parse, written)), trace), ())
    assert stl.robustness(written, jax.tree.map(jnp.asarray, trace)).tolist() == list(expected)


def test_they_are_put_into_words_and_their_premises_are_followed():
    trace = trace_of(x=[5, -1, -2, -3], y=[0, 0, 0, 0])
    assert str(stl.explain("always[3,3] lately[1,2] x > 0", trace)) == (
        "Violated by 1: x > 0 fails from 1 s to 2 s, most narrowly at 1 s (x is -1)."
    )
    implication = stl.parse("x > 0 implies y > 0")
    for inner, unmet in [
        ("hitherto[0,2] ({})", True),
        ("hitherto[0,3] ({})", False),
        ("({}) after[0,3] true", True),
        ("true after[0,3] ({})", False),
    ]:
        found = stl.explain(f"always[3,3] ({inner.format(implication)})", trace).unmet_premises
        assert found == (implication,) * unmet
    assert check({"early": stl.parse("lately[7,9] x > 0")}, trace) == []
