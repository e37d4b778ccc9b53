"""The back end for a model outside JAX: one round at a time, judged in float64."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from osejax.backend import tuned_jit
from osejax.devices import fetch, local_mesh
from osejax.errors import InputError
from osejax.search.findings import FailedSimulation, Finding, Record
from osejax.search.library import Library
from osejax.search.rounds import Placement, Work, prepare
from osejax.search.step import FAILURE_REASONS, Job, accept, judge, tallies_of
from osejax.search.task import Task
from osejax.signals.trace import Status
from osejax.stl.semantics.endings import ended_early
from osejax.systems.model import HostModel, Model
from osejax.systems.replaying import replayer_for

PATIENCE = 10  # simulations that may all fail before the model is taken to be broken
_prepare = tuned_jit(prepare, small_kernels=True, donates=True)


class BlackBoxBackend:
    """Simulates each due row once, on the host. What it returns needs no replay."""

    version = None

    def __init__(self, task: Task, model: HostModel) -> None:
        if task.methods[0].differentiates:
            raise InputError(
                f"{type(task.methods[0]).__name__} needs gradients, and {model.name} runs outside "
                "JAX, so it has none. Choose another method, such as auto."
            )
        self.task, self.model, self.replayer = task, model, replayer_for(model)
        self.placement = Placement(local_mesh())

    def advance(self, work: Work, jobs: Job, record: Record, most_rounds: int) -> Job:
        """Do one round."""
        jobs, due = _prepare(work, jobs)
        if not (due := fetch(due)).any():
            return jobs
        seen = fetch(dataclasses.replace(tallies_of(jobs), batch=jobs.batch))
        self._simulate(seen, due, record)
        after = self.placement.put(accept(seen, seen.batch, due))
        return dataclasses.replace(
            after, library=jobs.library, state=jobs.state, recent=jobs.recent
        )

    def completed(self, seen: Job, record: Record, libraries: Sequence[Library]) -> Record:
        """The record, which holds the closest traces already."""
        return record

    def notices(self, library: Library, simulations: int) -> Sequence[str]:
        """None, as nothing is replayed."""
        return ()

    def _simulate(self, seen: Any, due: Bool[np.ndarray, "jobs batch"], record: Record) -> None:
        """Fill in the due rows of `seen.batch`, and record what they showed."""
        job, row = np.nonzero(due)
        points = seen.batch.points[job, row]
        numbers = (seen.simulations[:, None] + due.cumsum(1))[job, row]
        scenarios: Any = self.model.space.decode(points)
        traces, reasons = self.model._run_batch(*scenarios)
        done: Any = judge(self.task.problem(self.task.aims(job)), points, traces)
        with np.errstate(over="ignore"):
            for old, new in zip(jax.tree.leaves(seen.batch), jax.tree.leaves(done), strict=True):
                old[job, row] = new
        for i, status in enumerate(map(Status, done.traces.status)):
            if status != Status.OK:
                reason = reasons[i] or FAILURE_REASONS[Status.UNDEFINED]
                record.failures.append(FailedSimulation(int(job[i]), points[i], status, reason))
            trace = jax.tree.map(np.copy, done.traces.select(i))
            for aim, robustness in enumerate(done.robustness[i].tolist()):
                if done._met[i] and (status == Status.OK or robustness < np.inf):
                    verdict = robustness, bool(done.violated[i, aim])
                    found = Finding(points[i], trace, *verdict, robustness, int(numbers[i]))
                    record.offer((int(job[i]), aim), found)
                    seen.falsified[job[i], aim] |= found.violated


def only_fails(record: Record, seen: Job) -> bool:
    """Whether a black box's simulations so far have given nothing to judge."""
    if record.findings or not record.failures or seen.simulations.sum() > len(record.failures):
        return False
    return not any(ended_early(failure.status) for failure in record.failures)


def broken_model(failures: list[FailedSimulation], model: Model) -> InputError:
    """The error for a model whose first simulations have all failed."""
    reason, _ = Counter(failure.reason for failure in failures).most_common(1)[0]
    example = next(failure for failure in failures if failure.reason == reason)
    rows = model.space._reported(model.space.values(example.point)[0])[1]
    text = np.array2string(rows.T, precision=4, threshold=24)
    return InputError(
        f"the first {len(failures)} simulations of {model.name} all failed, so the search stopped. "
        f"The commonest reason: {reason}\nOne input that fails, a row for each signal:\n{text}"
    )
