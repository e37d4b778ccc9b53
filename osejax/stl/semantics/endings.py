"""How much of a trace a simulation produced before it failed or ended."""

from types import ModuleType
from typing import cast

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from osejax.backend import if_needed
from osejax.signals.trace import Status, Trace
from osejax.stl.semantics.arrays import AnyArray


def is_partial(trace: Trace) -> Bool[Array, "*batch"]:
    """The traces whose simulation did not reach the horizon."""
    return (trace.status != Status.OK) & (trace.status != Status.UNDEFINED)


def ended_early(status: ArrayLike) -> Bool[Array, "*batch"]:
    """The simulations that stopped short of the horizon of their own accord."""
    return cast(Array, (status == Status.ENDED_EARLY) | (status == Status.ENDED_OFF_GRID))


def counts(status: ArrayLike, robustness: ArrayLike, satisfied: AnyArray) -> Bool[Array, "*batch"]:
    """The verdicts that a search takes: a simulation that failed can only violate."""
    is_defined = robustness == robustness
    return is_defined & ((status == Status.OK) | ended_early(status) | ~satisfied)


def produced(xp: ModuleType, trace: Trace) -> Int[Array, "*batch"]:
    """The number of samples that can be judged: for a partial trace, those before a non-finite one.

    A partial trace that is finite throughout does not say where it failed, so none of it counts.
    """
    size, partial = trace.time.size, xp.asarray(is_partial(trace))

    def count() -> Array:
        finite = xp.ones((*partial.shape, size), bool)
        for values in trace.values:
            finite = finite & xp.isfinite(values)
        first = xp.where(finite, size, xp.arange(size, dtype=np.int32)).min(-1)
        is_marked = (first < size) | (trace.status == Status.ENDED_OFF_GRID)
        return xp.where(partial, xp.where(is_marked, first, 0), size).astype(np.int32)

    def whole() -> Array:
        return xp.full(partial.shape, size, np.int32)

    if xp is np:
        return count() if partial.any() else whole()
    # Only the host weighs a last sample that lies between two instants: see `moved_back`.
    return if_needed(partial.any(), count, whole) - (trace.status == Status.ENDED_OFF_GRID)


def moved_back(trace: Trace) -> Trace:
    """A trace that ended off the grid, with its last values at the instant before the end.

    They really lie between the two instants, so a violation must stand at either one.
    """
    last = np.asarray(produced(np, trace))[..., None] - 1
    instants = np.arange(trace.time.size)
    off_grid = np.asarray(trace.status == Status.ENDED_OFF_GRID)[..., None]
    signals = {}
    for name in trace.names:
        values = np.asarray(trace[name])
        moved = np.where(instants == last - 1, np.take_along_axis(values, last, -1), values)
        signals[name] = np.where(off_grid, np.where(instants < last, moved, np.nan), values)
    return Trace(trace.stamps, signals, integer=trace.integer, status=trace.status)
