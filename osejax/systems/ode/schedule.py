"""Where the solver's steps fall. All of it is known before a simulation starts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from osejax.errors import InputError
from osejax.signals.interpolation import SAME_INSTANT
from osejax.systems.ode.events import Sampled

MAX_STEPS = 20_000_000


class Schedule(NamedTuple):
    """The steps between each pair of output samples, padded with steps of length zero."""

    start: Float[np.ndarray, "intervals steps"]
    end: Float[np.ndarray, "intervals steps"]
    ticks: tuple[Bool[np.ndarray, "intervals steps"], ...]  # which sampled logic runs at `end`
    taken: Bool[np.ndarray, "intervals steps"]  # false for the padding


def plan_steps(
    samples: Float[np.ndarray, " time"],
    step: float,
    sampled: Sequence[Sampled],
    jumps: Float[np.ndarray, " jumps"],
    settle: Float[np.ndarray, " instants"] | None,
) -> Schedule:
    """Cut the horizon at each multiple of `step`, each tick, each sample and each jump.

    With `settle`, guards get a step of length zero before each sample that follows a tick or one
    of those instants. The sample at time zero then has an interval of its own.
    """
    horizon = samples[-1]
    if horizon / (shortest := min([step, *(logic.period for logic in sampled)])) > MAX_STEPS:
        raise InputError(
            f"a step of {shortest:g} s gives {horizon / shortest:.3g} steps, and the limit is "
            f"{MAX_STEPS:,}. Use a larger step or a shorter horizon."
        )
    ticks = [_ticks(logic, horizon) for logic in sampled]
    cuts = samples
    for more in (jumps[(jumps > 0) & (jumps < horizon)], *ticks, _multiples(step, horizon)):
        cuts = np.union1d(cuts, more[~_among(more, cuts)])
    edges = np.searchsorted(cuts, samples)
    counts = np.diff(edges)
    if settle is not None:
        edges = np.concatenate([[0], edges])
        counts = np.diff(edges) + _among(samples, np.sort(np.concatenate([[0], settle, *ticks])))
    places = np.arange(counts.max() + 1)
    bounds = as_written(cuts)[np.minimum(edges[:-1, None] + places, edges[1:, None])]
    start, end = bounds[:, :-1], bounds[:, 1:]
    due = tuple(_among(end, tick) & (end > start) for tick in ticks)
    return Schedule(start, end, due, places[:-1] < counts[:, None])


def as_written(instants: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Rising instants, with 3 * 0.3 as 0.9, so that `t >= 0.9` holds there in either precision."""
    decimal = np.round(instants, 9 - int(np.log10(instants[-1])))
    return np.where(abs(decimal - instants) <= 4 * np.spacing(instants), decimal, instants)


def _ticks(logic: Sampled, horizon: float) -> Float[np.ndarray, " count"]:
    first = logic.period if logic.first is None else logic.first
    offset = first - (skipped := math.floor(first / logic.period + 1e-9)) * logic.period
    offset = 0 if offset < 1e-9 * logic.period else offset
    ticks = offset + _multiples(logic.period, horizon)[skipped:]
    return ticks[ticks <= horizon * (1 + SAME_INSTANT)]


def _multiples(period: float, horizon: float) -> Float[np.ndarray, " count"]:
    return np.arange(int(horizon / period * (1 + SAME_INSTANT)) + 1) * period


def _among(instants: Float[np.ndarray, "*shape"], known: np.ndarray) -> Bool[np.ndarray, "*shape"]:
    low = np.searchsorted(known, instants * (1 - SAME_INSTANT), side="left")
    return np.searchsorted(known, instants * (1 + SAME_INSTANT), side="right") > low
