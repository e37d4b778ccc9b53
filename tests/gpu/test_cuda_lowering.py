"""What can be shown of the GPU without one: a whole search lowers for CUDA, and is clean."""

import itertools

import jax
import jax.numpy as jnp
import pytest

import osejax
from osejax.models import BENCHMARKS
from osejax.search import METHODS
from tests.search.toys import Static

pytestmark = pytest.mark.filterwarnings("ignore::osejax.Notice")


def lowered_for_cuda(model, method):
    """The program of a whole search, as a user's own `jit` gets it."""
    search = jax.jit(lambda key: osejax.search.run(model, None, method, key, budget=4096))
    code = jax.export.export(search, platforms=["cuda"])(jax.random.PRNGKey(0)).mlir_module()
    return [line for line in code.splitlines() if not line.startswith("#loc")]


@pytest.fixture(autouse=True)
def gpu_defaults(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


# Each method meets one benchmark, and each of the paper's meets OSE and the gradient.
PAIRS = {*zip(METHODS, itertools.cycle(BENCHMARKS), strict=False)}
PAIRS |= {*itertools.product(["ose", "gradient"], list(BENCHMARKS)[:3])}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "benchmark"), sorted(PAIRS))
def test_no_host_callback_and_no_rounded_products(method, benchmark):
    code = lowered_for_cuda(BENCHMARKS[benchmark](), method)
    assert any("stablehlo.while" in line for line in code)
    assert not [line for line in code if "callback" in line]
    assert all("HIGHEST" in line for line in code if "dot_general" in line)


def test_a_models_own_products_are_not_rounded():
    def product(rows, p):
        return {"y": (rows.T @ jnp.tanh(rows @ rows.T)).sum()}

    model = Static(product, requirements="y < 1")
    with jax.default_matmul_precision("bfloat16"):  # whatever the caller has chosen
        products = [line for line in lowered_for_cuda(model, "uniform") if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("float64", [False, True])
def test_float64_appears_only_when_asked_for(float64):
    with jax.enable_x64(float64):
        code = lowered_for_cuda(BENCHMARKS["transmission"](), "ose")
    assert any("f64" in line for line in code) == float64


def test_batches_are_larger_on_a_gpu(monkeypatch):
    model = BENCHMARKS["integrator"]()
    on_gpu = METHODS["ose"]().for_model(model).batch_size
    monkeypatch.undo()
    assert on_gpu > METHODS["ose"]().for_model(model).batch_size
