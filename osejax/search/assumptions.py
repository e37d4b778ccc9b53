"""Whether traces meet an assumption, and by how much they miss it."""

import numpy as np
from jaxtyping import Array, Float

from osejax.signals.trace import Trace
from osejax.signals.vectors import numpy_for
from osejax.stl import Formula, satisfied, violation_distance
from osejax.stl.semantics.endings import is_partial


def shortfall(assumption: Formula, traces: Trace) -> Float[Array, "*batch"]:
    """0 for each trace that meets the assumption, and else its distance from doing so."""
    whole = _completed(traces, assumption.signals)
    distance = violation_distance(~assumption, whole)
    xp = numpy_for(distance)
    least = np.finfo(distance.dtype).tiny
    return xp.where(satisfied(assumption, whole), 0, xp.maximum(distance, least))


def _completed(traces: Trace, names: tuple[str, ...]) -> Trace:
    """These signals, which keep their last values where a simulation failed or ended early."""
    xp, size, signals = numpy_for(*traces.values), traces.time.size, {}
    instants, partial = np.arange(size, dtype=np.int32), xp.asarray(is_partial(traces))[..., None]
    for name in names or traces.names[:1]:
        end = xp.where(partial & ~xp.isfinite(traces[name]), instants, size).min(-1, keepdims=True)
        last = xp.take_along_axis(traces[name], xp.maximum(end - 1, 0), -1)
        signals[name] = xp.where(instants < end, traces[name], last)
    return Trace(traces.stamps, signals, integer=[n for n in traces.integer if n in signals])
