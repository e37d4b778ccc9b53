"""A round's simulations for a model that runs outside JAX."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from osejax.errors import InputError
from osejax.search.findings import Finding
from osejax.search.method import Batch, Problem
from osejax.search.rounds import Work, judge
from osejax.signals.trace import Status
from osejax.stl.semantics.endings import ended_early

PATIENCE = 10  # simulations that may all fail before the model is taken to be broken


class Mishap(NamedTuple):
    """A simulation that failed or ended early."""

    job: int
    point: Float[np.ndarray, " size"]
    status: Status
    reason: str


@dataclasses.dataclass
class Round:
    """The jobs' batches with the due rows filled in, and what those rows showed."""

    batch: Batch
    findings: list[tuple[tuple[int, int], Finding]]  # by job and aim, in order of simulation
    mishaps: list[Mishap]


def run_round(
    work: Work, batch: Batch, due: Bool[np.ndarray, "jobs batch"], simulations: np.ndarray
) -> Round:
    """Simulate each due row once and judge it in float64. `batch` holds NumPy arrays."""
    model: Any = work.model
    job, row = np.nonzero(due)
    points = np.asarray(batch.points)[job, row]
    numbers = (simulations[:, None] + due.cumsum(1))[job, row]
    traces, reasons = model.run_batch(*model.space.decode(points))
    problem: Any = Problem(model, work.formulas, work.aims[job])
    done: Any = judge(problem, points, traces)
    with np.errstate(over="ignore"):
        for old, new in zip(jax.tree.leaves(batch), jax.tree.leaves(done), strict=True):
            old[job, row] = new
    findings, mishaps = [], []
    for i, status in enumerate(map(Status, done.traces.status)):
        if status != Status.OK:
            reason = reasons[i] or "no requirement has a value on this trace"
            mishaps.append(Mishap(int(job[i]), points[i], status, reason))
        trace = jax.tree.map(lambda leaf: leaf.copy(), done.traces.select(i))
        for aim, robustness in enumerate(done.robustness[i].tolist()):
            if status != Status.OK and robustness == np.inf:
                continue
            verdict = robustness, bool(done.violated[i, aim])
            found = Finding(points[i], trace, *verdict, robustness, int(numbers[i]))
            findings.append(((int(job[i]), aim), found))
    return Round(batch, findings, mishaps)


def only_fails(mishaps: list[Mishap], findings: Any) -> bool:
    """Whether the simulations so far have given nothing to judge."""
    return bool(mishaps) and not findings and not any(ended_early(m.status) for m in mishaps)


def broken_model(mishaps: list[Mishap], model: Any) -> InputError:
    """The error for a model whose first simulations have all failed."""
    reason, _ = Counter(mishap.reason for mishap in mishaps).most_common(1)[0]
    example = next(mishap for mishap in mishaps if mishap.reason == reason)
    rows = np.array2string(model.space.decode(example.point)[0].T, precision=4, threshold=24)
    return InputError(
        f"the first {len(mishaps)} simulations of {model.name} all failed, so the search stopped. "
        f"The commonest reason: {reason}\nOne input that fails, a row for each signal:\n{rows}"
    )
