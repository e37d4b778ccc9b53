"""A small system whose settings each test overrides."""

import diffrax

from osejax import System


def system(**settings):
    defaults = {
        "inputs": {"u": (-1, 1)},
        "outputs": ["y"],
        "horizon": 1,
        "segments": 1,
        "output_step": 0.1,
        "state": {"y": 0.0},
        "vector_field": lambda t, x, u, p: {"y": u["u"]},
        "solver": diffrax.Heun(),
    }
    return System(**defaults | settings)
