"""A `scan` that runs as one Pallas Mosaic GPU kernel when it is mapped over a batch."""

import collections
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, PyTree

from osejax.errors import Notice
from osejax.systems.ode.fused.translation import Translator, check_type
from osejax.systems.ode.fused.values import LANES, Entry, Stored, UnfusableError, Value, entries
from osejax.systems.tracing import Kernel


def fused_scan(
    kernel: Kernel, turn: Callable[..., Any], start: PyTree, *, length: int
) -> tuple[PyTree, PyTree]:
    """`lax.scan` without rows to read, and without a derivative."""
    closed, shapes = jax.make_jaxpr(lambda carry: turn(carry, None), return_shape=True)(start)
    jaxpr, carried = closed.jaxpr, len(closed.in_avals)
    body = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    # Constants stay out of the arguments, so that the kernel knows them.
    given = [*closed.consts, *jax.tree.leaves(start)]
    is_traced = [isinstance(value, jax.core.Tracer) for value in given]

    def merged(traced: Any, others: Any) -> list[Any]:
        rest = iter(traced)
        return [next(rest) if is_it else other for is_it, other in zip(is_traced, others)]  # noqa: B905

    def plain(*traced: Array) -> list[Array]:
        def take_turn(carry: list[Array], _: None) -> tuple[list[Array], list[Array]]:
            results = jax.core.eval_jaxpr(body, [], *values[:-carried], *carry)
            return results[:carried], results[carried:]

        values = merged(traced, given)
        end, rows = jax.lax.scan(take_turn, values[-carried:], length=length)
        return [*end, *rows]

    def for_batch(size: int, mapped: list[bool], *traced: Array) -> tuple[list[Array], list[bool]]:
        operands = merged(traced, given), merged(mapped, [False] * len(given))
        in_plain = jax.vmap(plain, tuple(0 if is_it else None for is_it in mapped))
        try:
            results = _launch(kernel, body, carried, length, size, *operands) if size else None
        except UnfusableError as reason:
            if kernel.on_trial:
                raise
            warnings.warn(f"This batch takes the plain path, as {reason}.", Notice, stacklevel=1)
            results = None
        results = results or in_plain(*traced)
        return results, [True] * len(results)

    scan = jax.custom_batching.custom_vmap(plain)
    scan.def_vmap(for_batch)
    results = scan(*(value for value in given if isinstance(value, jax.core.Tracer)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Slot(NamedTuple):
    """Where an array lies. Arrays share buffers, so that few launches fill and empty them."""

    buffer: tuple[str, bool]  # its type, and whether it has a column for each lane
    first: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _slots(arrays: list[tuple[Any, Any, bool]]) -> tuple[list[_Slot], dict[Any, int]]:
    """A slot for each shape, type and whether it varies, and the rows of each buffer."""
    slots, rows = [], collections.Counter[Any]()
    for shape, dtype, varies in arrays:
        check_type(dtype)
        buffer = "int32" if dtype == np.bool_ else dtype.name, varies
        slots.append(slot := _Slot(buffer, rows[buffer], shape, dtype))
        rows[buffer] += slot.size
    return slots, dict(rows)


def _launch(
    kernel: Kernel,
    body: Any,
    carried: int,
    length: int,
    size: int,
    operands: list[Any],
    mapped: list[bool],
) -> list[Array]:
    blocks = -(-size // LANES)
    types = [variable.aval for variable in body.invars]
    reads, inputs = _slots([(a.shape, a.dtype, m) for a, m in zip(types, mapped, strict=True)])
    types = [variable.aval for variable in body.outvars]
    writes, outputs = _slots(
        [((length,) * (i >= carried) + a.shape, a.dtype, True) for i, a in enumerate(types)]
    )

    def packed(buffer: tuple[str, bool]) -> Array:
        own = [jnp.asarray(o, buffer[0]) for o, s in zip(operands, reads) if s.buffer == buffer]  # noqa: B905
        if not buffer[1]:
            return jnp.concatenate([operand.ravel() for operand in own])
        columns = jnp.concatenate(
            [operand.reshape(size, operand.size // size).T for operand in own]
        )
        return jnp.pad(columns, ((0, 0), (0, blocks * LANES - size)), mode="edge")

    def run_block(block: Array, place: Callable[[Array], Array], *refs: Any) -> None:
        sources, targets = dict(zip(inputs, refs)), dict(zip(outputs, refs[len(inputs) :]))  # noqa: B905
        lanes = pl.ds(block * LANES, LANES)
        translator = Translator(lambda entry: place(jnp.broadcast_to(entry, (LANES,))))

        def load(slot: _Slot, position: Any) -> Entry:
            source = sources[slot.buffer]
            entry = place(source[position, lanes]) if slot.buffer[1] else source[position]
            return entry != 0 if slot.dtype == np.bool_ else entry

        def stored(slot: _Slot, operand: Any) -> Value:
            known = (
                None if isinstance(operand, jax.core.Tracer) else np.asarray(operand, slot.dtype)
            )
            positions = np.arange(slot.size, dtype=np.int32).reshape(slot.shape)
            value = Stored(functools.partial(load, slot), positions, np.int32(slot.first), known)
            return entries(value) if slot.size == 1 else value

        def store(slot: _Slot, row: Any, value: Value) -> None:
            for i, entry in enumerate(flat := entries(value).ravel()):
                position = slot.first + row * flat.size + i
                wide = translator.spread(entry).astype(slot.buffer[0])
                targets[slot.buffer][position, lanes] = wide

        def turn(number: Array, carry: list[Value]) -> list[Value]:
            results = translator.run(body, values[:-carried] + carry)
            for slot, value in zip(writes[carried:], results[carried:], strict=True):
                store(slot, number, value)
            return results[:carried]

        values = list(map(stored, reads, operands))
        for slot, value in zip(writes, translator.repeat(turn, values[-carried:], length)):  # noqa: B905
            store(slot, 0, value)

    shapes = [jax.ShapeDtypeStruct((n, blocks * LANES), kind) for (kind, _), n in outputs.items()]
    call = (_interpreted if kernel.interpret else _on_card)(run_block, shapes, blocks)
    buffers = dict(zip(outputs, call(*map(packed, inputs)), strict=True))

    def unpacked(slot: _Slot) -> Array:
        rows = buffers[slot.buffer][slot.first : slot.first + slot.size, :size]
        return jnp.moveaxis(rows.reshape(*slot.shape, size), -1, 0).astype(slot.dtype)

    return list(map(unpacked, writes))


def _on_card(run_block: Callable[..., None], shapes: list[Any], blocks: int) -> Any:
    def place(vector: Array) -> Array:
        return plgpu.layout_cast(vector, plgpu.Layout.WG_STRIDED((LANES,), vec_size=1))

    return plgpu.kernel(
        lambda *refs: run_block(jax.lax.axis_index("block"), place, *refs),
        out_type=shapes,
        grid=(blocks,),
        grid_names=("block",),
        # The other semantics takes ten times as long to lower.
        compiler_params=plgpu.CompilerParams(lowering_semantics=plgpu.LoweringSemantics.Lane),
    )


def _interpreted(run_block: Callable[..., None], shapes: list[Any], blocks: int) -> Any:
    return pl.pallas_call(
        lambda *refs: run_block(pl.program_id(0), lambda vector: vector, *refs),
        out_shape=shapes,
        grid=(blocks,),
        interpret=True,
    )
