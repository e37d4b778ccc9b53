"""Turning a search's state into results."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from osejax.results.explaining import counted
from osejax.results.premises import batches
from osejax.results.result import Failure, Result, Run, Verdict
from osejax.search.findings import Finding
from osejax.search.library import Library
from osejax.search.loop import Search
from osejax.search.method import Method
from osejax.search.methods import METHODS
from osejax.search.warm_start import merge
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status
from osejax.stl import Formula, robustness, violated_by_cut
from osejax.stl.nodes import walk
from osejax.systems.model import HostModel

FAILURE_REASONS = {
    Status.DIVERGED: "a state or an output became NaN or infinite",
    Status.TOO_MANY_EVENTS: "guards fired more than max_events times within one step",
    Status.SOLVER_FAILED: "the solver could not finish a step within max_substeps",
    Status.UNDEFINED: "no requirement has a value on this trace",
}


def method_name(method: Method) -> str:
    """The name that `--method` knows a method by, or else that of its class."""
    names = {kind: name for name, kind in METHODS.items()}
    return names.get(type(method), type(method).__name__)


def collect(search: Search, budget: int, notices: Sequence[str], seconds: float) -> list[Result]:
    """A result for each of the search's methods."""
    runs, count = list(_runs(search)), len(search.seeds)
    results = []
    for index, method in enumerate(search.methods):
        own = tuple(runs[index * count : (index + 1) * count])
        told = (*notices, *_notices(own), *_undefined(own), *_unmet_premises(own))
        if rejected := search.referee.rejected:
            told += (
                f"The float64 replay did not confirm {counted(rejected, 'violation')}, so the "
                "search went on. If this happens often, the model's step may be too long.",
            )
        results.append(Result(search.model.name, method_name(method), budget, own, told, seconds))
    return results


def _runs(search: Search) -> Iterator[Run]:
    seen, findings = search.tallies(), search.best_findings()
    libraries, counters = search.libraries(), search.counters()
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
        yield Run(
            seed=search.seeds[number % len(search.seeds)],
            verdicts={verdict.name: verdict for verdict in verdicts},
            simulations=simulations,
            backward_passes=simulations if search.methods[0].differentiates else 0,
            failed=int(seen.endings[jobs, Status.OK + 1 :].sum()),
            failures=tuple(_failures(search, jobs, library)),
            library=library,
            exhausted=bool(seen.exhausted[jobs].any()),
            counters=counts,
        )


def _verdict(
    name: str, formula: Formula, space: InputSpace, found: Finding | None, simulations: int
) -> Verdict:
    if found is None:
        return Verdict(name, formula, space, False, math.inf, None, simulations, None, {}, None)
    difference = abs(found.robustness - found.searched)
    return Verdict(
        name,
        formula,
        space,
        found.violated,
        found.robustness,
        found.simulation if found.violated else None,
        simulations,
        *_decode(space, found.point),
        found.trace,
        marginal=found.violated and abs(found.robustness) <= difference,
        by_cut=found.violated and violated_by_cut(formula, found.trace),
    )


def _failures(search: Search, jobs: np.ndarray, library: Library) -> Iterator[Failure]:
    if isinstance(search.model, HostModel):
        for mishap in search.mishaps:
            if mishap.job in jobs:
                yield Failure(*_decode(library.space, mishap.point), mishap.status, mishap.reason)
        return
    for slot in library.slots[library.status[library.slots] != Status.OK]:
        status = Status(int(library.status[slot]))
        reason = FAILURE_REASONS.get(status, status.name.lower())
        yield Failure(*_decode(library.space, library.points[slot]), status, reason)


def _decode(space: InputSpace, point: Any) -> tuple[np.ndarray, dict[str, float]]:
    rows, parameters = space.decode(point)
    return np.asarray(rows), {name: float(value) for name, value in parameters.items()}


def _notices(runs: Sequence[Run]) -> Iterator[str]:
    simulations, failed = (sum(getattr(r, n) for r in runs) for n in ("simulations", "failed"))
    if failed:
        example = next((f" For example: {f.reason}" for run in runs for f in run.failures), "")
        yield f"{failed:,} of {simulations:,} simulations failed.{example}"
    unjudged = [v.name for v in runs[0] if all(run[v.name].trace is None for run in runs)]
    if unjudged and failed < simulations:
        yield (
            f"No trace could be judged against {', '.join(unjudged)}: the value is undefined, as "
            "with 0 / 0, or the replay failed."
        )
    if any(run.exhausted for run in runs):
        yield "The method ran out of new inputs before the budget was spent."
    if unusable := sum(run.counters.get("unusable_gradients", 0) for run in runs):
        yield (
            f"{unusable:,} of {simulations:,} gradients were zero or not finite, and their starts "
            "were replaced. Sampled logic and integer outputs have no useful gradient."
        )


def _undefined(runs: Sequence[Run]) -> Iterator[str]:
    """A division can make a requirement undefined on traces that count for the others."""
    for verdict in runs[0]:
        formula, library = verdict.formula, runs[0].library
        divides = any(node.op == "/" for node in walk(formula.node))
        if verdict.falsified or not divides or not set(formula.signals) <= set(library.outputs):
            continue
        if count := sum(
            int((np.isnan(robustness(formula, traces)) & (traces.status == Status.OK)).sum())
            for traces in batches(library)
        ):
            yield (
                f"{verdict.name} is undefined, as with 0 / 0, on {count:,} of the "
                f"{counted(len(library), 'trace')} kept, which were not judged against it. "
                "Multiply out the division."
            )


def _unmet_premises(runs: Sequence[Run]) -> Iterator[str]:
    for name in runs[0].verdicts:
        verdicts = [run[name] for run in runs if run[name].trace is not None]
        if not verdicts or any(v.falsified for v in verdicts):
            continue
        # Stopping at the first run that met all premises spares the other libraries.
        if not all(v._premises.unmet and v._premises.searched for v in verdicts):
            continue
        searched = counted(sum(v._premises.searched or 0 for v in verdicts), "trace")
        for premise in verdicts[0]._premises.unmet:
            if all(premise in verdict._premises.unmet for verdict in verdicts):
                yield (
                    f"{name}: the premise {premise} was never met in the {searched} kept, so they "
                    "do not test its conclusion."
                )
