"""One search's state, and the pure steps around its simulations.

A job is one run, or one run on one requirement. A round is `record`, `propose`, the simulations,
`judge` and `accept`. Violations wait in the batch between rounds, for the host to replay them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from osejax.errors import InputError
from osejax.search.assumptions import shortfall
from osejax.search.library import EMPTY, Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.signals.trace import Status, Trace
from osejax.stl import evaluate
from osejax.stl.semantics.endings import counts
from osejax.trees import select

FAILURE_REASONS = {
    Status.DIVERGED: "a state or an output became NaN or infinite",
    Status.TOO_MANY_EVENTS: (
        "guards fired more than max_events times within one step. Raise max_events, shorten the "
        "step, or let the model come to rest if its events come ever faster"
    ),
    Status.SOLVER_FAILED: (
        "the solver could not finish a step. Loosen its tolerances, raise max_substeps, or "
        "search in float64"
    ),
    Status.RAISED: "its time stamps start after 0 or run backwards",
    Status.ENDED_EARLY: "its time stamps stop short of the horizon",
    Status.ENDED_OFF_GRID: "its time stamps stop short of the horizon",
    Status.UNDEFINED: "no requirement has a value on this trace",
}


class Job(eqx.Module):
    """Everything that a search needs to go on.

    Attributes:
        key: The raw data of the run's random key.
        asks: The number of batches asked for.
        inherited: Points to simulate first: given ones, or a starting library's best; else NaN.
        state: The method's state.
        batch: The latest batch. The budget may cut it short; a larger one completes it.
        waiting: Its rows that have not been simulated yet.
        fresh: Its rows that have been simulated, but not recorded.
        simulations: The number so far, fresh ones included.
        endings: The number of recorded simulations with each `Status`.
        exhausted: Whether the method has run out of points.
        falsified: The aims with a confirmed counterexample.
        best_point: For each aim, the recorded point of least robustness.
        best_robustness: Its robustness.
        best_simulation: Its number, counted from 1, or 0 if there is none.
        recent: A ring of the latest recorded robustness values, by the simulation's number.
        met: With an assumption, the number of recorded simulations that met it.
    """

    key: UInt32[Array, " 2"]
    asks: Int[Array, ""]
    inherited: Float[Array, "queue size"]
    state: Any
    library: Library
    batch: Batch
    waiting: Bool[Array, " batch"]
    fresh: Bool[Array, " batch"]
    simulations: Int[Array, ""]
    endings: Int[Array, " statuses"]
    exhausted: Bool[Array, ""]
    falsified: Bool[Array, " aims"]
    best_point: Float[Array, "aims size"]
    best_robustness: Float[Array, " aims"]
    best_simulation: Int[Array, " aims"]
    recent: Float[Array, "window aims"]
    met: Int[Array, ""] | None


class Sizes(NamedTuple):
    """The shapes of a job that its model and method leave open."""

    capacity: int
    keep: tuple[str, ...]
    given: int  # the points to simulate first
    window: int


class Limits(eqx.Module):
    """When a job ends: at its budget, or once all aims are falsified if it may stop early."""

    budget: Int[Array | np.ndarray, ""]
    stop_early: Bool[Array | np.ndarray, ""]


def begin(
    problem: Problem, method: Method, library: Library, sizes: Sizes, key: UInt32[Array, " 2"]
) -> Job:
    """A job that has simulated nothing."""
    model, rows, aims = problem.model, method.batch_size, len(problem.aims)
    points = jnp.zeros((rows, problem.space.size), float)
    traces = Trace(
        model.stamps,
        dict.fromkeys(model.outputs, jnp.zeros((rows, model.time.size), float)),
        integer=model.integer_outputs,
        status=jnp.full(rows, EMPTY, jnp.int32),
    )
    if assumes := problem.assumption is not None:
        library = dataclasses.replace(library, shortfall=jnp.full(library.capacity, jnp.inf, float))
    state = method.init(problem, library, _key_for(key, jnp.int32(0)))
    return Job(
        key=key,
        asks=jnp.int32(0),
        inherited=jnp.full((max(aims, sizes.given), problem.space.size), jnp.nan, float),
        state=jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state),
        library=library,
        batch=Batch(
            points,
            traces,
            jnp.full((rows, aims), jnp.inf, float),
            jnp.zeros((rows, aims), bool),
            points if method.differentiates else None,
            jnp.full(rows, jnp.inf, float) if assumes else None,
        ),
        waiting=jnp.zeros(rows, bool),
        fresh=jnp.zeros(rows, bool),
        simulations=jnp.int32(0),
        endings=jnp.zeros(len(Status), jnp.int32),
        exhausted=jnp.array(False),
        falsified=jnp.zeros(aims, bool),
        best_point=jnp.zeros((aims, problem.space.size), float),
        best_robustness=jnp.full(aims, jnp.inf, float),
        best_simulation=jnp.zeros(aims, jnp.int32),
        recent=jnp.full((sizes.window, aims), jnp.inf, float),
        met=jnp.int32(0) if assumes else None,
    )


def is_live(job: Job, limits: Limits) -> Bool[Array, "*jobs"]:
    """Whether a job has more to simulate."""
    solved = limits.stop_early & job.falsified.all(-1) & ~job.waiting.any(-1)
    return (job.simulations < limits.budget) & ~job.exhausted & ~solved


def is_busy(job: Job, limits: Limits) -> Bool[Array, "*jobs"]:
    """Whether a job has more to simulate or to record."""
    return is_live(job, limits) | job.fresh.any(-1)


def must_ask(job: Job, limits: Limits) -> Bool[Array, "*jobs"]:
    """Whether a job's next points must come from its method."""
    has_queue = (job.inherited == job.inherited).any((-2, -1))
    return is_live(job, limits) & ~job.waiting.any(-1) & ~has_queue


def numbers_of(job: Job) -> Int[Array, "*jobs batch"]:
    """The number of each fresh row's simulation, from 1."""
    before = job.simulations - job.fresh.sum(-1, dtype=np.int32)
    return before[..., None] + job.fresh.cumsum(-1, dtype=np.int32)


def suspects(job: Job) -> Bool[Array, "*jobs batch aims"]:
    """The fresh violations that would be the first for their requirement."""
    return job.fresh[..., None] & job.batch.violated & ~job.falsified[..., None, :]


def record(job: Job) -> Job:
    """Move the fresh rows into the library and the tallies. Of equal points, the earliest stays."""
    batch, fresh, numbers, window = job.batch, job.fresh, numbers_of(job), len(job.recent)
    ended = fresh[:, None] & (batch.traces.status[:, None] == jnp.arange(len(Status)))
    # The cap puts a trace of infinite robustness ahead of the rows that do not count.
    capped = jnp.minimum(batch.robustness, jnp.finfo(batch.robustness.dtype).max)
    judged = fresh[:, None] & (batch.ok[:, None] | batch.violated | (batch.robustness < jnp.inf))
    if job.met is not None:
        judged &= batch._met[:, None]
        job = dataclasses.replace(job, met=job.met + judged.any(1).sum(dtype=jnp.int32))
    row = jnp.where(judged, capped, jnp.inf).argmin(0)
    robustness = jnp.take_along_axis(batch.robustness, row[None], 0)[0]
    better = (robustness < job.best_robustness) | (job.best_simulation == 0)
    better &= judged.any(0)
    places = jnp.where(fresh, (numbers - 1) % window, window)
    return dataclasses.replace(
        job,
        library=job.library.add(batch.points, batch.traces, fresh, batch.shortfall),
        endings=job.endings + ended.sum(0, dtype=jnp.int32),
        fresh=jnp.zeros_like(fresh),
        best_point=jnp.where(better[:, None], batch.points[row], job.best_point),
        best_robustness=jnp.where(better, robustness, job.best_robustness),
        best_simulation=jnp.where(better, numbers[row], job.best_simulation),
        recent=job.recent.at[places].set(jnp.where(judged, batch.robustness, jnp.inf), mode="drop"),
    )


def propose(
    problem: Problem, method: Method, job: Job, limits: Limits
) -> tuple[Job, Bool[Array, " batch"]]:
    """If the last batch is complete, tell it and ask for the next. Also returns the rows due."""
    problem = dataclasses.replace(problem, falsified=job.falsified & (not problem.worst))
    live = is_live(job, limits)
    renews = live & ~job.waiting.any()
    asks = must_ask(job, limits)
    state = _same_kind(method, method.tell(problem, job.state, job.batch), job.state)
    state = select(job.asks > 0, state, job.state)
    asked = method.ask(problem, state, job.library, _key_for(job.key, job.asks + 1))
    if not isinstance(asked, tuple) or len(asked) != 2:
        raise InputError(f"{type(method).__name__}.ask must end with `return points, state`.")
    points, state = asked
    if jnp.shape(points) != job.batch.points.shape:
        raise InputError(
            f"{type(method).__name__}.ask returned points of shape {jnp.shape(points)}, but they "
            f"must have shape (batch_size, space.size), which is {job.batch.points.shape}."
        )
    queue = jnp.concatenate([job.inherited, jnp.full_like(job.batch.points, jnp.nan)])
    points = jnp.where(asks, points, queue[: len(points)])
    proposed = ~jnp.isnan(points).any(-1)
    points = jnp.where(proposed[:, None], jnp.clip(points, 0, 1), 0).astype(float)
    batch = eqx.tree_at(
        lambda b: (b.points, b.traces.status, b.robustness, b.violated),
        job.batch,
        (
            jnp.where(renews, points, job.batch.points),
            jnp.where(renews, EMPTY, job.batch.traces.status),
            jnp.where(renews, jnp.inf, job.batch.robustness),
            job.batch.violated & ~renews,
        ),
    )
    job = dataclasses.replace(
        job,
        asks=job.asks + asks,
        inherited=jnp.where(renews, queue[len(points) :], job.inherited),
        state=select(asks, _same_kind(method, state, job.state), job.state),
        batch=batch,
        waiting=jnp.where(renews, proposed, job.waiting),
        exhausted=job.exhausted | (renews & ~proposed.any()),
    )
    affordable = jnp.cumsum(job.waiting) <= limits.budget - job.simulations
    return job, live & job.waiting & affordable


def judge(problem: Problem, points: Points | np.ndarray, traces: Trace) -> Batch:
    """Score traces. `problem.aims` is one list for all of them, or has a row for each."""
    robustness, satisfied = evaluate(problem.formulas, traces)
    xp: Any = robustness.__array_namespace__()
    aims = xp.broadcast_to(problem.aims, (len(points), problem.aims.shape[-1]))
    robustness, satisfied = (xp.take_along_axis(a, aims, axis=1) for a in (robustness, satisfied))
    ran, undefined = traces.status == Status.OK, xp.isnan(robustness)
    status = xp.where(ran & undefined.all(-1), int(Status.UNDEFINED), traces.status)
    taken = counts(traces.status[:, None], robustness, satisfied)
    robustness, violated, lack = xp.where(taken, robustness, xp.inf), taken & ~satisfied, None
    if problem.assumption is not None:
        lack = shortfall(problem.assumption, traces)
        met = lack[:, None] == 0
        robustness = xp.where(met, robustness, xp.maximum(robustness, 0) + lack[:, None])
        violated &= met
    traces = eqx.tree_at(lambda t: t.status, traces, status.astype("int32"))
    return Batch(xp.asarray(points), traces, robustness, violated, shortfall=lack)


def accept(job: Job, batch: Batch, simulated: Bool[Array, "*jobs batch"]) -> Job:
    """Take the batch back with the rows in `simulated` filled in, and count them."""
    return dataclasses.replace(
        job,
        batch=batch,
        waiting=job.waiting & ~simulated,
        fresh=simulated,
        simulations=job.simulations + simulated.sum(-1, dtype=jnp.int32),
    )


def tallies_of(jobs: Job) -> Job:
    """The jobs without their large parts: the libraries, states, traces and recent values."""
    absent: Any = None
    batch = dataclasses.replace(jobs.batch, traces=absent, gradient=None)
    return dataclasses.replace(jobs, library=absent, state=None, batch=batch, recent=absent)


def with_verdicts(jobs: Job, tallies: Job, put: Callable[[Any], Any]) -> Job:
    """The jobs with the verdicts of their `tallies`, as replays have left them."""

    def verdicts(jobs: Job) -> tuple[Array, ...]:
        return jobs.falsified, jobs.batch.violated, jobs.batch.robustness

    return eqx.tree_at(verdicts, jobs, put(verdicts(tallies)))


def _key_for(data: UInt32[Array, " 2"], step: Int[Array, ""]) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(data, impl="threefry2x32"), step)


def _same_kind(method: Method, new: Any, old: Any) -> Any:
    shapes = [jax.tree.map(jnp.shape, state) for state in (new, old)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise InputError(
            f"the state of {type(method).__name__} must keep its shapes, but {shapes[1]} from "
            f"init became {shapes[0]}."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
