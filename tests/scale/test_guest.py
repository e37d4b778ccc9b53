"""osejax heeds the devices and the settings that the program around it has chosen."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
DEVICES = """
import jax, numpy as np, osejax
osejax.configure(cores=3, cache=False)
from tests.search.toys import Static

first, second, third = jax.devices()
model = Static(lambda rows, p: {"y": p["k"] * rows.sum()}, parameters={"k": 1.0})
rows = np.random.default_rng(0).uniform(size=(64, 4, 1))

def devices(inputs, model=model):
    y = osejax.simulate(model, inputs)["y"]
    np.testing.assert_allclose(np.asarray(y + 0)[..., 0], np.asarray(inputs).sum((-2, -1)), 1e-5)
    return y.devices()

def search(model=model):
    result = osejax.falsify(model, {"R": "y < 8"}, "uniform", budget=128, runs=2)
    assert result["R"].falsified
    return result.to_dict()

assert devices(rows) == {first, second, third}
assert devices(jax.device_put(rows, second)) == devices(jax.device_put(rows[0], second)) == {second}
placed = model.replace(parameters={"k": jax.device_put(1.0, third)})
assert len(devices(rows, placed)) == 3
expected = search()
assert search(placed) == expected
with jax.default_device(third):
    assert devices(rows) == devices(rows[0]) == {third}
    assert search() == expected
with jax.set_mesh(jax.make_mesh((2,), ("x",), devices=[second, third])):
    sharded = jax.device_put(rows, jax.P("x"))
    assert devices(rows) == devices(sharded) == devices(rows[0]) == {second, third}
    assert search() == expected
    assert osejax.replay(model, rows[0])["y"][0] == rows[0].sum()
assert devices(sharded) == {second, third}
"""
STIFF = """
import diffrax, numpy as np, osejax
osejax.configure(cores=2, cache=False)

model = osejax.System(
    inputs={"u": (0, 1)}, outputs=["y"], horizon=1, state={"y": 0.0, "z": np.zeros(2)},
    vector_field=lambda t, x, u, p: {"y": 1e5 * (u["u"] - x["y"]), "z": x["y"] - x["z"]},
    solver=diffrax.Kvaerno3(), controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
)
result = osejax.falsify(model, {"R": "always (y < 0.9)"}, "uniform", budget=64)
assert abs(result["R"].robustness - (0.9 - result["R"].input.max())) < 1e-4
assert not result.runs[0].failed
"""
CACHE = """
import pathlib, sys
import jax, osejax
folder = pathlib.Path(sys.argv[1])
(folder / "older-cache").write_bytes(b"stored without a limit")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
osejax.configure(cache=folder)
assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 0.0
assert jax.config.values["jax_compilation_cache_max_size"] == 2**30
jax.jit(lambda x: x + 1)(1.0)
assert len(list(folder.glob("*-cache"))) > 1
"""
FIRST_USE = """
import jax, osejax

@jax.jit
def margin(y):
    return osejax.robustness("always (y < 3)", osejax.Trace([0, 1], {"y": y}))

assert margin(jax.numpy.array([1.0, 2.0])) == 1
assert osejax.falsify(osejax.models.integrator(), "SI1", "uniform", budget=8).simulations == 8
"""


@pytest.mark.parametrize(
    "program", [DEVICES, STIFF, CACHE, FIRST_USE], ids=["devices", "stiff", "cache", "import"]
)
def test_in_a_process_of_its_own(program, tmp_path):
    subprocess.run([sys.executable, "-W", "error", "-c", program, tmp_path], check=True)
