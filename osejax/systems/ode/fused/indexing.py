"""Operations that only move entries about. JAX itself is asked where each one goes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from osejax.devices import on_host
from osejax.systems.ode.fused.values import (
    Entries,
    Stored,
    UnfusableError,
    Value,
    array_of,
    choose,
    entries,
    for_each,
    varies,
)

_ALL, _FIRST = slice(None), slice(1)
# For each, the operands that hold entries. The others are indices.
MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"], _ALL),
    **dict.fromkeys(["slice", "split", "concatenate", "stack", "unstack", "pad"], _ALL),
    **dict.fromkeys(["dynamic_slice", "gather"], _FIRST),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_MOST_CASES = 2048


def computed(equation: Any, operands: list[Any], **changes: Any) -> list[np.ndarray]:
    """The results of an equation on constants."""
    with jax.core.eval_context(), on_host():
        results = equation.primitive.bind(*operands, **equation.params | changes)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def moved(equation: Any, operands: list[Value], count: Callable[[int], None]) -> list[Value]:
    """The results of one of the `MOVES`. `count` is told beforehand of the operations it takes."""
    name, source = equation.primitive.name, operands[0]
    if (update := equation.params.get("update_jaxpr")) and update.outvars != update.invars[1:]:
        raise UnfusableError("it uses .at[].apply")
    holders = range(len(operands))[MOVES[name]]
    shapes = [variable.aval.shape for variable in equation.outvars]
    if isinstance(source, Stored) and len(holders) == 1 and name != "gather":
        if len(operands) == 1:
            places = _places(equation, [source.positions.astype(np.int32)], shapes)
            return [dataclasses.replace(source, positions=each) for each in places]
        if window := _window(source, [entries(i).item() for i in operands[1:]], shapes[0]):
            return [window]
    loaded = [entries(operand) for operand in operands]
    return _for_any_index(equation, loaded, holders, shapes, count)


def _places(equation: Any, operands: list[np.ndarray], shapes: list[Any]) -> list[np.ndarray]:
    if len(operands) == 1 == operands[0].size == math.prod(shapes[0]):
        return [operands[0].reshape(shapes[0])]
    if equation.primitive.name == "gather":
        return computed(equation, operands, fill_value=-1)
    if equation.primitive.name == "scatter":  # its way of replacing is traced for the real type
        return computed(equation, operands, update_jaxpr=None, update_consts=())
    return computed(equation, operands)


def _window(source: Stored, starts: list[Any], shape: tuple[int, ...]) -> Stored | None:
    """A slice that stays in memory, if all lanes take the same one and it is evenly spaced."""
    offset, positions = source.offset, source.positions
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        if (last := positions.shape[axis] - size) > 0 and positions.size:
            strides = np.diff(positions, axis=axis)
            if varies(start) or strides.min() != strides.max():
                return None
            within = jax.lax.min(jax.lax.max(start.astype(np.int32), np.int32(0)), np.int32(last))
            offset += within * np.int32(strides.min())
    return Stored(source.load, positions[tuple(map(slice, shape))], offset)


def _for_any_index(
    equation: Any, operands: list[Entries], holders: range, shapes: list[Any], count: Any
) -> list[Any]:
    """Try each value of the indices that are not constant, and choose among the results."""
    pool = [entry for i in holders for entry in operands[i].flat]
    if (fill := equation.params.get("fill_value")) is not None:
        pool.append(equation.outvars[0].aval.dtype.type(fill))
    numbered, first, unknown = [], 0, []
    for i, operand in enumerate(operands):
        if i in holders:
            numbers = np.arange(first, first + operand.size, dtype=np.int32)
            first += operand.size
        else:
            flat = [(j, e, isinstance(e, np.generic)) for j, e in enumerate(operand.flat)]
            numbers = np.array([e if fixed else 0 for _, e, fixed in flat], np.int32)
            unknown += [(numbers, j, e.astype(np.int32)) for j, e, fixed in flat if not fixed]
        numbered.append(numbers.reshape(operand.shape))
    cases = range(-1, max(operands[0].shape, default=0) + 1)  # with one beyond either end
    if len(cases) ** len(unknown) > _MOST_CASES:
        raise UnfusableError(f"it looks up entries of an array of shape {operands[0].shape}")

    count((len(cases) ** len(unknown) - 1) * math.prod(shapes[0]))

    def results(unknown: list[Any]) -> list[Entries]:
        if not unknown:
            places = _places(equation, numbered, shapes)
            return [array_of((pool[place] for place in each.flat), each.shape) for each in places]
        numbers, j, index = unknown[0]
        chosen: list[Entries] = []
        for case in cases:
            numbers[j] = case
            reached, found = array_of([index >= case], ()), results(unknown[1:])
            pairs = zip(found, chosen or found, strict=True)
            chosen = [for_each(choose, reached, new, old) for new, old in pairs]
        return chosen

    return results(unknown)
