"""Judging new requirements on the traces that a search has kept, without simulating."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from osejax.errors import InputError, Notice
from osejax.results.result import Result, Run, Verdict
from osejax.search.library import Library
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate, load_requirements, robustness, violated_by_cut
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.endings import counts, ended_early
from osejax.stl.syntax.requirements import Spec

_BLOCK_VALUES = 2**20  # samples of one signal that are judged at once
_ROUNDINGS = 16  # the least error that a kept trace is taken to have, in units of the last place


def check_libraries(result: Result, requirements: Spec) -> Result:
    """See `Result.check`."""
    if any(run.counters.get("inherited") for run in result.runs):
        raise InputError(
            "this run began from another one's library, whose traces may be of a model with other "
            "parameters. Pass the requirements to falsify, with this result as start."
        )
    named = load_requirements(requirements, {verdict.name: verdict.formula for verdict in result})
    library = result.library
    blank = dict.fromkeys(library.outputs, np.zeros(library.stamps.array.size))
    notices = check(named, Trace(library.stamps, blank, integer=library.integer))
    for notice in notices:
        warnings.warn(notice, Notice, stacklevel=3)
    kept = sum(len(run.library) for run in result.runs)
    notices.append(
        f"These verdicts come from {kept:,} kept traces in {library.values.dtype}. Nothing was "
        "searched for them, and no counterexample was replayed."
    )
    libraries = (run.library for run in result.runs)
    if failed := sum(_has_failed(np.asarray(each.status)[each.slots]).sum() for each in libraries):
        notices.append(
            f"{failed:,} of those traces are of simulations that failed, and were left out. Pass "
            "the requirements to falsify, which judges what such simulations produced."
        )
    runs = tuple(dataclasses.replace(run, verdicts=_verdicts(run, named)) for run in result.runs)
    return dataclasses.replace(result, runs=runs, notices=tuple(notices))


def _verdicts(run: Run, named: Mapping[str, Formula]) -> dict[str, Verdict]:
    library, errors = run.library, _errors(run)
    slots = library.slots
    size = max(_BLOCK_VALUES // library.stamps.array.size, 1)
    scores, holds = np.empty((len(slots), len(named))), np.empty((len(slots), len(named)), bool)
    status = np.empty(len(slots), np.int32)
    for first in range(0, len(slots), size):
        block = slice(first, first + size)
        traces = _traces(library, slots[block])
        (scores[block], holds[block]), status[block] = evaluate(named, traces), traces.status
    taken = counts(status[:, None], scores, holds) & ~_has_failed(status)[:, None]
    verdicts = {}
    for column, (name, formula) in enumerate(named.items()):
        verdict = Verdict(
            name, formula, library.space, False, math.inf, None, len(slots), None, {}, None
        )
        violating = np.flatnonzero(taken[:, column] & ~holds[:, column])
        candidates = violating if violating.size else np.flatnonzero(taken[:, column])
        if candidates.size:
            best = candidates[scores[candidates, column].argmin()]
            rows, parameters = library.space.values(np.asarray(library.points)[slots[best]])
            verdict = dataclasses.replace(
                verdict,
                robustness=float(scores[best, column]),
                input=rows,
                parameters=parameters,
                trace=(trace := _traces(library, slots[best : best + 1]).select(0)),
            )
        if violating.size:
            verdict = dataclasses.replace(
                verdict,
                falsified=True,
                first_simulation=int(library.added) - len(slots) + int(violating[0]) + 1,
                marginal=abs(verdict.robustness) <= _sensitivity(formula, trace, errors),
                by_cut=violated_by_cut(formula, trace),
            )
        verdicts[name] = verdict
    return verdicts


def _traces(library: Library, slots: np.ndarray) -> Trace:
    values = np.asarray(library.values)
    signals = {name: values[i][:, slots].T for i, name in enumerate(library.outputs)}
    status = np.asarray(library.status)[slots]
    # These were judged as whole traces, against other requirements.
    status = np.where(status == Status.UNDEFINED, np.int32(Status.OK), status)
    return Trace(library.stamps, signals, integer=library.integer, status=status)


def _has_failed(status: np.ndarray) -> np.ndarray:
    """Only a replay tells a system that blows up from a step that is too long for it."""
    return (status != Status.OK) & (status != Status.UNDEFINED) & ~ended_early(status)


def _errors(run: Run) -> dict[str, float]:
    """How far each real-valued output of a kept trace was seen to lie from its replay."""
    library = run.library
    errors = {name: 0.0 for name in library.outputs if name not in library.integer}
    inputs, parameters, slots = library.inputs, library.parameters, library.slots
    for verdict in run:
        if verdict.trace is None or verdict.ended_early:
            continue
        same = (inputs == verdict.input).all((1, 2)) & np.asarray(library.usable)[slots]
        for name, value in verdict.parameters.items():
            same &= (parameters[name] == value).reshape(len(same), -1).all(1)
        kept = _traces(library, slots[same][:1])
        for name, error in errors.items():
            errors[name] = float(np.abs(kept[name] - verdict.trace[name]).max(initial=error))
    return errors


def _sensitivity(formula: Formula, trace: Trace, errors: Mapping[str, float]) -> float:
    """How much the robustness moves when each signal in turn is off by its error."""
    total, exact = 0.0, robustness(formula, trace)
    for name in errors.keys() & set(formula.signals) if np.isfinite(exact) else ():
        values = np.asarray(trace[name])
        error = max(
            errors[name], _ROUNDINGS * float(np.spacing(np.nanmax(np.abs(values), initial=0)))
        )
        shifted = (
            Trace(
                trace.stamps,
                {**trace.signals, name: values + shift},
                integer=trace.integer,
                status=trace.status,
            )
            for shift in (error, -error)
        )
        total += np.max([abs(robustness(formula, other) - exact) for other in shifted])
    return math.inf if np.isnan(total) else float(total)
