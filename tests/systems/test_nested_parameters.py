"""Dotted names reach into a nested parameter, in every kind of model. Here y = mass * t + shift."""

import dataclasses
from types import SimpleNamespace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import InputError, replay, simulate
from osejax.signals.files.settings import format_settings, parse_settings

pytestmark = pytest.mark.filterwarnings("error::osejax.Notice")
SETTINGS = {"inputs": {"u": (0, 1)}, "outputs": ["y"], "horizon": 1, "segments": 1}
ROW = [[0.0]]


class Env(eqx.Module):
    mass: float
    shifts: list


class Pair(NamedTuple):
    mass: float
    shifts: list


@dataclasses.dataclass(frozen=True)
class Record:
    mass: float
    shifts: tuple


def line(t, p):
    env = p["env"] if isinstance(p["env"], dict) else getattr(p["env"], "__dict__", None)
    mass, shifts = (env["mass"], env["shifts"]) if env else p["env"]
    return mass * t + shifts[1]


class Own(osejax.JaxModel):
    def run(self, inputs, parameters):
        return osejax.Trace(self.stamps, {"y": line(self.time, self.parameters | parameters)})


def simulator(scenario):
    return {"y": line(scenario.time, scenario.parameters)}


KINDS = {
    "System": lambda **s: osejax.System(state={}, output=lambda t, x, u, p: {"y": line(t, p)}, **s),
    "from_function": lambda **s: osejax.from_function(simulator, **s),
    "JaxModel": Own,
    "BlackBox": lambda **s: osejax.BlackBox(simulator, workers=0, **s),
}


def build(kind, holder=dict, **settings):
    env = holder(mass=1.0, shifts=(0.0, 0.0))
    return KINDS[kind](**SETTINGS | {"parameters": {"env": env}} | settings)


@pytest.mark.parametrize("kind", KINDS)
def test_entries_are_set_for_a_model_and_for_members(kind):
    original = build(kind)
    model = original.replace(parameters={"env.shifts.1": 5})
    traces = simulate(model, [ROW] * 2, {"env.mass": [2, 3]})
    np.testing.assert_allclose(traces["y"][:, -1], [7, 8])
    assert original.parameters["env"]["shifts"][1] == 0
    assert model._settings()["parameters"] == {"env.shifts.1": 5}
    whole = {"env.shifts.1": 1, "env": {"mass": np.array([4.0, 6.0]), "shifts": (0, 9)}}
    np.testing.assert_allclose(simulate(model, [ROW] * 2, whole)["y"][:, -1], [5, 7])


@pytest.mark.parametrize("holder", [Env, Pair, Record])
@pytest.mark.parametrize("kind", ["from_function", "BlackBox"])
def test_entries_are_attributes_too(kind, holder):
    model = build(kind, holder).replace(parameters={"env.shifts.1": 5})
    assert replay(model, ROW, {"env.mass": 0.1})["y"][-1] == 5.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["System", "JaxModel", "BlackBox"])
def test_a_searched_entry_is_replayed_simplified_and_written(kind):
    model = build(kind, Env, search={"env.mass": (1, 2)}).replace(parameters={"env.shifts.1": 5})
    result = osejax.falsify(model, {"R": "always (y < 6.5)"}, method="uniform", budget=32)
    for verdict in result["R"], osejax.simplify(model, result["R"]):
        mass = verdict.parameters["env.mass"]
        assert verdict.robustness == pytest.approx(1.5 - mass) and mass > 1.5
        assert replay(model, verdict)["y"][-1] == pytest.approx(5 + mass)
    lines = format_settings(model.space, 0.01, model._settings()["parameters"] | verdict.parameters)
    again = build(kind, Env).replace(**parse_settings("\n".join(lines), "file"))
    assert replay(again, ROW)["y"][-1] == pytest.approx(5 + mass)


@pytest.mark.parametrize("kind", ["System", "from_function"])
def test_replace_takes_traced_values(kind):
    model = build(kind, Env, search={"env.mass": (1, 2)})

    def final(a):
        given = {"env": Env(9 * a, (a, a)), "env.shifts.1": a**2}
        changed = model.replace(parameters=given, search=model.space.search)
        return simulate(changed, ROW, {"env.mass": 2.0})["y"][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(np.array([1.0, 3.0]))
    np.testing.assert_allclose([values, slopes], [[3, 11], [2, 6]])


def test_a_list_sets_an_array():
    model = Own(parameters={"env": {"v": np.zeros(2)}}, **SETTINGS)
    assert model.replace(parameters={"env.v": [1, 2]}).parameters["env"]["v"].sum() == 3


def test_a_name_with_a_dot_wins_over_a_path():
    def both(s):
        return {"y": s.time * 0 + s.parameters["env.mass"] + 10 * s.parameters["env"]["mass"]}

    parameters = {"env": {"mass": 1}, "env.mass": 2}
    model = osejax.BlackBox(both, workers=0, parameters=parameters, **SETTINGS)
    assert simulate(model, ROW, {"env.mass": 3})["y"][0] == 13


@pytest.mark.parametrize("make", [osejax.from_function, osejax.BlackBox])
def test_a_searched_entry_has_a_batch_axis_and_fills_an_array(make):
    def batched(s):
        return {"y": s.parameters["env"]["v"].sum(1)[:, None] * s.time}

    settings = {"parameters": {"env": {"v": np.zeros(3)}}, "search": {"env.v": (0, 1)}}
    settings |= {"workers": 0} if make is osejax.BlackBox else {}
    model = make(batched, batched=True, **SETTINGS | settings)
    assert replay(model, ROW, {"env.v": 0.5})["y"][-1] == 1.5


class Host(osejax.HostModel):
    def run_batch(self, inputs, parameters):
        raise NotImplementedError


def hidden(mass):
    return build("JaxModel", Record).replace(parameters={"env.mass": mass})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build("System", search={"env.mas": (0, 1)}), "Did you mean 'env.mass'"),
        (lambda: build("BlackBox").replace(parameters={"env.shifts.2": 1}), "'env.shifts.2'"),
        (lambda: build("JaxModel", Pair, search={"env": (0, 1)}), "as in 'env.mass'"),
        (lambda: build("System").replace(parameters={"env": {}, "env.mass": 1}), "'env.mass'"),
        (lambda: Host(parameters={"a": [1]}, search={"a.0": (0, 1)}, **SETTINGS), "'a.0'"),
        (lambda: jax.eval_shape(hidden, jnp.ones(())), "no pytree"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_entry_of_a_namespace_is_set_in_a_copy():
    original = build("BlackBox", SimpleNamespace)
    model = original.replace(parameters={"env.mass": 3})
    assert [simulate(each, ROW)["y"][-1] for each in (model, original)] == [3, 1]
