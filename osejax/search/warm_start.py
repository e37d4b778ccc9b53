"""Starting a search from an earlier run's library."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from osejax.errors import InputError
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Problem
from osejax.search.rounds import judge
from osejax.search.step import Job
from osejax.signals.trace import Status
from osejax.stl import Formula
from osejax.systems.model import Model


def check_start(model: Model, library: Any) -> None:
    """Refuse a library whose traces cannot stand for the model's."""
    if not isinstance(library, Library):
        raise InputError(f"start must be a library or a result, not {type(library).__name__}.")
    if library.space != model.space or library.stamps != model.stamps:
        raise InputError(
            "the starting library has other inputs, bounds, segments or time stamps than the "
            "model. Start from a run on the same model."
        )
    if missing := [name for name in model.outputs if name not in library.outputs]:
        raise InputError(
            f"the starting library did not keep {', '.join(missing)}. Make it without `keep`."
        )


def known_batch(model: Model, formulas: tuple[Formula, ...], library: Library) -> Batch | None:
    """The library's successful simulations, scored against all formulas, if there are any."""
    traces = library.traces
    ran = traces.status == Status.OK
    if not ran.any():
        return None
    points, traces = jax.tree.map(jnp.asarray, (library.points[library.slots], traces))
    problem = Problem(model, formulas, jnp.arange(len(formulas)))
    return judge(problem, points[ran], traces.select(ran))


def inherit(problem: Problem, method: Method, job: Job, known: Batch) -> Job:
    """Hand a job the known traces. The best are simulated again, as their model may differ."""
    known = _for_aims(problem, known)
    rank = np.where(known.violated.any(0) & ~known.violated, np.inf, known.robustness)
    rows = np.unique(rank.argmin(0))
    inherited: Any = np.full(job.inherited.shape, np.nan, job.inherited.dtype)
    inherited[: len(rows)] = known.points[rows]
    return dataclasses.replace(_adopt(problem, method, job, known), inherited=inherited)


def relearn(problem: Problem, method: Method, job: Job) -> Job:
    """Have a method in its first state learn from the job's own library, if that kept enough."""
    is_whole = set(problem.model.outputs) <= set(job.library.outputs)
    known = known_batch(problem.model, problem.formulas, job.library) if is_whole else None
    if known is None:
        return job
    state = _adopt(problem, method, job, _for_aims(problem, known)).state
    return dataclasses.replace(job, state=state)


def _for_aims(problem: Problem, known: Batch) -> Batch:
    robustness, violated = known.robustness[:, problem.aims], known.violated[:, problem.aims]
    return dataclasses.replace(known, robustness=robustness, violated=violated)


@eqx.filter_jit
def _adopt(problem: Problem, method: Method, job: Job, known: Batch) -> Job:
    latest = jax.tree.map(lambda leaf: leaf[-job.library.capacity :], known)
    state = method.adopt(problem, job.state, known)
    return dataclasses.replace(
        job,
        library=job.library.add(latest.points, latest.traces),
        state=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, job.state),
    )


def merge(libraries: Sequence[Library]) -> Library:
    """The filled slots of several libraries on the host, one after the other."""
    if len(libraries) == 1 or not any(map(len, libraries)):
        return libraries[0]
    first: Any = libraries[0]
    return dataclasses.replace(
        first,
        points=np.concatenate([part.points[part.slots] for part in libraries]),
        status=np.concatenate([part.status[part.slots] for part in libraries]),
        values=np.concatenate([part.values[..., part.slots] for part in libraries], -1),
        lower=np.min([part.lower for part in libraries], 0),
        upper=np.max([part.upper for part in libraries], 0),
        added=np.array(sum(map(len, libraries)), np.int32),
    )
