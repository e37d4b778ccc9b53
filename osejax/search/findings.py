"""What the host knows of a search: findings in float64, failures, and the robustness over time."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from osejax.search.library import Library
from osejax.search.step import Job
from osejax.search.task import Task
from osejax.signals.trace import Status, Trace

Aim = tuple[int, int]  # a job, and one of its aims
Drops = Float[np.ndarray, "drops 4"]  # job, aim, simulation and the new least robustness


@dataclasses.dataclass(frozen=True)
class Finding:
    """One point's standing against one requirement.

    Attributes:
        point: The point.
        trace: Its trace in float64: the replay, or what a black box returned.
        robustness: On that trace.
        violated: The verdict on that trace.
        searched: The robustness that the search saw.
        simulation: The number of the simulation; for a violation, that of the first violation.
        fragile: Whether a nudge undoes the violation, if that has been tried.
    """

    point: Float[np.ndarray, " size"]
    trace: Trace
    robustness: float
    violated: bool
    searched: float
    simulation: int
    fragile: bool | None = None


class FailedSimulation(NamedTuple):
    """A simulation that failed or ended early."""

    job: int
    point: Float[np.ndarray, " size"]
    status: Status
    reason: str


@dataclasses.dataclass
class Record:
    """All that is known beyond the jobs' state.

    Attributes:
        findings: The confirmed counterexamples, and a black box's closest traces.
        failures: A black box's failed simulations.
        rejected: For each job, the violations that a replay did not confirm.
        drops: Each fall of the least robustness, in order.
    """

    findings: dict[Aim, Finding] = dataclasses.field(default_factory=dict)
    failures: list[FailedSimulation] = dataclasses.field(default_factory=list)
    rejected: Counter[int] = dataclasses.field(default_factory=Counter)
    drops: Drops = dataclasses.field(default_factory=lambda: np.zeros((0, 4)))

    def offer(self, aim: Aim, new: Finding | None) -> None:
        """Keep the stronger of a finding and an earlier one."""
        old = self.findings.get(aim)
        if new and not old:
            self.findings[aim] = new
        elif new and old and (new.violated, -new.robustness) > (old.violated, -old.robustness):
            first = old.simulation if old.violated else new.simulation
            self.findings[aim] = dataclasses.replace(new, simulation=first)


class Snapshot(NamedTuple):
    """A search at one moment, with all that results are made of.

    Attributes:
        tallies: The jobs on the host, without their large parts.
        record: With each aim's closest trace among the findings.
        libraries: One for each method and run.
        counters: The method's own counts, for each job.
        notices: For each method, what the replays have shown.
        fixed: The parameters in which the task's model differs from the caller's.
    """

    task: Task
    seeds: Sequence[int]
    tallies: Job
    record: Record
    libraries: Sequence[Library]
    counters: dict[str, Int[np.ndarray, " jobs"]]
    notices: Sequence[Sequence[str]]
    fixed: Mapping[str, PyTree]


def drops_in(
    scores: Float[np.ndarray, "aims count"],
    aims: Int[np.ndarray, "aims 2"],
    least: Float[np.ndarray, " aims"],
    before: Int[np.ndarray, " aims"],
) -> Drops:
    """The drops below `least` among the `scores` of the simulations after number `before`."""
    running = np.minimum.accumulate(np.column_stack([least, scores]), axis=1)
    row, step = np.nonzero(running[:, 1:] < running[:, :-1])
    return np.column_stack([aims[row], before[row] + step + 1, scores[row, step]]).astype(float)
