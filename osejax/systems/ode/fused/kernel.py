"""A `scan` that runs as one Pallas Mosaic GPU kernel when it is mapped over a batch."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array, PyTree

from osejax.backend import staged
from osejax.errors import Notice
from osejax.systems.ode.fused.buffers import Buffers, Slot
from osejax.systems.ode.fused.translation import Translator
from osejax.systems.ode.fused.values import LANES, Entry, Stored, UnfusableError, Value, entries
from osejax.systems.tracing import Kernel


class _Loop(NamedTuple):
    turn: Any  # a jaxpr, from the constants and the carry to the carry and a row of results
    carried: int
    length: int


def fused_scan(
    kernel: Kernel, turn: Callable[..., Any], start: PyTree, *, length: int
) -> tuple[PyTree, PyTree]:
    """`lax.scan` without rows to read, and without a derivative."""
    jaxpr, constants, run = staged(lambda carry: turn(carry, None), start)
    loop = _Loop(jaxpr, len(jax.tree.leaves(start)), length)
    shapes = jax.eval_shape(run, constants, start)
    # What is known stays out of the arguments, so that the kernel knows it too.
    traced, known = eqx.partition((constants, start), lambda v: isinstance(v, jax.core.Tracer))

    def plain(traced: PyTree) -> tuple[PyTree, PyTree]:
        constants, start = eqx.combine(traced, known)
        return jax.lax.scan(lambda carry, _: run(constants, carry), start, length=length)

    def for_batch(batch: int, mapped: list[PyTree], traced: PyTree) -> tuple[PyTree, PyTree]:
        operands = jax.tree.leaves(eqx.combine(traced, known))
        varying = jax.tree.leaves(eqx.combine(mapped[0], jax.tree.map(lambda _: False, known)))
        all_mapped = jax.tree.map(lambda _: True, shapes)
        try:
            if batch:
                arrays = _launch(kernel, loop, batch, operands, varying)
                return jax.tree.unflatten(jax.tree.structure(shapes), arrays), all_mapped
        except UnfusableError as reason:
            if kernel.on_trial:
                raise
            warnings.warn(f"This batch takes the plain path, as {reason}.", Notice, stacklevel=1)
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        return jax.vmap(plain, axes)(traced), all_mapped

    scan = jax.custom_batching.custom_vmap(plain)
    scan.def_vmap(for_batch)
    return scan(traced)


def _launch(
    kernel: Kernel, loop: _Loop, batch: int, operands: list[Any], varying: list[bool]
) -> list[Array]:
    given = zip(loop.turn.invars, varying, strict=True)
    reads = Buffers([Slot(v.aval.shape, v.aval.dtype, varies) for v, varies in given], batch)
    results = [Slot(v.aval.shape, v.aval.dtype, True) for v in loop.turn.outvars]
    rows = [slot._replace(shape=(loop.length, *slot.shape)) for slot in results[loop.carried :]]
    writes = Buffers(results[: loop.carried] + rows, batch)

    def run_block(block: Array, place: Callable[[Array], Array], *buffers: Any) -> None:
        sources, targets = buffers[: len(reads.types)], buffers[len(reads.types) :]
        lanes = pl.ds(block * LANES, LANES)
        translator = Translator(lambda entry: place(jnp.broadcast_to(entry, (LANES,))))

        def load(slot: Slot, position: Any) -> Entry:
            source = sources[slot.buffer]
            entry = place(source[position, lanes]) if slot.varies else source[position]
            return entry != 0 if slot.dtype == np.bool_ else entry

        def stored(slot: Slot, operand: Any) -> Value:
            is_traced = slot.varies or isinstance(operand, jax.core.Tracer)
            known = None if is_traced else np.asarray(operand, slot.dtype)
            positions = np.arange(slot.size, dtype=np.int32).reshape(slot.shape)
            value = Stored(functools.partial(load, slot), positions, np.int32(slot.first), known)
            return entries(value) if slot.size == 1 else value

        def store(slots: list[Slot], row: Any, values: list[Value]) -> None:
            for slot, value in zip(slots, values, strict=True):
                target, flat = targets[slot.buffer], entries(value).ravel()
                for i, entry in enumerate(flat):
                    position = slot.first + row * flat.size + i
                    target[position, lanes] = translator.spread(entry).astype(target.dtype)

        def turn(number: Array, carry: list[Value]) -> list[Value]:
            results = translator.run(loop.turn, values[: -loop.carried] + carry)
            store(writes.slots[loop.carried :], number, results[loop.carried :])
            return results[: loop.carried]

        values = list(map(stored, reads.slots, operands))
        end = translator.repeat(turn, values[-loop.carried :], loop.length)
        store(writes.slots[: loop.carried], 0, end)

    build = _interpreted if kernel.interpret else _on_card
    call = build(run_block, writes.types, writes.lanes // LANES)
    return writes.unpacked(call(*reads.packed(operands)))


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
