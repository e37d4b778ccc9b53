"""A newcomer's mistakes are refused when the system is built, with the rule, cause and fix."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import Guard, InputError, Notice, Sampled, Status, simulate
from tests.systems.toys import system


def fine(t, x, u, p):
    return {"y": 0.0}


def rising(t, x, u, p):
    return x["y"] - 1


PLACES = {
    "vector_field": lambda rule: {"vector_field": rule},
    "output": lambda rule: {"output": rule},
    "sampled[1].update": lambda rule: {"sampled": [Sampled(1, fine), Sampled(1, rule)]},
    "guards[0].condition": lambda rule: {"guards": Guard(rule, fine)},
    "guards[0].reset": lambda rule: {"guards": Guard(rising, rule)},
    "guards[0].when": lambda rule: {"guards": Guard(rising, fine, rule)},
}


def assigns(t, x, u, p):
    x["n"] += 1
    return {}


def assigns_into_an_array(t, x, u, p):
    x["v"][0] = 1.0


def assigns_a_parameter(t, x, u, p):
    p["k"] = 2 * p["k"]
    return {"y": p["k"]}


def build(**settings):
    state = {"y": 0.0, "v": np.zeros(2), "n": 0, "on": False}
    return system(**{"state": state, "parameters": {"k": 1.0, "flag": True}} | settings)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        (lambda t, x, u, p: 1 if x["y"] > 0 else 0, "jnp.where"),
        (lambda t, x, u, p: t > 1 and u["u"] > 0, "&, | and ~"),
        (lambda t, x, u, p: max(x["y"], 0), "jnp.maximum"),
        (lambda t, x, u, p: math.sin(t), "jnp.sin"),
        (lambda t, x, u, p: np.sin(x["y"]), "jnp.sin"),
        (lambda t, x, u, p: np.array([x["y"], t]), "jax.numpy"),
        (lambda t, x, u, p: [1.0, 2.0][x["n"]], "jnp.array(ratios)[gear]"),
        (lambda t, x, u, p: {0: 1.0}[x["n"]], "jnp.array(values)[mode]"),
        (lambda t, x, u, p: x["v"][x["v"] > 0], "jnp.where"),
        (lambda t, x, u, p: np.random.normal(), "jax.random"),
        (lambda t, x: 0.0, "takes (t, x), but is called with (t, x, u, p)"),
        (lambda x, t, u, p: x["y"], "It takes (t, x, u, p)"),
        (lambda t, x, u, p: x.y, "as in x['y']"),
        (lambda t, x, u, p: x["Y"], "Did you mean 'y'?"),
        (lambda t, x, u, p: x["k"], "write p['k']"),
        (lambda t, x, u, p: None, "not None"),
        (assigns_into_an_array, ".at[0].set"),
        (1.5, "must be a function"),
    ],
)
def test_a_mistake_in_any_rule(place, rule, advice):
    with pytest.raises(InputError) as caught:
        build(**PLACES[place](rule))
    assert place in str(caught.value)
    assert advice in str(caught.value)


@pytest.mark.parametrize("place", ["vector_field", "sampled[1].update", "guards[0].reset"])
@pytest.mark.parametrize(
    ("result", "advice"),
    [
        ({"yy": 1.0}, "Did you mean 'y'?"),
        ({"y": np.ones(3)}, "shape (3,)"),
        ({"v": np.ones((2, 1))}, "shape (2, 1)"),
        ({"y": "off"}, "Number the modes"),
        ({"y": None}, "not None"),
        ({"y": 1j}, "imaginary part"),
        ([1.0], "must return a dict"),
    ],
)
def test_a_result_that_does_not_fit_the_state(place, result, advice):
    with pytest.raises(InputError) as caught:
        build(**PLACES[place](lambda t, x, u, p: result))
    assert place in str(caught.value)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    "condition",
    [
        lambda t, x, u, p: x["y"] >= 1.25,
        lambda t, x, u, p: (x["v"] > 1).any() & (t > 1),
        lambda t, x, u, p: (x["y"] >= 1.25).astype(float),
        lambda t, x, u, p: 1.0 * (x["y"] >= 1.25),
        lambda t, x, u, p: jnp.where(x["y"] >= 1.25, 1, 0),
    ],
)
def test_a_comparison_is_no_condition(condition):
    with pytest.raises(InputError, match=r"guards\[0\].condition is a comparison.* x - 1.25"):
        build(guards=Guard(condition, fine))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"guards": Guard(fine, rising)}, "condition must be a number or an array, not a dict"),
        ({"guards": Guard(rising, assigns)}, "reset assigns to x"),
        ({"sampled": Sampled(1, assigns)}, "update assigns to x"),
        ({"guards": Guard(rising, fine, lambda t, x, u, p: x["v"] > 0)}, "jnp.any"),
        ({"sampled": Sampled(1, lambda t, x, u, p: {"n": x["y"]})}, "'n' starts as an integer"),
        ({"sampled": Sampled(1, lambda t, x, u, p: {"on": 0.5})}, "'on' starts as a Boolean"),
        ({"outputs": ["v[7]"]}, "unknown output"),
        ({"outputs": ["speed"], "output": lambda t, x, u, p: {"sped": t}}, "mean 'sped'"),
        ({"state": {"y": 1 + 0j}}, "'y' is complex"),
        ({"state": {"y": 0.0, "mode": "off"}}, "initial value of state 'mode'"),
        ({"state": [0.0]}, "state must be a dict"),
        ({"state": lambda: {"y": 0.0}}, r"state takes \(\), but is called with \(p\)"),
        ({"state": lambda p: {"y": math.sqrt(p["k"])}}, "state hands a value"),
        ({"state": lambda p: {"y": p["K"]}}, "mean 'k'"),
        ({"controller": diffrax.PIDController}, "controller object"),
        ({"solver": diffrax.Euler(), "controller": diffrax.PIDController(1, 1)}, "Euler lacks"),
    ],
)
def test_other_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        build(**settings)


@pytest.mark.parametrize(("name", "advice"), [("n", "as in 1.0"), ("on", "as in 1.0")])
def test_only_real_numbers_are_searched(name, advice):
    with pytest.raises(InputError, match=advice):
        build(search={name: (0, 1)})
    with pytest.raises(InputError, match=advice):
        build().replace(search={name: (0, 1)})


@pytest.mark.parametrize("values", [{"n": 1.2}, {"on": 0.3}, {"on": 2}, {"n": np.nan}])
def test_a_value_is_never_rounded_into_the_state(values):
    with pytest.raises(InputError, match="cannot be set to"):
        build().replace(parameters=values)
    with pytest.raises(InputError, match="cannot be set to"):
        simulate(build(), [[0.0]], values)


@pytest.mark.parametrize(
    ("settings", "doubt"),
    [
        ({"vector_field": assigns}, "no lasting effect"),
        ({"vector_field": assigns_a_parameter}, "no lasting effect"),
        ({"guards": Guard(rising, fine, rising)}, "when returns a real number"),
        ({"sampled": Sampled(1, lambda t, x, u, p: {"on": x["y"]})}, "stored as True"),
        ({"search": {"flag": (0, 1)}}, "is a Boolean"),
    ],
)
def test_what_may_be_meant_gets_a_notice(settings, doubt):
    with pytest.warns(Notice, match=doubt):
        build(**settings)


def test_a_traced_value_that_would_be_rounded_fails_the_simulation():
    model = build(vector_field=lambda t, x, u, p: {"y": x["n"]})
    traces = jax.vmap(lambda n: simulate(model, [[0.0]], {"n": n}))(jnp.array([2.0, 1.2]))
    assert traces.status.tolist() == [Status.OK, Status.DIVERGED]
    assert traces["y"][0, -1] == pytest.approx(2)
    assert np.isnan(traces["y"][1]).all()


@pytest.mark.slow
def test_what_only_looks_like_a_mistake_runs():
    def wrap(t, x, u, p):
        x["y"] = x["y"] - 1
        x["n"] += 1
        return x

    def draw(t, x, u, p):
        return {"key": jax.random.split(x["key"])[0], "on": 1.0, "v": [t, t]}

    model = system(
        outputs=["y", "n", "on"],
        state={"y": 0, "one": 1, "n": 0, "on": False, "v": [0.0, 0.0], "key": jax.random.key(0)},
        vector_field=lambda t, x, u, p: {"y": 2.5 * x["one"] ** -1, "one": 0},
        sampled=Sampled(0.5, draw),
        guards=Guard(rising, wrap, lambda t, x, u, p: 1 - x["on"] * 1.0),
    )
    assert [float(value[-1]) for value in simulate(model, [[0.0]]).values] == pytest.approx(
        [1.5, 1, 1], abs=1e-5
    )
