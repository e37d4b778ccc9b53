"""The kernel's code, interpreted, against the plain path; and all that must fall back to that."""

import types
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import InputError, Notice, Sampled, simulate
from osejax.cli.app import run
from osejax.systems import fusing
from osejax.systems.ode.fused import arithmetic
from tests.gpu.cases import CASES, assert_same
from tests.systems.toys import system

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::osejax.Notice")]
ROWS = np.linspace(-1, 1, 5).reshape(-1, 1, 1)


def has_kernel(function, *arguments):
    return "pallas_call" in str(jax.make_jaxpr(function)(*arguments))


@pytest.mark.parametrize("name", CASES)
def test_traces_are_the_same(name):
    model, rows, parameters = CASES[name]()
    with jax.enable_x64():
        found = simulate(model.replace(fused="interpret"), rows, parameters)
        assert_same(found, simulate(model, rows, parameters))


EDGES = [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 1e-9, 1e-3, 0.499, 0.999, 7.3, 40.0, np.inf, np.nan]
FUNCTIONS = {
    **{name: getattr(np, name) for name in ["sign", "floor", "ceil", "sqrt", "expm1", "log1p"]},
    **{name: getattr(np, name) for name in ["sinh", "cosh", "tan", "square"]},
    **{name: getattr(np, f"arc{name[1:]}") for name in ["asin", "acos", "atan"]},
    "is_finite": np.isfinite,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "rem": np.fmod,
    "pow": np.power,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_rewritten_arithmetic_agrees_with_numpy(name):
    x = np.array(EDGES + [-edge for edge in EDGES[1:]], np.float32)
    operands = [x]
    if name in ("rem", "pow"):
        operands = np.meshgrid(x[x != -np.inf], np.float32([0, 1, 2, 3, -1, 0.5, -2.5, 0.75]))
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name](*(np.float64(operand) for operand in operands))
    found = arithmetic.REWRITTEN[name](*map(jnp.asarray, operands))
    np.testing.assert_allclose(found, expected, 1e-5)


def test_whole_powers_are_exact():
    powers = arithmetic.REWRITTEN["pow"](jnp.float32(3), jnp.arange(12.0))
    np.testing.assert_array_equal(powers, 3 ** np.arange(12))


def test_a_rules_own_loops_and_branches():
    def update(t, x, u, p):
        halvings = jax.lax.while_loop(
            lambda c: c[0] > 0.01, lambda c: (c[0] / 2, c[1] + 1), (abs(u["u"]), 0)
        )[1]
        ways = [lambda: x["y"] + 1, lambda: x["y"] * 2, lambda: x["y"] - t]
        _, steps = jax.lax.scan(lambda s, w: (s + w, s), t, jnp.arange(3.0) * u["u"], reverse=True)
        curve = jnp.interp(u["u"], jnp.array([-1, 0, 0.7]), jnp.array([3.0, 1.0, 2.0]))
        return {"y": jax.lax.switch(halvings % 3, ways) + steps[0] + curve * u["u"].astype(bool)}

    model = system(vector_field=None, sampled=Sampled(0.2, update))
    found = simulate(model.replace(fused="interpret"), ROWS)
    np.testing.assert_allclose(found["y"], simulate(model, ROWS)["y"], 1e-5)


def test_transformations_apply():
    model = system(
        parameters={"k": 1.0},
        vector_field=lambda t, x, u, p: {"y": p["k"] * u["u"]},
        fused="interpret",
    )

    def ends(k):
        return simulate(model, ROWS, {"k": k})["y"][:, -1]

    assert has_kernel(ends, 2.0)
    gains = np.array([2.0, 3.0])
    np.testing.assert_allclose(jax.vmap(ends)(gains), gains[:, None] * ROWS.ravel(), 1e-5)
    np.testing.assert_allclose(jax.vmap(jax.jacfwd(ends))(gains), [ROWS.ravel()] * 2, 1e-5)
    assert float(jax.jit(jax.grad(lambda k: ends(k)[-1] ** 2))(3.0)) == pytest.approx(6, 1e-5)


def test_a_search_runs_in_the_kernel_and_is_the_same_job(tmp_path):
    plain = system(segments=3, requirements="always (y < 0.8)", search={"y": (-0.1, 0.1)})
    model = plain.replace(fused="interpret")
    assert has_kernel(lambda key: osejax.search.run(model, None, "ose", key, budget=64), 0)
    (found,) = osejax.falsify(model, method="uniform", budget=500, out=tmp_path / "run")
    (expected,) = osejax.falsify(plain, method="uniform", budget=500)
    assert found.falsified and found.robustness == expected.robustness
    with pytest.warns(Notice, match="Resuming"):
        assert osejax.falsify(plain, method="uniform", budget=600, out=tmp_path / "run").falsified


def noisy(t, x, u, p):
    return {"y": jax.random.normal(jax.random.fold_in(jax.random.key(0), (10 * t).astype(int)))}


def solving(t, x, u, p):
    return {"y": jnp.linalg.solve(jnp.eye(3) + x["y"] ** 2, jnp.ones(3))[0] * u["u"]}


def applying(t, x, u, p):
    return {"y": jnp.full(2, x["y"]).at[0].apply(jnp.cos).sum()}


def test_the_kernel_is_tried_within_the_models_own_bounds():
    model = osejax.System(
        inputs={"u": (5, 6)},
        outputs=["y"],
        horizon=1,
        state={"y": 0.0},
        vector_field=lambda t, x, u, p: {"y": jnp.sqrt(u["u"] - 4)},
        fused="interpret",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        traces = osejax.simulate(model, np.full((2, *model.space.shape), 5.0))
    np.testing.assert_allclose(traces["y"][:, -1], 1, rtol=1e-5)


def rolling(t, x, u, p):
    return {"y": jnp.roll(jnp.arange(500.0), (100 * x["y"]).astype(int))[:9].sum() / 900}


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"controller": diffrax.PIDController(1e-3, 1e-3)}, "fixed steps"),
        ({"sampled": Sampled(0.1, noisy)}, "random numbers"),
        ({"vector_field": solving}, "it uses lu"),
        ({"vector_field": applying}, "apply"),
        ({"vector_field": rolling}, "100,000 operations"),
        ({"vector_field": lambda t, x, u, p: {"y": jnp.nan * u["u"]}}, "no simulation succeeded"),
    ],
)
def test_other_systems_take_the_plain_path(settings, reason):
    with pytest.warns(Notice, match=f"plain path.*{reason}"):
        found = simulate(system(**settings, fused="interpret"), ROWS)
    np.testing.assert_array_equal(found["y"], simulate(system(**settings), ROWS)["y"])


def test_other_kinds_of_model_take_the_plain_path():
    settings = {"inputs": {"u": (-1, 1)}, "outputs": ["y"], "horizon": 1, "segments": 1}

    def simulator(scenario):
        return {"y": scenario.time * scenario.inputs["u"](0.0)}

    for model in (
        osejax.from_function(simulator, **settings),
        osejax.BlackBox(simulator, workers=0, **settings),
    ):
        with pytest.warns(Notice, match="only a System"):
            assert simulate(model.replace(fused=True), ROWS)["y"][-1, -1] == 1
        with pytest.warns(Notice, match="only a System"):
            assert osejax.falsify(
                model.replace(fused=True), "always (y < 0.5)", "uniform"
            ).falsified


@pytest.mark.parametrize("capability", ["7.5", "8.0", "8.9", "12.0", "gfx90a"])
def test_no_kernel_is_compiled_for_another_card(capability, monkeypatch):
    card = types.SimpleNamespace(platform="gpu", compute_capability=capability)
    monkeypatch.setattr(fusing, "current_device", lambda: card)
    monkeypatch.setattr(fusing, "_trial", lambda *_: pytest.fail("it was compiled"))
    with pytest.warns(Notice, match=f"runs on compute capability {capability}"):
        assert not has_kernel(lambda rows: simulate(system(fused=True), rows), ROWS)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_a_kernel_that_cannot_be_built_is_not_used(monkeypatch):
    card = types.SimpleNamespace(platform="gpu", compute_capability="9.0")
    monkeypatch.setattr(fusing, "current_device", lambda: card)
    with pytest.warns(Notice, match="cannot be built or run"):
        assert simulate(system(fused=True), ROWS)["y"][-1, -1] == pytest.approx(1)


def test_a_kernel_that_is_wrong_on_few_inputs_is_not_used(monkeypatch):
    monkeypatch.setitem(arithmetic.REWRITTEN, "floor", lambda x: 0 * x)
    model = system(vector_field=lambda t, x, u, p: {"y": jnp.floor(abs(u["u"]) + 0.1 + 0.01 * t)})
    with pytest.warns(Notice, match="disagrees with it on y at 0.1 s"):
        found = simulate(model.replace(fused="interpret"), ROWS)
    assert found["y"][-1, -1] == pytest.approx(1)


def test_chaos_is_not_taken_for_a_fault():
    def lorenz(t, x, u, p):
        a, b, c = x["a"], x["b"], x["c"]
        return {
            "a": 10 * (b - a),
            "b": a * (28 + u["u"] - c) - b,
            "c": a * b - 2.6 * abs(c) ** 1.01,
        }

    state = {"a": 1.0, "b": 1.0, "c": 20.0}
    model = system(outputs=["a"], state=state, vector_field=lorenz, horizon=40, step=0.01)
    found = simulate(model.replace(fused="interpret"), ROWS)
    assert np.abs(found["a"] - simulate(model, ROWS)["a"]).max() > 1


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_the_flag_on_a_cpu(capsys):
    assert (
        run(
            [
                "falsify",
                "integrator",
                "--spec",
                "SI1",
                "--method",
                "uniform",
                "--budget",
                "64",
                "--fused",
            ]
        )
        == 0
    )
    assert "JAX runs on a CPU" in capsys.readouterr().err


def test_a_bad_setting_is_refused():
    with pytest.raises(InputError, match="fused must be True, False or 'interpret'"):
        system(fused="yes")
