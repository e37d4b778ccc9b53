"""What programs cost on an H100. These need XLA's GPU compiler, but no card: see docs/gpu.md."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from experiments.speed.gpu import batch_cost, round_cost
from experiments.speed.launches import as_on_a_gpu, cost_of
from osejax.models import BENCHMARKS
from osejax.search import METHODS
from tests.gpu.cases import CASES
from tests.systems.toys import system

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="no compiler"),
    pytest.mark.filterwarnings("error:.*plain path"),
]


def test_loops_and_branches_are_counted():
    def known(x):
        return jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x), x)

    def branching(x):
        return jax.lax.fori_loop(0, 100, lambda _, x: jax.lax.cond(x[0] > 0, known, known, x), x)

    def unknown(x):
        return jax.lax.while_loop(lambda x: x[0] > 0, jnp.cos, x)

    costs = [cost_of(f, np.ones(999, np.float32)) for f in (known, branching, unknown)]
    assert [cost.waits for cost in costs] == [0, 100, 2]
    assert 100 <= costs[0].launches < 300 and costs[1].launches > 10_000 and costs[2].launches < 9


@pytest.mark.parametrize(
    ("name", "launches", "waits"),
    [("integrator", 1000, 0), ("transmission", 7000, 0), ("chasing-cars", 9000, 2)],
)
def test_a_batch_on_the_plain_path(name, launches, waits):
    model = BENCHMARKS[name]()
    cost = batch_cost(model)
    # With fewer launches than samples, the loop over time would have lost its known length.
    assert model.time.size <= cost.launches <= launches and cost.waits <= waits


def test_uneven_ticks_need_no_waits():
    assert batch_cost(CASES["uneven ticks"]()[0]).waits == 0


@pytest.mark.parametrize("name", CASES)
def test_a_batch_on_the_fused_path(name):
    cost = batch_cost(CASES[name]()[0].replace(fused=True))
    assert cost.launches <= 20 and cost.waits == 0


@pytest.mark.parametrize("float64", [False, True])
def test_all_arithmetic_compiles_in_a_kernel(float64):
    unary = "abs round exp exp2 log tanh sin cos sign floor ceil square sqrt expm1 log1p sinh cosh"
    unary += " tan atan asin acos isfinite"
    binary = [jnp.atan2, jnp.power, jnp.mod, jnp.minimum, jnp.maximum, jnp.logical_xor]

    def field(t, x, u, p):
        y = x["y"]
        terms = [getattr(jnp, name)(y) for name in unary.split()]
        terms += [function(y, u["u"]) for function in binary] + [y**-2, y.astype(int) % 3]
        return {"y": sum(terms) + jax.nn.sigmoid(y) + jax.lax.erf(y) + jax.lax.rsqrt(y)}

    with jax.enable_x64(float64), as_on_a_gpu():
        model = system(vector_field=field, fused=True)
        cost = cost_of(lambda rows: osejax.simulate(model, rows), np.zeros((8, 1, 1)))
    assert cost.launches <= 20


@pytest.mark.parametrize("method", [name for name in METHODS if name != "surrogate"])  # see gpu.md
def test_a_round(method):
    cost = round_cost(BENCHMARKS["integrator"]().replace(fused=True), method)
    assert cost.launches <= {"auto": 200, "gradient": 5000}.get(method, 150)
    assert cost.waits <= (2 if method == "nonuniform" else 0)  # it draws until a point is new
