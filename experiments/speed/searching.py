"""Whole searches: beside psy-taliro, mapped over keys, and as the budget grows."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np

import osejax
from experiments.speed.measure import (
    Row,
    compiled_with_row,
    fastest,
    in_fresh_process,
    process_peak_mb,
    require_agreement,
)
from osejax import models

_WORK, _LIMIT = "Uniform search on SI1", 25
_TIME = np.arange(301) / 10


def search(quick: bool) -> list[Row]:
    """Uniform sampling against one requirement, with each of psy-taliro's ways to do it."""
    import staliro
    from staliro import optimizers, signals
    from staliro.specifications import banquo, rtamt

    rows = [_timed_search(_WORK, "integrator", "SI1", "uniform", 2_000 if quick else 100_000)]

    @staliro.model
    def closed_form(inputs: Any) -> Any:
        y = np.interp(_TIME, np.arange(31), np.r_[0, np.cumsum(inputs.sample.values)])
        return staliro.Trace(times=_TIME.tolist(), states=[{"y": value} for value in y.tolist()])

    @staliro.ode(method="RK45")
    def ode(inputs: Any) -> dict[str, float]:
        return {"y": inputs.signals["u"]}

    text = f"always (y <= {_LIMIT})"
    steps = {
        "u": staliro.SignalInput(control_points=[(-1, 1)] * 30, factory=signals.piecewise_constant)
    }
    as_numbers = {"static_inputs": {f"u{i}": (-1, 1) for i in range(30)}}
    as_signal = {"static_inputs": {"y": (0, 1e-12)}, "signals": steps, "tspan": (0, 30)}
    for tool, model, specification, options in (
        ("closed form, Banquo", closed_form, banquo.Banquo.parse_stl(text), as_numbers),
        ("closed form, rtamt", closed_form, rtamt.parse_discrete(text), as_numbers),
        ("ODE, rtamt", ode, rtamt.parse_dense(text, {"y": 0}), as_signal),
    ):
        settings = staliro.TestOptions(iterations=10 if quick else 300, seed=1, **options)
        sampler: Any = optimizers.UniformRandom()
        test = functools.partial(staliro.test, model, specification, sampler, settings)
        (run,), seconds = fastest(test, quick)
        rows.append(row := Row(_WORK, f"psy-taliro: {tool}", settings.iterations / seconds))
        inputs = np.array([done.inputs.sample.values[-30:] for done in run.evaluations])
        traces = osejax.simulate(models.integrator(), inputs[..., None])
        theirs = [done.cost for done in run.evaluations]
        # Its ODE solver steps across the input's jumps, and so is far less exact.
        accuracy = (0.1, 0.5) if model is ode else (1e-5, 1.0)
        require_agreement(row, osejax.robustness(text, traces), theirs, *accuracy)
    return rows


def budgets(quick: bool) -> list[Row]:
    """OSE with its default settings, at the paper's budgets and at ten times those."""
    rows = []
    for name in ["integrator"] if quick else ["integrator", "transmission", "chasing-cars"]:
        budget = 200 if quick else 20_000 if name == "integrator" else 10_000
        for count in (budget, 10 * budget):
            work = f"OSE on {name}, {count:,} simulations"
            rows.append(in_fresh_process(_timed_search, work, name, None, "ose", count))
    return rows


def mapped(quick: bool) -> list[Row]:
    """The pure search under `jit`, for one key and mapped over eight, on one device."""
    cases = [("integrator", "ose"), ("integrator", "auto"), ("transmission", "ose")]
    cases += [("transmission", "cmaes"), ("chasing-cars", "ose")]
    return [row for case in (cases[:1] if quick else cases) for row in _mapped(*case, quick)]


def _mapped(name: str, method: str, quick: bool) -> list[Row]:
    model, budget = models.BENCHMARKS[name](), 200 if quick else 2000
    first = next(iter(osejax.stl.load_requirements(model.requirements)))

    def search(key: jax.Array) -> osejax.search.Outcome:
        return osejax.search.run(model, first, method, key, budget=budget, stop_early=False)

    work, keys = f"`search.run`, {method} on {name}", jax.random.split(jax.random.key(0), 8)
    single, one = compiled_with_row(work, "osejax", search, keys[0])
    many, eight = compiled_with_row(work, "`vmap` over 8 keys", jax.vmap(search), keys)
    # Both do the same searches, by turns, since a shorter run would meet more of the quiet spells.
    seconds = []
    for _ in range(1 if quick else 3):
        start = time.perf_counter()
        alone = [jax.block_until_ready(single(key)) for key in keys]
        middle, together = time.perf_counter(), jax.block_until_ready(many(keys))
        seconds.append((middle - start, time.perf_counter() - middle))
    require_agreement(eight, alone[0].history[:, :50], together.history[0, :, :50], 1e-3)
    rates = (len(keys) * budget / np.min(seconds, 0)).tolist()
    return [row._replace(per_second=rate) for row, rate in zip((one, eight), rates, strict=True)]


def _timed_search(work: str, name: str, requirement: str | None, method: str, budget: int) -> Row:
    model, seconds = models.BENCHMARKS[name](), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", osejax.Notice)
        for count in (1, budget):
            start = time.perf_counter()
            osejax.falsify(model, requirement, method, budget=count, stop_early=False)
            seconds.append(time.perf_counter() - start)
    return Row(work, "osejax", budget / seconds[1], seconds[0], process_peak_mb(), sum(seconds))
