"""Replaying on the host what a pure search has found."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from osejax.devices import fetch
from osejax.errors import InputError
from osejax.search.compiled import CompiledBackend
from osejax.search.findings import Record, Snapshot, drops_in
from osejax.search.library import Library
from osejax.search.method import Problem
from osejax.search.pure import Outcome
from osejax.search.step import judge
from osejax.search.task import Task, make_task, seed_of
from osejax.stl import Formula
from osejax.stl.syntax.nodes import Node, substitute, walk
from osejax.stl.syntax.requirements import Spec
from osejax.systems.model import JaxModel, Model, check_model
from osejax.trees import agrees, replaced, row_of, without_keys

_MOST_REPLAYS = 200  # of one requirement's violations, in search of one that stands


def replayed(model: Model, requirements: "Spec | None", outcome: Outcome) -> Snapshot:
    """The snapshot that the host's driver would give of the runs behind some outcomes."""
    check_model(model)
    if not isinstance(outcome, Outcome) or outcome._arguments is None:
        raise InputError(f"confirm takes what search.run returns, not {type(outcome).__name__}.")
    members = list(np.ndindex(np.shape(outcome.simulations)))
    for leaf in jax.tree.leaves(without_keys(outcome._arguments)):
        rows = np.reshape(leaf, (len(members), -1))
        if any(row.tobytes() != rows[0].tobytes() for row in rows):
            raise InputError(
                "these outcomes have different parameters, thresholds or settings, so they are no "
                "runs of one search. Confirm one at a time, as outcomes.select(0) gives it."
            )
    kept = outcome.library
    searched = kept.space._whole(), kept.stamps
    versions = (model, *(model._set_up([name]) for name, _ in model._needs))
    if not isinstance(model, JaxModel) or all((m.space, m.stamps) != searched for m in versions):
        raise InputError(
            f"{model.name} is not the JAX model that was searched, or has other inputs, bounds, "
            "segments or time stamps. Pass the model that run was given."
        )
    method, parameters, formulas, worst, assumption = row_of(outcome._arguments, members[0]).tree
    # Where they agree, the model's own values may have more digits.
    fixed = {n: v for n, v in parameters.items() if not agrees(v, model.parameters.get(n))}
    model = model.replace(parameters=fixed, search=model.space.search) if fixed else model
    budget = outcome.history.shape[-1]
    task = make_task(model, requirements, [method], budget=budget, runs=len(members), worst=worst)
    read = () if assumption is None else assumption.signals
    task = dataclasses.replace(
        task,
        model=replaced(task.model._recording(read), space=kept.space),
        requirements=_in_order(task.requirements, formulas),
        assumption=assumption,
    )

    on_host = fetch(dataclasses.replace(outcome, _arguments=None))
    runs: list[Any] = [on_host.select(member) for member in members]
    seen, counters = jax.tree.map(
        lambda *rows: np.concatenate(rows), *((run._tallies, run._counters) for run in runs)
    )
    backend = CompiledBackend(task, task.model)  # type: ignore[arg-type]
    by_job = [_of_job(task, run, job) for run in runs for job in range(task.jobs_per_run)]
    record = backend.completed(seen, _first_violations(backend, runs, by_job), by_job)
    notices = [*backend.notices(runs[0].library, runs[0].simulations), *_lost(task, seen, record)]
    seeds, libraries = [seed_of(r._tallies.key[0]) for r in runs], [r.library for r in runs]
    return Snapshot(task, seeds, seen, record, libraries, counters, [notices], fixed)


def _in_order(given: dict[str, Formula], searched: Sequence[Formula]) -> dict[str, Formula]:
    """The given requirements in the order in which they were searched, if they are those."""
    left, ordered = {name: _rounded(formula) for name, formula in given.items()}, {}
    for wanted in map(_rounded, searched):
        for name in [name for name, node in left.items() if node is wanted][:1]:
            ordered[name] = given[name]
            del left[name]
    if left or len(ordered) < len(searched):
        raise InputError(
            f"these are not the requirements that run was given: {'; '.join(map(str, searched))}"
        )
    return ordered


def _rounded(formula: Formula) -> Node:
    """A formula's tree with all numbers in float32, as a traced threshold has become."""
    numbers = {n: n.data for n in walk(formula.node) if n.op == "constant"}
    numbers |= {n: n.data.value for n in walk(formula.node) if n.op == "array"}
    with np.errstate(over="ignore"):
        rounded = {n: np.asarray(without_keys(v), np.float32) for n, v in numbers.items()}
    plain = {n: Node("constant", data=v.tobytes()) for n, v in rounded.items()}
    return substitute([formula.node], plain)[0]


def _of_job(task: Task, run: PyTree, job: int) -> Library:
    """One job's part of a run's library, as views."""
    library = run.library
    if task.jobs_per_run == 1:
        return library
    sizes = np.minimum(run._tallies.simulations, library.capacity // task.jobs_per_run)
    own = slice(start := sizes[:job].sum(), start + max(sizes[job], 1))
    points, status, shortfall = row_of((library.points, library.status, library.shortfall), own)
    slots = {"points": points, "status": status, "shortfall": shortfall}
    return dataclasses.replace(library, **slots, values=library.values[..., own], added=sizes[job])


def _first_violations(
    backend: CompiledBackend, runs: Sequence[Any], libraries: Sequence[Library]
) -> Record:
    """A record of the runs' histories, and of the first violations that replays confirm."""
    task, record = backend.task, Record()
    aims = np.argwhere(np.ones_like(task.aims(np.arange(task.jobs)), bool))
    for run, own in zip(runs, np.split(aims, len(runs)), strict=True):
        drops = drops_in(run.history, own, np.full(len(own), np.inf), np.zeros(len(own), int))
        record.drops = np.concatenate([record.drops, drops])
        for row in np.flatnonzero(run.violated).tolist():
            for violation in _violations(task, run, row, libraries[own[row, 0]]):
                found = backend.finding(aim := tuple(own[row].tolist()), *violation)
                if found and found.violated:
                    record.offer(aim, found)
                    break
                record.rejected[aim[0]] += 1
    return record


def _violations(
    task: Task, run: PyTree, row: int, library: Library
) -> Iterator[tuple[Float[np.ndarray, " size"], float, int]]:
    """The point, robustness and number of a requirement's first violation, and of those kept."""
    yield run._first_points[row], run._first_robustness[row], run.first_simulation[row]
    formula, job = task.formulas[row], row % task.jobs_per_run
    if not set(formula.signals) <= set(library.outputs):
        return
    spent, slots = run._tallies.simulations, library.slots
    numbers, aims = spent[job] - len(slots) + 1 + np.arange(len(slots)), np.zeros(1, int)
    problem = Problem(task.model, (formula,), aims)  # type: ignore[arg-type]
    kept: Any = judge(problem, library.points[slots], library._traces(slots))
    is_later = np.isin(slots, library._met) & (numbers > run.first_simulation[row])
    later = np.flatnonzero(kept.violated[:, 0] & is_later)
    for i in later[:_MOST_REPLAYS]:
        yield kept.points[i], kept.robustness[i, 0], numbers[i]


def _lost(task: Task, seen: PyTree, record: Record) -> Iterator[str]:
    stands = {aim for aim, found in record.findings.items() if found.violated}
    lost = [task.aims(j)[a] for j, a in np.argwhere(seen.falsified) if (j, a) not in stands]
    if names := ", ".join(name for row, name in enumerate(task.requirements) if row in lost):
        yield (
            f"The pure search was misled by violations of {names} that the replays reject, so it "
            "may have missed true ones. falsify corrects such violations as it goes."
        )
