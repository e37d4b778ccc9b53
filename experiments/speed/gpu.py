"""The GPU: what programs cost, with or without a card, and how fast they run on one."""

import functools
import importlib.util
import shutil
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import osejax
from experiments.harness.units import tell
from experiments.speed import plain_transmission
from experiments.speed.launches import Cost, as_on_a_gpu, cost_of
from experiments.speed.measure import Row, require_agreement, time_compiled
from osejax.models import BENCHMARKS
from osejax.search import METHODS, memory
from osejax.search.pure import pure_work
from osejax.search.rounds import first_jobs, one_round
from osejax.search.step import Sizes
from osejax.search.task import make_task

_PATHS = {"plain": False, "fused": True}
_BATCHES = {"transmission": (256, 4096, 65_536, 2**20), "chasing-cars": (65_536,)}


def batch_cost(model: osejax.Model, batch: int = 4096) -> Cost:
    """What `simulate` costs for one batch."""
    points = jax.ShapeDtypeStruct((batch, model.space.size), np.float32)
    with as_on_a_gpu():
        scenarios = jax.eval_shape(model.space.decode, points)
        return cost_of(functools.partial(osejax.simulate, model), *scenarios)


def why_not_fused(model: osejax.Model) -> str:
    """The notice that a model gets for the fused path, if any, from a trial over a few samples."""
    short = model.replace(horizon=10 * model.output_step, fused="interpret")
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", osejax.Notice)
        osejax.simulate(short, *short.space.decode(np.zeros((2, short.space.size))))
    return next((str(n.message) for n in notices if "plain path" in str(n.message)), "")


def round_cost(model: osejax.Model, method: str) -> Cost:
    """What one round of a search costs at the method's defaults, simulations included."""
    with as_on_a_gpu(), warnings.catch_warnings():
        warnings.simplefilter("ignore", osejax.Notice)
        work = pure_work(task := make_task(model, None, [method], budget=None))
        sizes = Sizes(memory.job_capacity(task), task.keep, 0, 16 * work.methods.batch_size)
        jobs = eqx.filter_eval_shape(first_jobs, work, sizes, np.zeros((task.jobs, 2), np.uint32))
        return cost_of(one_round, work, jobs)


def launches(quick: bool) -> list[Row]:
    """A batch of each model and a round of each method, on this machine's card or else an H100."""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        tell("  Left out: it needs XLA's GPU compiler. See docs/gpu.md.")
        return []
    if not shutil.which("nvidia-smi"):
        jax.config.update("jax_platforms", "cpu")  # the compiler then loads without a driver

    def row(work: str, path: str, cost: Cost) -> Row:
        return Row(work, path, None, cost.compile_seconds, None, None, cost.launches, cost.waits)

    def model(name: str, path: str) -> osejax.Model:
        return BENCHMARKS[name]().replace(fused=_PATHS[path])

    def of_batch(name: str, path: str) -> Row:
        if path == "fused" and (reason := why_not_fused(BENCHMARKS[name]())):
            tell(f"  {reason}")
            return Row(f"A batch of the {name}", "not fused", None)
        return row(f"A batch of the {name}", path, batch_cost(model(name, path)))

    batches = [(name, path) for name in BENCHMARKS for path in _PATHS]
    rounds = [(method, "integrator", "fused") for method in METHODS]
    rounds += [(method, "transmission", path) for method in ("ose", "auto") for path in _PATHS]
    return [of_batch(*batch) for batch in batches[: 2 if quick else None]] + [
        row(f"A round of {method} on the {name}", path, round_cost(model(name, path), method))
        for method, name, path in (rounds[1:2] if quick else rounds)
    ]


def card(quick: bool) -> list[Row]:
    """Both paths beside `vmap(diffeqsolve)`, and in a search. If `quick`, on any device."""
    is_gpu = jax.default_backend() == "gpu"
    if not is_gpu and not quick:
        tell("  Left out: JAX finds no GPU.")
        return []
    paths: dict[str, Any] = _PATHS | ({} if is_gpu else {"fused": "interpret"})
    batches = {"transmission": (128,)} if quick else _BATCHES
    rows = [row for name in batches for n in batches[name] for row in _batch(name, n, paths, quick)]
    name, budget = ("integrator", 128) if quick else ("transmission", 50_000)
    for path, fused in paths.items():
        model = BENCHMARKS[name]().replace(fused=fused)
        search = functools.partial(osejax.falsify, model, None, "ose", budget=budget, worst=True)
        rows.append(_timed(f"OSE on the {name}", path, budget, search)[1])
    return rows


def _batch(name: str, count: int, paths: dict[str, Any], quick: bool) -> list[Row]:
    work, model = f"{count:,} of the {name}", BENCHMARKS[name]()
    inputs = model.space.sample(jax.random.key(0), count)
    rows, first, output = [], None, model.outputs[0 if name == "transmission" else -1]
    for path, fused in paths.items():
        simulate = functools.partial(osejax.simulate, model.replace(fused=fused), inputs)
        traces, row = _timed(work, path, count, simulate)
        ours = np.asarray(traces[output][:1024])
        first = ours if first is None else first
        require_agreement(row, first, ours, 1e-3, 0.9)  # rounding can move a switch
        rows.append(row)
    if name == "transmission":
        baseline = jax.vmap(plain_transmission.speeds)
        theirs, row = time_compiled(work, "vmap(diffeqsolve)", baseline, inputs, quick=True)
        require_agreement(row, ours[:, 2::2], theirs[:1024, 4::5], 1e-3, 0.99)
        rows.append(row)
    return rows


def _timed(work: str, path: str, count: int, run: Callable[[], Any]) -> tuple[Any, Row]:
    """Run twice. A fused model that fell back to the plain path is named so."""
    seconds = []
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", osejax.Notice)
        for _ in range(2):
            start = time.perf_counter()
            answer = jax.block_until_ready(run())
            seconds.append(time.perf_counter() - start)
    for reason in {str(n.message) for n in notices if "plain path" in str(n.message)}:
        tell(f"  {reason}")
        path = "plain, for want of a kernel"
    return answer, Row(work, path, count / seconds[1], seconds[0] - seconds[1])
