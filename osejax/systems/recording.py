"""Inputs, parameters and state entries as signals of a trace, for the formulas that name them.

An *echo* is an input or a parameter that is added to a trace after the simulation.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.errors import InputError, unknown_name
from osejax.signals.interpolation import evaluated
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace, check_names
from osejax.signals.vectors import Shape, entries_of, entry_names, expanded, numpy_for, split_entry
from osejax.systems.paths import entries
from osejax.trees import replaced

MOST_ENTRIES = 1000  # a larger array, such as a network's weights, is no signal


class Recorder:
    """The part of `Model` that knows its signals, and makes outputs of those that are asked for."""

    space: InputSpace
    outputs: tuple[str, ...]
    integer_outputs: tuple[str, ...]
    name: str
    parameters: dict[str, PyTree]
    _recorded: tuple[str, ...]
    _echoed: tuple[str, ...]
    _samples_before_jumps: ClassVar[bool] = False  # then an input's jump shows a sample later

    def _entry_outputs(self, shapes: Mapping[str, Shape]) -> tuple[tuple[str, ...], ...]:
        """The outputs and the integer ones, with the entries of those that have these shapes."""
        names = [entry for name in self.outputs for entry in entry_names(name, shapes[name])]
        outputs, whole = check_names("output", names), expanded(self.integer_outputs, names)
        for output in (output for output in whole if output not in outputs):
            raise unknown_name("output", output, outputs)
        return outputs, whole

    def _signals(self) -> dict[str, list[str]]:
        """Each name that a formula may read, with what it means. An output hides all else."""
        meanings = {name: ["an input"] for name in self.space.names}
        arrays = parameter_signals(self.parameters).items()
        kinds = {name: "a parameter" for array in arrays for name in signal_names(*array)}
        # An initial value that has been set is among the parameters too.
        for name, kind in (kinds | dict.fromkeys(self._state_signals(), "a state entry")).items():
            meanings.setdefault(name, []).append(kind)
        outputs = {name: ["an output"] for name in self.outputs}
        return outputs | meanings | outputs

    def _state_signals(self) -> dict[str, bool]:
        """The state entries that `run` can give as outputs, and whether each is a whole number."""
        return {}

    def _repeats_input(self, name: str) -> bool:
        """Whether the output with an input's name is known to be that input."""
        return name in self._echoed

    def _recording(self, names: Iterable[str]) -> Self:
        """This model with these inputs, parameters and state entries among its outputs."""
        if not (names := [name for name in names if name not in self.outputs]):
            return self
        meanings, states = self._signals(), self._state_signals()
        # Whole vectors, since a formula would take a part of one for all of it.
        arrays = (split_entry(name)[0] if name in meanings else name for name in names)
        whole_arrays = [entry for array in arrays for entry in entries_of(array, meanings)[0]]
        names = [n for n in expanded([*whole_arrays, *names], meanings) if n not in self.outputs]
        for name in names:
            if name not in meanings:
                raise unknown_name("signal", name, meanings)
            if len(meanings[name]) > 1:
                raise InputError(
                    f"{name!r} is both {' and '.join(meanings[name])} of {self.name}, so a formula "
                    "cannot name it. Rename one."
                )
        choices = {name: self.space._choice(name) for name in names}
        whole = [n for n in names if states.get(n, (c := choices[n]) and c._is_whole)]
        return replaced(
            self,
            outputs=(*self.outputs, *names),
            integer_outputs=(*self.integer_outputs, *whole),
            _recorded=(*self._recorded, *names),
            _echoed=(*self._echoed, *(name for name in names if name not in states)),
        )

    def _without(self, recorded: Collection[str]) -> Self:
        """This model without some of the outputs that `_recording` has added."""
        fields = ("outputs", "integer_outputs", "_recorded", "_echoed")
        kept = {f: tuple(n for n in getattr(self, f) if n not in recorded) for f in fields}
        return replaced(self, **kept) if recorded else self

    def _with_echoes(self, trace: Trace, rows: Any, parameters: Mapping[str, PyTree]) -> Trace:
        """A trace of the model itself, with the inputs and parameters that are recorded."""
        if not self._echoed:
            return trace
        values, given = entries(self.parameters), entries(parameters)
        for name, shape in parameter_signals(self.parameters).items():
            if shape and name in given and np.shape(given[name]) == rows.shape[:-2]:
                given[name] = given[name][..., *[None] * len(shape)] * np.ones(shape)  # one for all
        values |= given
        return with_echoes(trace, self._echoed, self.integer_outputs, self.space, rows, values)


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
