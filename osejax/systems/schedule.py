"""Where the solver's steps fall. All of it is known before a simulation starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from osejax.errors import InputError
from osejax.signals.interpolation import SAME_INSTANT

MAX_STEPS = 20_000_000


class Schedule(NamedTuple):
    """The steps between each pair of output samples, padded with steps of length zero."""

    start: Float[np.ndarray, "intervals steps"]
    end: Float[np.ndarray, "intervals steps"]
    ticks: tuple[Bool[np.ndarray, "intervals steps"], ...]  # which sampled logic runs at `end`


def plan_steps(
    samples: Float[np.ndarray, " time"],
    step: float,
    periods: list[float],
    jumps: Float[np.ndarray, " jumps"],
) -> Schedule:
    """Cut the horizon at each multiple of `step` and `periods`, each sample and each jump."""
    horizon = samples[-1]
    if horizon / (shortest := min([step, *periods])) > MAX_STEPS:
        raise InputError(
            f"a step of {shortest:g} s gives {horizon / shortest:.3g} steps, and the limit is "
            f"{MAX_STEPS:,}. Use a larger step or a shorter horizon."
        )
    ticks = [_multiples(period, horizon) for period in periods]
    cuts = samples
    for more in (jumps[jumps < horizon], *ticks, _multiples(step, horizon)):
        cuts = np.union1d(cuts, more[~_among(more, cuts)])
    edges = np.searchsorted(cuts, samples)
    index = edges[:-1, None] + np.arange(np.diff(edges).max() + 1)
    bounds = cuts[np.minimum(index, edges[1:, None])]
    start, end = bounds[:, :-1], bounds[:, 1:]
    return Schedule(start, end, tuple(_among(end, tick) & (end > start) for tick in ticks))


def _multiples(period: float, horizon: float) -> Float[np.ndarray, " count"]:
    return np.arange(int(horizon / period * (1 + SAME_INSTANT)) + 1) * period


def _among(instants: Float[np.ndarray, "*shape"], known: np.ndarray) -> Bool[np.ndarray, "*shape"]:
    low = np.searchsorted(known, instants * (1 - SAME_INSTANT), side="left")
    return np.searchsorted(known, instants * (1 + SAME_INSTANT), side="right") > low
