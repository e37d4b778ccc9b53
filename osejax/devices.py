"""Spreading arrays over devices and hosts, and fetching them back."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from osejax.backend import on_cpu

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_CPU_BLOCK, _BLOCK_BYTES = 64, 2**28


def mesh_for(pieces: int) -> Mesh:
    """As many devices as `pieces` of work can occupy, or all of them across several hosts."""
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[: max(pieces, 1)]
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def on_each_device(function: Callable[..., Any], mesh: Mesh, spec: PartitionSpec) -> Any:
    """Run `function` on each device's share of its arguments, or on all of them for `WHOLE`."""
    if mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


def block_size(rows: int, trace_bytes: int) -> int:
    """How many of `rows` simulations one device runs side by side."""
    fitting = max(1, _BLOCK_BYTES // trace_bytes)
    if not on_cpu():
        return min(rows, fitting)
    # A power of two fills the vector units, so that every row is rounded in the same way.
    return min(1 << (rows - 1).bit_length(), 1 << fitting.bit_length() - 1, _CPU_BLOCK)


def place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Put NumPy arrays, which every host holds in full, on the devices."""

    def put(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    return jax.tree.map(put, tree)


def fetch(tree: Any) -> Any:
    """Copy whole arrays to every host, as NumPy arrays."""

    def get(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.array(leaf)

    return jax.tree.map(get, tree)


def rows_of(leaf: jax.Array) -> list[np.ndarray]:
    """The rows of an array as read-only NumPy arrays, without a copy where the CPU holds them."""
    if not leaf.is_fully_addressable:
        return list(fetch(leaf))
    shards = {shard.index[0].start or 0: shard.data for shard in leaf.addressable_shards}
    return [row for start in sorted(shards) for row in np.asarray(shards[start])]


def agree(value: int) -> int:
    """The first host's `value`, so that all hosts take the same decision."""
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.broadcast_one_to_all(np.int32(value)))
