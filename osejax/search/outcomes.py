"""Replaying on the host what a pure search has found."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from osejax.devices import fetch
from osejax.errors import InputError
from osejax.search.compiled import CompiledBackend
from osejax.search.findings import Record, Snapshot, drops_in
from osejax.search.pure import Outcome, with_fixed
from osejax.search.task import make_task, seed_of
from osejax.stl.syntax.requirements import Spec
from osejax.systems.model import JaxModel, Model
from osejax.trees import row_of, without_keys


def replayed(model: Model, requirements: "Spec | None", outcome: Outcome) -> Snapshot:
    """The snapshot that the host's driver would give of the runs behind some outcomes."""
    if not isinstance(outcome, Outcome) or outcome._arguments is None:
        raise InputError(f"confirm takes what search.run returns, not {type(outcome).__name__}.")
    members = list(np.ndindex(np.shape(outcome.simulations)))
    for leaf in jax.tree.leaves(without_keys(outcome._arguments)):
        rows = np.reshape(leaf, (len(members), -1))
        if any(row.tobytes() != rows[0].tobytes() for row in rows):
            raise InputError(
                "these outcomes have different parameters or settings, so they are no runs of one "
                "search. Confirm one at a time, as in confirm(model, spec, outcomes.select(0))."
            )
    method, parameters, worst = row_of(outcome._arguments, members[0]).tree
    *_, count, budget = outcome.history.shape
    fixed = with_fixed(model, parameters)
    task = make_task(fixed, requirements, [method], budget=budget, runs=len(members), worst=worst)
    kept = outcome.library
    if not isinstance(fixed, JaxModel) or (kept.space, kept.stamps) != (model.space, model.stamps):
        raise InputError(
            f"{model.name} is not the JAX model that was searched, or has other inputs, bounds, "
            "segments or time stamps. Pass the model that run was given."
        )
    if len(task.formulas) != count:
        raise InputError(
            f"the outcome is for {count} requirements, not {len(task.formulas)}. Pass those that "
            "run was given, in the same order."
        )
    on_host = fetch(dataclasses.replace(outcome, _arguments=None))
    runs: list[Any] = [on_host.select(member) for member in members]
    seen = jax.tree.map(lambda *rows: np.concatenate(rows), *(run._tallies for run in runs))
    backend = CompiledBackend(task, fixed)
    record = backend.completed(seen, _first_violations(backend, runs))
    stands = {aim for aim, found in record.findings.items() if found.violated}
    lost = [task.aims(j)[a] for j, a in np.argwhere(seen.falsified) if (j, a) not in stands]
    notices = [*backend.notices(runs[0].library, runs[0].simulations)]
    if lost and not worst:
        names = ", ".join(name for row, name in enumerate(task.requirements) if row in lost)
        notices.append(
            f"The pure search left {names} at a violation that the replay "
            "rejects, perhaps with budget to spare. falsify goes on after such a violation."
        )
    counters = jax.tree.map(lambda *rows: np.concatenate(rows), *(run._counters for run in runs))
    seeds = [seed_of(run._tallies.key[0]) for run in runs]
    return Snapshot(task, seeds, seen, record, [run.library for run in runs], counters, [notices])


def _first_violations(backend: CompiledBackend, runs: Sequence[Any]) -> Record:
    """A record of the runs' histories, and of each first violation that its replay confirms."""
    task, record = backend.task, Record()
    aims = np.argwhere(np.ones_like(task.aims(np.arange(task.jobs)), bool))
    for run, own in zip(runs, np.split(aims, len(runs)), strict=True):
        drops = drops_in(run.history, own, np.full(len(own), np.inf), np.zeros(len(own), int))
        record.drops = np.concatenate([record.drops, drops])
        for row in np.flatnonzero(run.violated):
            first = run._first_points[row], run._first_robustness[row], run.first_simulation[row]
            found = backend.finding(aim := tuple(own[row].tolist()), *first)
            if found and found.violated:
                record.offer(aim, found)
            else:
                record.rejected[aim[0]] += 1
    return record
