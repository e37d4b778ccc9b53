"""Turning a search's state into results."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from osejax.results import notices
from osejax.results.result import Failure, Result, Run, Verdict
from osejax.search.confirming import is_marginal
from osejax.search.driver import Search
from osejax.search.findings import Finding
from osejax.search.library import Library
from osejax.search.method import Method
from osejax.search.methods import METHODS
from osejax.search.warm_start import merge
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status
from osejax.stl import Formula, violated_by_cut
from osejax.stl.semantics.endings import ended_early
from osejax.systems.blackbox.fmu import Fmu
from osejax.systems.model import HostModel, Model
from osejax.systems.ode.system import System

FAILURE_REASONS = {
    Status.DIVERGED: "a state or an output became NaN or infinite",
    Status.TOO_MANY_EVENTS: "guards fired more than max_events times within one step",
    Status.SOLVER_FAILED: (
        "the solver could not finish a step. Loosen its tolerances, raise max_substeps, or "
        "search in float64"
    ),
    Status.UNDEFINED: "no requirement has a value on this trace",
}


def method_name(method: Method) -> str:
    """The name that `--method` knows a method by, or else that of its class."""
    names = {kind: name for name, kind in METHODS.items()}
    return names.get(type(method), type(method).__name__)


def collect(search: Search, budget: int, told: Sequence[str], seconds: float) -> list[Result]:
    """A result for each of the search's methods, with the notices in `told` before its own."""
    libraries, model = search.libraries(), search.model
    runs, count = list(_runs(search, libraries)), len(search.seeds)
    share = search.count // len(search.methods)
    results = []
    for index, method in enumerate(search.methods):
        own = tuple(runs[index * count : (index + 1) * count])
        jobs = range(index * share, (index + 1) * share)
        said = (*told, *notices.of_search(search, own, jobs, libraries[jobs[0]]))
        name, settings = method_name(method), fixed_settings(model)
        results.append(Result(model.name, name, budget, own, said, seconds, settings))
    return results


def fixed_settings(model: Model) -> dict[str, Any]:
    """What an input file carries of a model, besides its input space. See `Result.settings`."""
    parameters = {
        name: float(value)
        for name, value in model.parameters.items()
        if getattr(value, "shape", None) == () and _is_real(value) and np.isfinite(value)
    }
    step = getattr(model.function if isinstance(model, Fmu) else model, "step", None)
    has_step = isinstance(model, Fmu | System) and step is not None
    record = {"record": model.recorded} if isinstance(model, Fmu) and model.recorded else {}
    return {"output_step": model.output_step, "parameters": parameters, **record} | (
        {"step": step} if has_step else {}
    )


def _is_real(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, np.floating)


def _runs(search: Search, libraries: Sequence[Library]) -> Iterator[Run]:
    seen, findings, counters = search.tallies(), search.best_findings(), search.counters()
    named, space = list(search.requirements.items()), search.model.space
    groups = np.arange(search.count).reshape(len(search.methods) * len(search.seeds), -1)
    for number, jobs in enumerate(groups):
        verdicts = [
            _verdict(
                *named[int(which)], space, findings.get((job, aim)), int(seen.simulations[job])
            )
            for job in jobs
            for aim, which in enumerate(search.work.aims[job])
        ]
        simulations, library = (
            int(seen.simulations[jobs].sum()),
            merge([libraries[j] for j in jobs]),
        )
        counts = {name: int(values[jobs].sum()) for name, values in counters.items()}
        if search.inherited:
            counts["inherited"] = search.inherited[number % len(search.seeds)]
        endings = seen.endings[jobs].sum(0)
        early = int(endings[ended_early(np.arange(len(Status)))].sum())
        yield Run(
            seed=search.seeds[number % len(search.seeds)],
            verdicts={verdict.name: verdict for verdict in verdicts},
            simulations=simulations,
            backward_passes=simulations if search.methods[0].differentiates else 0,
            failed=int(endings[Status.OK + 1 :].sum()) - early,
            failures=tuple(_failures(search, jobs, library)),
            library=library,
            exhausted=bool(seen.exhausted[jobs].any()),
            counters=counts,
            ended_early=early,
        )


def _verdict(
    name: str, formula: Formula, space: InputSpace, found: Finding | None, simulations: int
) -> Verdict:
    if found is None:
        return Verdict(name, formula, space, False, math.inf, None, simulations, None, {}, None)
    return Verdict(
        name,
        formula,
        space,
        found.violated,
        found.robustness,
        found.simulation if found.violated else None,
        simulations,
        *space.values(found.point),
        found.trace,
        marginal=found.violated and is_marginal(found.robustness, found.searched),
        by_cut=found.violated and violated_by_cut(formula, found.trace),
    )


def _failures(search: Search, jobs: np.ndarray, library: Library) -> Iterator[Failure]:
    if isinstance(search.model, HostModel):
        for mishap in search.mishaps:
            if mishap.job in jobs:
                yield Failure(*library.space.values(mishap.point), mishap.status, mishap.reason)
        return
    for slot in library.slots[library.status[library.slots] != Status.OK]:
        status = Status(int(library.status[slot]))
        reason = FAILURE_REASONS.get(status, status.name.lower())
        yield Failure(*library.space.values(library.points[slot]), status, reason)
