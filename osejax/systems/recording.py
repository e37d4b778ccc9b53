"""Inputs and parameters as signals of a trace, for the formulas that name them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.signals.interpolation import evaluated
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace
from osejax.signals.vectors import Shape, entry_names, numpy_for, split_entry
from osejax.systems.paths import entries

MOST_ENTRIES = 1000  # a larger array, such as a network's weights, is no signal


def signal_names(name: str, shape: Shape) -> tuple[str, ...]:
    """The names by which a formula may read an array."""
    return entry_names(name, shape) if math.prod(shape) <= MOST_ENTRIES else ()


def parameter_signals(parameters: Mapping[str, PyTree]) -> dict[str, Shape]:
    """The shape of each real number or array in some parameters, by its dotted name."""
    return {
        name: np.shape(value)
        for name, value in entries(parameters).items()
        if eqx.is_array_like(value) and _is_real(value)
    }


def with_echoes(
    trace: Trace,
    names: Collection[str],
    integer: Collection[str],
    space: InputSpace,
    rows: Float[Array, "*batch segments inputs"],
    parameters: Mapping[str, Any],
) -> Trace:
    """The trace with more signals: columns of `rows`, or entries of `parameters`.

    Each of the parameters has its own shape after the batch's.
    """
    xp, signals = numpy_for(rows, *trace.values), trace.signals
    shape = (*rows.shape[:-2], trace.time.size)
    if not set(names).isdisjoint(space.names):
        inputs = evaluated(space.times, space._rows.powers(xp.moveaxis(rows, -2, 0)), trace.time)
    for name in names:
        if name in space.names:
            signals[name] = xp.moveaxis(inputs[..., space.names.index(name)], 0, -1)
        else:
            array, index = (name, ()) if name in parameters else split_entry(name)
            value = xp.asarray(parameters[array], float)[..., *index]
            signals[name] = xp.broadcast_to(value[..., None], shape)
    whole = dict.fromkeys([*trace.integer, *(name for name in names if name in integer)])
    return Trace(trace.stamps, signals, integer=whole, status=trace.status)


def _is_real(value: Any) -> bool:
    dtype = value.dtype if eqx.is_array(value) else np.result_type(value)
    return any(jax.dtypes.issubdtype(dtype, k) for k in (np.floating, np.integer, np.bool_))
