"""Simulating one input or a population, on any kind of model."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, ArrayLike, Float, PyTree

from osejax.backend import check_memory, is_top_level, is_tracing, tuned_jit
from osejax.devices import (
    SPLIT,
    WHOLE,
    block_size,
    chosen_devices,
    fetch,
    local_mesh,
    mesh_for,
    on_each_device,
    unplaced,
)
from osejax.errors import InputError, Notice
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace
from osejax.systems.arguments import Found, checked, mismatches_explained, split_by_member
from osejax.systems.fusing import version_for_batches
from osejax.systems.model import HostModel, JaxModel, Model
from osejax.systems.tracing import Version, run, version_of

_ROWS_PER_DEVICE = 8  # fewer are not worth another device


def simulate(
    model: Model,
    inputs: Float[ArrayLike, "*batch segments inputs"] | Found,
    parameters: Mapping[str, PyTree] | None = None,
) -> Trace:
    """Simulate one input or a population, in JAX's precision.

    A population runs in blocks of bounded memory, on all devices unless `jax.set_mesh`, the
    inputs' placement or `jax.default_device` chooses some. On a JAX model, `jit`, `vmap` and `grad`
    apply. A simulation that fails is marked in `trace.status`.

    Args:
        model: The model.
        inputs: A row for each segment and a column for each input, in the model's units. Leading
            axes make a population. A `Verdict` or a `Failure` brings its times and parameters.
        parameters: Values for parameters and initial conditions. An array with the population's
            leading axes, also within a pytree, gives each member its own value.
    """
    model, inputs, parameters = checked(model, inputs, parameters)
    batch = inputs.shape[:-2]
    count = math.prod(batch)
    check_memory(2 * count * model.trace_bytes, f"keeping {count:,} traces", "Simulate in parts.")
    if isinstance(model, HostModel):
        if is_tracing(inputs, parameters):
            raise InputError("a black box runs outside JAX, so jit, vmap and grad do not apply.")
        if model.fused:
            warnings.warn(model._not_fused(model._why_not_fused()), Notice, stacklevel=2)
        traces = _on_host(model, np.asarray(inputs), parameters)
    elif not is_top_level():
        traces = _in_jax(model._bare(), model.space, inputs, parameters, None)
    else:
        with chosen_devices(inputs):
            mesh = mesh_for(count // _ROWS_PER_DEVICE) if batch else local_mesh()
            is_placed = isinstance(inputs, jax.Array) and inputs.committed
            rows: Any = jax.device_put(inputs, NamedSharding(mesh, WHOLE)) if is_placed else inputs
            traces = _in_jax(unplaced(model._bare()), model.space, rows, unplaced(parameters), mesh)
        if batch and jax.process_count() > 1:
            traces = fetch(traces)
        elif not (callers := jax.sharding.get_mesh()).empty:
            traces = jax.device_put(traces, NamedSharding(callers, WHOLE))
    if traces.batch_shape == batch:
        return traces
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), traces)


def _on_host(
    model: HostModel, inputs: Float[np.ndarray, "*batch segments inputs"], parameters: dict
) -> Trace:
    own, shared = split_by_member(model, parameters, inputs.shape[:-2])
    inputs = inputs.reshape(math.prod(inputs.shape[:-2]), *model.space.shape)

    def for_each(leaf: PyTree) -> PyTree:
        return np.broadcast_to(leaf, (len(inputs), *leaf.shape)) if eqx.is_array(leaf) else leaf

    holders = tuple(f"{name}." for name, value in own.items() if jax.tree.leaves(value))
    varied = {  # with the entries that are set within them
        name: eqx.combine(value, jax.tree.map(for_each, shared.pop(name)))
        for name, value in own.items()
        if f"{name}." in holders or (name.startswith(holders) and name not in model.settable)
    }
    return model.replace(parameters=shared)._run_batch(inputs, varied)[0]


def _in_jax(
    model: Any,
    space: InputSpace,
    inputs: Float[Array, "*batch segments inputs"],
    parameters: PyTree,
    mesh: Mesh | None,
) -> Trace:
    own, shared = split_by_member(model, parameters, inputs.shape[:-2])

    def one_member(leaf: Array) -> Any:
        if model.fused:  # its trial needs values
            return leaf[0]
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype)

    member = jax.tree.map(one_member, own)
    with mismatches_explained(model, member := eqx.combine(member, shared)):
        is_alone = inputs.ndim == 2 and mesh is not None  # within `vmap` it may not be
        version = (
            version_of(model, member) if is_alone else version_for_batches(model, member, space)
        )
    if inputs.ndim == 2:
        return run_one(model, version, inputs, parameters)
    inputs = inputs.reshape(math.prod(inputs.shape[:-2]), *model.space.shape)
    return _run_many(model, version, inputs, own, shared, mesh)


run_one = tuned_jit(run, small_kernels=True)


@tuned_jit
def _run_many(
    model: JaxModel,
    version: Version,
    inputs: Float[Array, "count segments inputs"],
    own: dict,
    shared: dict,
    mesh: Mesh | None,
) -> Trace:
    count, devices = len(inputs), mesh.size if mesh else 1
    block = block_size(-(-count // devices), model.trace_bytes)
    blocks = -(-count // (devices * block)) * devices
    members = np.minimum(np.arange(blocks * block), count - 1).reshape(blocks, block)

    def run_member(member: PyTree) -> Trace:
        return run(model, version, member[0], eqx.combine(member[1], shared))

    def run_blocks(blocks: Any) -> Trace:
        return jax.lax.map(jax.vmap(run_member), blocks)

    run_all = on_each_device(run_blocks, mesh, SPLIT) if mesh else run_blocks
    traces = run_all(jax.tree.map(lambda leaf: leaf[members], (inputs, own)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], traces)
