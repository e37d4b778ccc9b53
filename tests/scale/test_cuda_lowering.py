"""What can be shown of the GPU without one: each compiled step lowers for CUDA, and is clean."""

import equinox as eqx
import jax
import numpy as np
import pytest

from osejax.models import BENCHMARKS
from osejax.search import METHODS
from osejax.search import rounds as chunk
from osejax.search.setup import _begin_all, plan_work
from osejax.stl import load_requirements


def lowered_for_cuda(model, method):
    method = method.for_model(model)
    work, _ = plan_work(model, load_requirements(model.requirements), [method], runs=1)
    keys = np.zeros((work.layout.slots, 2), np.uint32)
    jobs = eqx.filter_eval_shape(_begin_all, work, 4096, model.outputs, keys)
    arrays, static = eqx.partition((work, np.array(1, np.int32)), eqx.is_array)
    step = jax.jit(lambda arrays, jobs: chunk.run_chunk(eqx.combine(arrays, static), jobs))
    with jax.default_matmul_precision("highest"):  # as `tuned_jit` has it
        return jax.export.export(step, platforms=["cuda"])(arrays, jobs).mlir_module()


@pytest.fixture(autouse=True)
def gpu_defaults(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.slow
@pytest.mark.parametrize("benchmark", BENCHMARKS)
@pytest.mark.parametrize("method", METHODS)
def test_no_host_callback_and_no_float64(benchmark, method):
    lines = lowered_for_cuda(BENCHMARKS[benchmark](), METHODS[method]()).splitlines()
    code = [line for line in lines if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in code)
    assert not [line for line in code if "callback" in line or "f64" in line]
    assert all("HIGHEST" in line for line in code if "dot_general" in line)


def test_batches_are_larger_on_a_gpu(monkeypatch):
    model = BENCHMARKS["integrator"]()
    on_gpu = METHODS["ose"]().for_model(model).batch_size
    monkeypatch.undo()
    assert on_gpu > METHODS["ose"]().for_model(model).batch_size
