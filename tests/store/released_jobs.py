"""The jobs in `released/resumable`, which release 5fbdbf9 stored. Never edit or regenerate them.

Each came from `osejax falsify released_jobs.py:MODEL --method METHOD` with `OPTIONS`, a budget of
45 and `--out MODEL-METHOD`.
"""

import jax.numpy as jnp
import numpy as np

import osejax

JOBS = [("tank", "ose"), ("tank", "auto"), ("tank", "cmaes"), ("box", "auto")]
OPTIONS = ["--runs", "2", "--batch", "8"]
LEAK = 0.3
SETTINGS = {
    "inputs": {"inflow": (0, 1)},
    "outputs": ["level"],
    "horizon": 4,
    "segments": 4,
    "output_step": 0.5,
    "parameters": {"gain": 1.0, "offset": 0.25},
    "search": {"gain": (1, 2)},
    "requirements": {"FULL": "always (level < 3)", "NEVER": "always (level < 50)"},
}


def fill(t, x, u, p):
    return {"level": p["gain"] * u["inflow"] - LEAK * jnp.tanh(x["level"]) + p["offset"]}


def tank():
    return osejax.System(name="tank", state={"level": 0.0}, vector_field=fill, **SETTINGS)


def pour(scenario):
    inflow = scenario.parameters["gain"] * scenario.inputs["inflow"](scenario.time)
    if inflow[0] < 0.1:
        raise ValueError("dry")
    return {"level": np.cumsum(inflow - LEAK) * scenario.output_step}


def box():
    return osejax.BlackBox(pour, name="box", workers=0, **SETTINGS)
