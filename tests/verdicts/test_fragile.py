"""A counterexample that a change at rounding level undoes is marked."""

import numpy as np
import pytest

import osejax

SETTINGS = {"inputs": {"u": (0.1, 0.9)}, "outputs": ["y"], "horizon": 100, "segments": 1}
SPEC = {"EARLY": "always[0,5] (y < 0.95)", "LATE": "always[100,100] (y < 0.95)"}


def logistic(scenario):
    """It doubles an error in each step, so by the end none of the input's digits is left."""
    y = [scenario.rows[0, 0]]
    for _ in range(100):
        y.append(4 * y[-1] * (1 - y[-1]))
    return {"y": np.array(y)}


def test_a_black_box_is_nudged_only_on_request(tmp_path):
    calls = []
    model = osejax.BlackBox(lambda s: calls.append(s) or logistic(s), workers=0, **SETTINGS)
    plain = osejax.falsify(model, SPEC, "uniform", budget=64)
    assert [v.fragile for v in plain] == [None, None] and len(calls) == plain.simulations
    result = osejax.falsify(model, SPEC, "uniform", budget=64, nudge=True, out=tmp_path)
    assert [v.fragile for v in osejax.load(tmp_path)] == [False, True]
    assert "fragile" in result["LATE"].explain() and "Fragile:" in str(result)


@pytest.mark.slow
def test_a_jax_model_is_always_nudged():
    start = osejax.Sampled(999, lambda t, x, u, p: {"y": u["u"]}, first=0)
    step = osejax.Sampled(1, lambda t, x, u, p: {"y": 4 * x["y"] * (1 - x["y"])})
    model = osejax.System(state={"y": 0.0}, sampled=[start, step], **SETTINGS)
    result = osejax.falsify(model, SPEC, "uniform", budget=2000)
    assert [(v.falsified, v.fragile) for v in result] == [(True, False), (True, True)]
    assert osejax.simplify(model, result["EARLY"]).fragile is False
    edge = osejax.falsify(model, "y < 0.9", "nonuniform", budget=64)
    assert [v.fragile for v in edge] == [True]
