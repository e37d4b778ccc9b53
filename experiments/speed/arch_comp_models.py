"""ARCH-COMP's further models, beside the same equations run one input at a time in NumPy."""

import time

import jax
import numpy as np

import osejax
from experiments.speed.in_numpy import f16, fuel_control, magnet, pacemaker, steam_condenser
from experiments.speed.measure import Row, fastest, require_agreement
from osejax.models import BENCHMARKS

# Each gives the output that it is named after.
IN_NUMPY = {
    "steam-condenser": steam_condenser.pressure,
    "magnet": magnet.pos,
    "fuel-control": fuel_control.mu,
    "f16": f16.altitude,
    "pacemaker": pacemaker.pace_count,
}
_BATCH_BYTES = 2**26
_BEFORE_CHAOS = {"magnet": 100}  # samples


def arch_comp_models(quick: bool) -> list[Row]:
    """A batch of each in float32, and a few of its inputs in NumPy."""
    return [row for name in list(IN_NUMPY)[-1 if quick else 0 :] for row in _beside(name, quick)]


def _beside(name: str, quick: bool) -> list[Row]:
    model, plain, work = BENCHMARKS[name](), IN_NUMPY[name], f"Simulations of {name}"
    count = 128 if quick else 1 << (_BATCH_BYTES // model.trace_bytes).bit_length() - 1
    points = np.random.default_rng(0).random((count, model.space.size))
    inputs, parameters = model.space.decode(points)

    def run() -> osejax.Trace:
        return jax.block_until_ready(osejax.simulate(model, inputs, parameters))

    start = time.perf_counter()
    run()
    first = time.perf_counter() - start
    traces, seconds = fastest(run, quick)
    few = [model.space.values(point) for point in points[:5]]
    theirs, their_seconds = fastest(lambda: np.array([plain(*one) for one in few]), quick)
    row, compared = Row(work, "NumPy", len(few) / their_seconds), _BEFORE_CHAOS.get(name)
    ours = traces[plain.__name__][: len(few), :compared]
    require_agreement(row, ours, theirs[:, :compared], 1e-3)
    return [Row(work, "osejax", count / seconds, first - seconds), row]
