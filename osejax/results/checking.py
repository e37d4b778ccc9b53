"""Judging new requirements on the traces that a search has kept, without simulating."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from osejax.errors import InputError, Notice
from osejax.results.verdict import Verdict
from osejax.search.confirming import is_marginal
from osejax.search.library import Library
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate, robustness, violated_by_cut
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.endings import counts, ended_early
from osejax.systems.recording import with_echoes

_ROUNDINGS = 16  # the least error that a kept trace is taken to have, in units of the last place


def signals(library: Library, replayed: Iterable[Verdict]) -> list[str]:
    """The outputs, kept or not, so that a vector is seen whole; and the inputs."""
    return [*library.outputs, *_outputs(replayed), *library.space.names]


def _outputs(replayed: Iterable[Verdict]) -> list[str]:
    return next((list(v.trace.names) for v in replayed if v.trace is not None), [])


def with_inputs(
    library: Library, named: Mapping[str, Formula], replayed: Iterable[Verdict]
) -> Library:
    """The library with the inputs that the formulas read as further outputs."""
    read = dict.fromkeys(name for formula in named.values() for name in formula.signals)
    if not (names := [name for name in read if name not in library.outputs]):
        return library
    space, count, outputs = library.space, len(library), _outputs(replayed)
    for name in (name for name in names if name in outputs):
        raise InputError(f"the library did not keep the signal {name!r}. Search without `keep`.")
    whole = [name for name in names if (choice := space._choice(name)) and choice._is_whole]
    rows = space.decode(np.asarray(library.points)[:count])[0]
    blank = Trace(library.stamps, {}, status=np.zeros(count))
    echoes = with_echoes(blank, names, whole, space, rows, {})
    more = np.zeros((len(names), *library.values.shape[1:]), library.values.dtype)
    more[..., :count] = np.swapaxes(echoes.values, 1, 2)
    return dataclasses.replace(
        library,
        outputs=(*library.outputs, *names),
        integer=(*library.integer, *whole),
        values=np.concatenate([library.values, more]),  # type: ignore[arg-type]
    )


def notices(named: Mapping[str, Formula], libraries: Sequence[Library]) -> list[str]:
    """Refuse requirements that the libraries cannot serve, and say how to read the verdicts."""
    first = libraries[0]
    told = check(named, first._traces(slice(0)))
    for notice in told:
        warnings.warn(notice, Notice, stacklevel=3)
    told.append(
        f"These verdicts come from {sum(len(each._met) for each in libraries):,} kept traces in "
        f"{first.values.dtype}. Nothing was searched for them, and no counterexample was replayed."
    )
    if failed := sum(_has_failed(np.asarray(each.status)[each.slots]).sum() for each in libraries):
        told.append(
            f"{failed:,} of those traces are of simulations that failed, and were left out. Pass "
            "the requirements to falsify, which judges what such simulations produced."
        )
    return told


def verdicts(
    named: Mapping[str, Formula], library: Library, replayed: Sequence[Verdict]
) -> dict[str, Verdict]:
    """Verdicts from a run's library. Its `replayed` ones show how exact the traces are."""
    slots, errors = library._met, _errors(library, replayed)
    blocks = [evaluate(named, _as_whole(block)) for block in library._blocks()]
    none = np.zeros((0, len(named))), np.zeros((0, len(named)), bool)
    scores, holds = map(np.concatenate, zip(none, *blocks, strict=True))
    status = np.asarray(library.status)[slots, None]
    status = np.where(status == Status.UNDEFINED, Status.OK, status)
    taken = counts(status, scores, holds) & ~_has_failed(status)
    found = {}
    for column, (name, formula) in enumerate(named.items()):
        nothing, assumption = (False, math.inf, None, len(library), None), replayed[0].assumption
        verdict = Verdict(name, formula, library.space, *nothing, {}, None, assumption=assumption)
        violating = np.flatnonzero(taken[:, column] & ~holds[:, column])
        candidates = violating if violating.size else np.flatnonzero(taken[:, column])
        if candidates.size:
            best = candidates[scores[candidates, column].argmin()]
            verdict = verdict._with_input(
                *library.space.values(np.asarray(library.points)[slots[best]]),
                robustness=float(scores[best, column]),
                trace=(trace := _as_whole(library._traces(slots[[best]])).select(0)),
            )
        if violating.size:
            error = _sensitivity(formula, trace, errors)
            age = (int(library.added) - 1 - int(slots[violating[0]])) % library.capacity
            verdict = dataclasses.replace(
                verdict,
                falsified=True,
                first_simulation=int(library.added) - age,
                marginal=is_marginal(verdict.robustness, verdict.robustness + error),
                by_cut=violated_by_cut(formula, trace),
            )
        found[name] = verdict
    return found


def _as_whole(traces: Trace) -> Trace:
    """Those that other requirements left undefined are whole traces."""
    status = np.where(traces.status == Status.UNDEFINED, np.int32(Status.OK), traces.status)
    return Trace(traces.stamps, traces.signals, integer=traces.integer, status=status)


def _has_failed(status: np.ndarray) -> np.ndarray:
    """Only a replay tells a system that blows up from a step that is too long for it."""
    return (status != Status.OK) & (status != Status.UNDEFINED) & ~ended_early(status)


def _errors(library: Library, replayed: Sequence[Verdict]) -> dict[str, float]:
    """How far each real-valued output of a kept trace was seen to lie from its replay."""
    errors = {name: 0.0 for name in library.outputs if name not in library.integer}
    inputs, parameters, slots = library.inputs, library.parameters, library.slots
    for verdict in replayed:
        if verdict.trace is None or verdict.ended_early:
            continue
        same = (inputs == verdict._rows).all((1, 2)) & np.asarray(library.usable)[slots]
        for name, value in verdict.parameters.items():
            same &= (parameters[name] == value).reshape(len(same), -1).all(1)
        kept = library._traces(slots[same][:1])
        for name in errors.keys() & verdict.trace.names:
            errors[name] = float(np.abs(kept[name] - verdict.trace[name]).max(initial=errors[name]))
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
