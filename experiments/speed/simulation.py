"""Simulations per second, beside plain diffrax and SciPy on the same inputs."""

import time

import jax
import numpy as np

import osejax
from experiments.speed import plain_transmission, scipy_cars
from experiments.speed.measure import Row, fastest, require_agreement, time_compiled
from osejax import models, stl
from osejax.devices import SPLIT, mesh_for


def transmission(quick: bool) -> list[Row]:
    """Beside `vmap(diffeqsolve)`, as users write it and also split over all devices."""
    work, model = "Transmission simulations", models.transmission()
    inputs, traces, ours = _simulated(work, model, 128 if quick else 8192)
    few, rows = inputs[:1024], [ours]
    split = jax.NamedSharding(mesh_for(len(few)), SPLIT)
    for tool, batch in (
        ("vmap(diffeqsolve)", few),
        ("vmap(diffeqsolve), sharded by hand", jax.device_put(few, split)),
    ):
        theirs, row = time_compiled(work, tool, jax.vmap(plain_transmission.speeds), batch, quick)
        # Rounding can move a gear shift by a tick. Both grids have a sample every 0.2 s.
        require_agreement(row, traces["speed"][: len(few), 2::2], theirs[:, 4::5], 1e-3, 0.99)
        rows.append(row)
    return rows


def cars(quick: bool) -> list[Row]:
    """Beside SciPy with events, one simulation at a time."""
    work, model = "Chasing cars simulations", models.chasing_cars()
    inputs, traces, ours = _simulated(work, model, 128 if quick else 8192)
    few = inputs[: 2 if quick else 20].astype(np.float64)
    theirs, seconds = fastest(lambda: [scipy_cars.positions(x, model.time) for x in few], quick)
    row = Row(work, "SciPy", len(few) / seconds)
    require_agreement(row, np.stack(traces.values, 1)[: len(few)], theirs, 1e-3, 0.9)
    return [ours, row]


def transmission_gradients(quick: bool) -> list[Row]:
    """256 gradients at once, through the whole simulation."""
    model = models.transmission()

    def margin(inputs: jax.Array) -> jax.Array:
        return stl.smooth_robustness("always (speed < 120)", osejax.simulate(model, inputs), 1.0)

    inputs = model.space.sample(jax.random.key(0), 8 if quick else 256)
    work = f"{len(inputs)} transmission gradients"
    return [time_compiled(work, "osejax", jax.vmap(jax.grad(margin)), inputs, quick)[1]]


def state_entries(quick: bool) -> list[Row]:
    """A chain of lags with a state entry for each, at two lengths."""
    rows = []
    for count in (2, 4) if quick else (2, 10, 100):
        names = [f"x{i}" for i in range(count)]

        def lags(t: jax.Array, x: dict, u: dict, p: dict, names: list[str] = names) -> dict:
            sources = [u["u"], *(x[name] for name in names)]
            return {name: source - x[name] for name, source in zip(names, sources, strict=False)}

        state = dict.fromkeys(names, 0.0)
        model = osejax.System(
            inputs={"u": (-1, 1)}, outputs=names[-1:], horizon=10, state=state, vector_field=lags
        )
        rows.append(_simulated(f"{count} state entries", model, 8192)[2])
    return rows[1:]  # the first pays for JAX's own start


def _simulated(work: str, model: osejax.Model, count: int) -> tuple[np.ndarray, osejax.Trace, Row]:
    inputs = np.asarray(model.space.sample(jax.random.key(0), count))

    def run() -> osejax.Trace:
        return jax.block_until_ready(osejax.simulate(model, inputs))

    start = time.perf_counter()
    run()
    first = time.perf_counter() - start
    traces, seconds = fastest(run, quick=False)
    return inputs, traces, Row(work, "osejax", count / seconds, first - seconds)
