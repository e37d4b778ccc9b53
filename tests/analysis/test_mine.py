import math

import jax
import pytest

import osejax
from osejax.stl import always, signal


def mine(model, formula, low, high, **settings):
    settings = {"method": "nonuniform", "budget": 800} | settings
    return osejax.mine(model, formula, {"c": (low, high)}, **settings)


@pytest.mark.parametrize(
    ("formula", "low", "high", "value", "safe_side"),
    [
        ("always (y < c)", 0, 50, 10, "above"),
        ("always[0,4] (y > c)", -1000, 0, -4, "below"),
        ("always (abs(y - c) < 14)", 0, 50, 4, "below"),  # its robustness is not monotone
        ("always[0,c] (y < 6.5)", 1, 10, 7, "below"),
        ("eventually[1,c] (y + time > 1 or time > 7.5)", 1, 10, 8, "above"),
        ("always (y < c)", 0, 1e12, 10, "above"),
        ("param c=3\nR := always (y < c / 1000)", 0, 1e6, 1e4, "above"),
        (lambda c: always(signal("y") < c + 1e6), -1e6, -1e6 + 50, -1e6 + 10, "above"),
    ],
)
@pytest.mark.slow
def test_the_value_is_the_closed_form(box, formula, low, high, value, safe_side):
    found = mine(box, formula, low, high)
    assert found.value == pytest.approx(value, abs=1e-4 * min(abs(value), high - low))
    assert (found.safe_side, found.simulations) == (safe_side, 800)
    assert not osejax.stl.satisfied(found.verdict.formula, osejax.replay(box, found.verdict))
    assert "no proof" in str(found)


@pytest.mark.slow
def test_new_thresholds_compile_nothing_and_the_replay_violates(leaky, compilations):
    first = mine(leaky, "always (y < c)", 0, 2, method="auto", budget=1000)
    assert first.value == pytest.approx(1 - math.exp(-5), rel=0.01)
    assert osejax.replay(leaky, first.verdict)["y"].max() >= first.value
    compilations.clear()
    mine(leaky, "always (y < c)", 0.1, 3, method="auto", budget=1000, key=1)
    assert not compilations


@pytest.mark.slow
def test_traces_that_just_miss_a_premise_do_not_hold_the_search():
    # y passes 10 only in the 11th segment, and falls for the other 19.
    formula = "always (y > 10 implies always (y > c))"
    for key in range(2):
        found = osejax.mine(osejax.models.integrator(), formula, {"c": (-30, 10)}, key=key)
        assert found.value == pytest.approx(-9, rel=0.01)


@pytest.mark.slow
def test_a_violation_by_rounding_alone_is_left_out(make_box):
    # In exact numbers y passes 0.3 in the fourth step, but three come to 0.30000000000000004.
    with jax.enable_x64():
        box = make_box(segments=7, inputs={"u": osejax.Choice([-1, 1])}, parameters={"gain": 0.1})
        formula = "always (y > 0.3 implies always (y > c))"
        found = mine(box, formula, -1, 1, method="uniform", budget=4000)
    assert found.value == pytest.approx(0.1, rel=1e-3)
    assert any("c = -0.09999" in notice and "left out" in notice for notice in found.notices)


@pytest.mark.slow
def test_an_assumption_holds_for_the_last_counterexample(box):
    found = mine(box, "always (y < c)", 0, 50, assume="always (u <= 0.5)")
    assert found.value == pytest.approx(5, rel=1e-4) and found.verdict.input.max() <= 0.5


@pytest.mark.parametrize(
    ("formula", "low", "high", "message"),
    [
        ("always (abs(y - c) < 20)", -25, 25, "not monotone in c"),
        ("always (y < abs(c))", -50, 50, "not monotone in c"),
        ("always (y < c)", 11, 50, "no change.*no counterexample"),
        ("always (y < c)", 0, 9, "no change.*exist from c = 0 to 9"),
        ("always (y > 3 implies eventually[0,c] (y < 3 or time > 99))", 1, 12, "trace ends"),
        ("always (y < 3)", 0, 1, "unknown parameter 'c'"),
        ("param c=1\nalways (y < 3)", 0, 1, "does not depend on c"),
        (["always (y < c)", "always (y > -c)"], 0, 50, "one requirement, not 2"),
        ("always[2,c] (y < 3)", 0, 5, r"window \[2,0\]"),
        ("always (y < c)", 5, 5, "finite range"),
    ],
)
@pytest.mark.slow
def test_what_has_no_answer_is_refused(box, formula, low, high, message):
    with pytest.raises(osejax.InputError, match=message):
        mine(box, formula, low, high)


def test_a_parameter_of_the_model_is_refused(box):
    with pytest.raises(osejax.InputError, match="belongs to box"):
        osejax.mine(box, "always (y < gain)", {"gain": (0, 1)})


def test_the_plot_ends_at_the_value(box):
    found = mine(box, "always (y < c)", 0, 50)
    assert found.plot().axes[0].lines[0].get_xydata()[-1].tolist() == [800, found.value]
