"""Discrete systems, nested states and random keys, against closed forms and plain loops."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import Guard, InputError, Sampled, replay, simulate
from tests.systems.toys import system

pytestmark = pytest.mark.filterwarnings("error::osejax.Notice")


class Cart(NamedTuple):
    x: float
    v: float
    mode: int


class Body(eqx.Module):
    x: float
    v: jax.Array
    mode: int
    law: object = jnp.abs


def test_a_purely_discrete_system():
    model = system(
        vector_field=None,
        sampled=Sampled(0.1, lambda t, x, u, p: {"y": 0.5 * x["y"] + u["u"]}),
    )
    expected = 2 * (1 - 0.5 ** np.arange(11))
    np.testing.assert_allclose(simulate(model, [[1.0]])["y"], expected, atol=1e-6)
    assert model.refined() is model


def cart(**settings):
    defaults = {
        "state": {"cart": {"x": 0.0, "v": 1.0, "log": {"ticks": 0, "last": [0.0, 0.0]}}},
        "outputs": ["cart.x", "cart.log.ticks", "cart.log.last.1"],
        "vector_field": lambda t, x, u, p: {"cart": {"x": x["cart"]["v"]}},
        "sampled": Sampled(
            0.5,
            lambda t, x, u, p: {
                "cart": {"log": {"ticks": x["cart"]["log"]["ticks"] + 1}},
                "cart.log.last": [0, t],
            },
        ),
    }
    return system(**defaults | settings)


def test_the_parts_of_a_nested_dict_have_dotted_names():
    model = cart(limits={"cart.x": (0, 2.5)}).replace(parameters={"cart": {"x": 1.0, "v": 9.0}})
    traces = simulate(model, np.zeros((2, 1, 1)), {"cart.v": np.array([1.0, 2.0])})
    expected = np.minimum(1 + np.outer([1, 2], model.time), 2.5)
    np.testing.assert_allclose(traces["cart.x"], expected, atol=1e-6)
    np.testing.assert_array_equal(traces["cart.log.ticks"][0], np.arange(11) // 5)
    np.testing.assert_array_equal(traces["cart.log.last.1"][0], np.arange(11) // 5 / 2)
    assert model._settings()["parameters"] == {"cart.x": 1, "cart.v": 9}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Cart, Body])
def test_a_record_bounces_and_its_start_is_searched(kind):
    def bounce(t, x, u, p):
        return {"b": kind(x["b"].x, -x["b"].v, x["b"].mode + 1)}

    model = system(
        state=lambda p: {"b": kind(0.0, p["speed"], 0), "none": {}},
        parameters={"speed": 2.0},
        outputs=["b.x", "b.mode", "far"],
        output=lambda t, x, u, p: {"far": getattr(x["b"], "law", abs)(x["b"].x)},
        vector_field=lambda t, x, u, p: {"b": kind(x["b"].v, 0.0, None)},
        guards=Guard(lambda t, x, u, p: x["b"].x - 0.5, bounce, lambda t, x, u, p: x["b"].v > 0),
    )
    expected = 0.5 - abs(2 * model.time - 0.5)
    trace = replay(model, [[0.0]])
    np.testing.assert_allclose(
        trace.values, [expected, model.time > 0.25, abs(expected)], atol=1e-9
    )
    if kind is Body:
        slope = jax.grad(lambda x: simulate(model, [[0]], {"b": Body(x, 2.0, 0)})["b.x"][-1])(0.1)
        assert slope == pytest.approx(-1, abs=1e-4)
    else:
        model = model.replace(search={"b.x": (0, 0.4)})
        verdict = osejax.falsify(model, {"R": "always (far < 1.3)"}, method="uniform")["R"]
        assert verdict.robustness == pytest.approx(0.3 - verdict.parameters["b.x"], abs=1e-6)


def draw(t, x, u, p):
    key, sub = jax.random.split(x["noise"][0])
    return {"noise": (key, jax.random.normal(sub)), "y": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "logic"),
    [(jax.random.PRNGKey, "sampled"), (jax.random.key, "guards")],
)
def test_a_key_draws_the_same_in_the_search_and_the_replay(make, logic):
    rules = {
        "sampled": Sampled(0.25, draw),
        "guards": Guard(lambda t, x, u, p: x["y"] - 0.25, draw),
    }
    state = {"y": 0.0, "noise": (make(7), 0.0)}
    model = system(state=state, outputs=["noise.1"], **{logic: rules[logic]})
    key, draws = make(7), [0.0]
    for _ in range(4):
        key, sub = jax.random.split(key)
        draws.append(jax.random.normal(sub))
    expected = np.array(draws)[np.arange(11) * 4 // 10]
    np.testing.assert_allclose(replay(model, [[1.0]])["noise.1"], expected, atol=1e-5)
    keys = {"noise.0": jnp.stack([make(7), make(8)])}
    own, other = simulate(model, np.ones((2, 1, 1)), keys)["noise.1"]
    np.testing.assert_allclose(own, expected, atol=1e-5)
    assert other[-1] != own[-1]
    if logic == "guards":
        assert np.isfinite(jax.grad(lambda u: simulate(model, u)["noise.1"][5])(jnp.ones((1, 1))))


def assigns(t, x, u, p):
    x["cart"]["v"] = 2.0
    return {}


KEYED = {"state": {"y": 0.0, "key": jax.random.key(0)}}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cart(outputs=["cart.X"]), "Did you mean 'cart.x'"),
        (lambda: cart(vector_field=lambda *_: {"cart": {"xx": 1}}), "Did you mean 'cart.x'"),
        (lambda: cart(vector_field=lambda *_: {"cart": 1.0}), "nested state 'cart' a single"),
        (lambda: cart(sampled=Sampled(1, assigns)), "assigns to the state 'cart.v'"),
        (lambda: cart(search={"cart": (0, 1)}), "as in 'cart.x'"),
        (lambda: cart(search={"cart.log.ticks": (0, 1)}), "starts as an integer"),
        (lambda: cart(parameters={"cart": 1}), "'cart' is given 2 times"),
        (lambda: cart(state={"a": {"b": 0}, "a.b": 0}), "'a.b' is given 2 times"),
        (lambda: cart(state={"a": {"b": "on"}}), "state 'a.b' must be a number"),
        (lambda: cart().replace(parameters={"cart": {"vv": 1}}), "Did you mean 'cart.v'"),
        (lambda: cart().replace(parameters={"cart": {"log": {"ticks": 0.5}}}), "cannot be set"),
        (lambda: simulate(cart(), [[0]], {"cart": 1.0}), "unknown state entry 'cart'"),
        (lambda: system(**KEYED, search={"key": (0, 1)}), "is a random key"),
        (lambda: system(**KEYED, outputs=["key"]), "is a random key"),
        (lambda: system(**KEYED, vector_field=lambda *_: {"key": 0}), "key 'key' a derivative"),
        (lambda: system(**KEYED, sampled=Sampled(1, lambda *_: {"key": 3})), "no typed random"),
        (lambda: simulate(system(**KEYED), [[0]], {"key": 3}), "no typed random"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_named_tuple_that_the_rules_take_for_an_array_stays_one():
    point = NamedTuple("Point", [("x", float), ("y", float)])(1.0, 2.0)
    model = osejax.System(
        inputs={"u": (0, 1)},
        outputs=["total"],
        horizon=1,
        state={"v": point},
        vector_field=lambda t, x, u, p: {"v": -x["v"]},
        output=lambda t, x, u, p: {"total": x["v"].sum()},
    )
    trace = osejax.simulate(model, np.zeros((10, 1)))
    np.testing.assert_allclose(trace["total"], 3 * np.exp(-model.time), 1e-5)
