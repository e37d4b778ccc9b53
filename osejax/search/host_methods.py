"""Running a `HostMethod` between the rounds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.errors import InputError
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.step import Job, judge
from osejax.search.task import Task
from osejax.search.warm_start import successes
from osejax.trees import row_of


class Relay(Method):
    """Stands in for a host method in compiled code: its state is the points to propose."""

    def init(self, problem: Problem, library: Library, key: Array) -> Points:
        """No points yet."""
        return jnp.full((self.batch_size, problem.space.size), jnp.nan, float)

    def ask(
        self, problem: Problem, state: Points, library: Library, key: Array
    ) -> tuple[Points, Points]:
        """The points that the host has put there."""
        return state, state


class HostSteps:
    """The states of a task's host methods, one for each job. They are never stored."""

    def __init__(self, task: Task) -> None:
        if len({(type(method), method.batch_size) for method in task.methods}) > 1:
            raise InputError("host methods that run together must have one class and batch size.")
        self._task = task
        self._states: dict[int, Any] = {}
        self._asked: dict[int, int] = {}

    def next_points(
        self,
        seen: Job,
        batches: Batch,
        libraries: Sequence[Library],
        due: Bool[np.ndarray, " jobs"],
    ) -> Float[np.ndarray, "jobs batch size"]:
        """Tell each due job's method its last batch, and ask it for the next."""
        task, points = self._task, np.full_like(np.asarray(batches.points), np.nan)
        for job in np.flatnonzero(due).tolist():
            method: Any = self._method(job)
            problem = task.problem(task.aims(job), seen.falsified[job] & (not task.worst))
            rng = np.random.default_rng([*seen.key[job], seen.asks[job]])
            if job in self._states:
                batch = row_of(batches, (job, slice(self._asked[job])))
                state = method.tell(problem, self._states[job], batch)
                if state is None and self._states[job] is not None:
                    raise InputError(f"{type(method).__name__}.tell must end with `return state`.")
            else:
                state = method.init(problem, libraries[job], rng)
                if known := successes(libraries[job], task.model):
                    adopting = dataclasses.replace(problem, falsified=None)  # type: ignore[arg-type]
                    state = method.adopt(adopting, state, judge(problem, *known))
            asked = method.ask(problem, state, libraries[job], rng)
            rows, self._states[job] = _checked(method, asked, points.shape[1:])
            points[job, : len(rows)], self._asked[job] = rows, len(rows)
        return points

    def counters(self) -> dict[str, Int[np.ndarray, " jobs"]]:
        """The methods' own counts."""
        counts: dict[str, np.ndarray] = {}
        for job, state in self._states.items():
            for name, count in self._method(job).counters(state).items():
                counts.setdefault(name, np.zeros(self._task.jobs, int))[job] = count
        return counts

    def _method(self, job: int) -> Method:
        return self._task.methods[job * len(self._task.methods) // self._task.jobs]


def _checked(
    method: Method, asked: object, shape: tuple[int, ...]
) -> tuple[Float[np.ndarray, "count size"], object]:
    name = f"{type(method).__name__}.ask"
    if not isinstance(asked, tuple) or len(asked) != 2:
        raise InputError(f"{name} must end with `return points, state`.")
    try:
        rows = np.array(asked[0], float) if len(asked[0]) else np.zeros((0, shape[1]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must return its points as rows of numbers: {error}") from None
    if rows.shape[1:] != shape[1:] or len(rows) > shape[0]:
        raise InputError(
            f"{name} returned points of shape {rows.shape}, but they must be at most batch_size "
            f"rows of space.size numbers, which is {shape}."
        )
    if ((rows < -1e-6) | (rows > 1 + 1e-6)).any():
        raise InputError(
            f"{name} returned values from {np.nanmin(rows):g} to {np.nanmax(rows):g}, but points "
            "lie in the unit cube. Give the optimiser the bounds 0 and 1, or clip its points."
        )
    return rows, asked[1]
