"""Spreading arrays over devices and hosts, and fetching them back."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from osejax.backend import on_cpu
from osejax.errors import InputError
from osejax.trees import keys_as_in, without_keys

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
SHARERS = jax.make_user_context(1)  # the devices that are running the same code on the same data
_ROWS_TO_SHARE = 32
_CPU_BLOCK, _BLOCK_BYTES = 64, 2**28
_LONGEST = 1024  # bytes of a message that passes between hosts
_chosen: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("devices", default=())


@contextlib.contextmanager
def chosen_devices(*arguments: Any) -> Iterator[None]:
    """Keep to the devices of the caller's mesh, or else of `arguments`, or else the default one.

    The caller's mesh itself is set aside meanwhile, since osejax lays out its own. So is any `grad`
    or `vmap` around a call whose arguments it does not trace.
    """
    with jax.core.eval_context():
        mesh, default = jax.sharding.get_mesh(), jax.config.values["jax_default_device"]
    placed = [leaf.devices() for leaf in jax.tree.leaves(arguments) if _is_placed(leaf)]
    if not mesh.empty:
        devices = tuple(mesh.devices.flat)
    elif _chosen.get():
        devices = _chosen.get()
    elif placed:
        devices = tuple(sorted(set().union(*placed), key=lambda device: device.id))
    elif default is not None:
        devices = tuple(jax.devices(default)) if isinstance(default, str) else (default,)
    else:
        devices = ()
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.core.eval_context())
        stack.callback(_chosen.reset, _chosen.set(devices))
        if not mesh.empty:
            stack.enter_context(jax.set_mesh(None))
        if devices:
            stack.enter_context(jax.default_device(local_mesh().devices[0]))
        yield


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Compute on this host's CPU, unless `JAX_PLATFORMS` leaves that out."""
    if "cpu" not in (jax.config.values["jax_platforms"] or "cpu") or on_cpu():
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def local_mesh() -> Mesh:
    """One device of this host."""
    own = [device for device in _chosen.get() if device.process_index == jax.process_index()]
    return Mesh(np.array((own or jax.local_devices())[:1]), (AXIS,), axis_types=(AxisType.Auto,))


def unplaced(tree: Any) -> Any:
    """The tree, with copies that may go anywhere of the arrays that were placed on some device."""

    def copy(leaf: Any) -> Any:
        if not _is_placed(leaf):
            return leaf
        return keys_as_in(jax.device_put(fetch(without_keys(leaf))), leaf)

    return jax.tree.map(copy, tree)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


def mesh_for(pieces: int) -> Mesh:
    """As many devices as `pieces` of work can occupy, or all of them across several hosts."""
    devices = _chosen.get() or jax.devices()
    devices = devices if jax.process_count() > 1 else devices[: max(pieces, 1)]
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def on_each_device(function: Callable[..., Any], mesh: Mesh | None, spec: PartitionSpec) -> Any:
    """Run `function` on each device's share of its arguments, or on all of them for `WHOLE`."""
    if mesh is None or mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)


def shared_out(function: Callable[[Any], jax.Array], rows: Any) -> jax.Array:
    """`function(rows)`, of which each device does its share where `SHARERS` would all do it all."""
    sharers, count = SHARERS.value, len(jax.tree.leaves(rows)[0])
    if sharers == 1 or count < _ROWS_TO_SHARE or count % sharers:
        return function(rows)
    place = jax.lax.axis_index(AXIS)
    own = jax.tree.map(lambda leaf: leaf.reshape(sharers, -1, *leaf.shape[1:])[place], rows)
    return jax.lax.all_gather(function(own), AXIS, tiled=True)


def gathered(tree: Any) -> Any:
    """Within `on_each_device`, the rows of all devices. Whole numbers must be below 2**24.

    The arrays travel as one, since each exchange makes every device wait for the slowest.
    """
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaf.reshape(len(leaf), -1).astype(float) for leaf in leaves]
    joined = jax.lax.all_gather(jnp.concatenate(columns, 1), AXIS, tiled=True)
    parts = jax.lax.split(joined, [part.shape[1] for part in columns], 1)
    return jax.tree.map(
        lambda part, leaf: part.reshape(-1, *leaf.shape[1:]).astype(leaf.dtype),
        jax.tree.unflatten(structure, parts),
        tree,
    )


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

    for leaf in jax.tree.leaves(tree):  # so that a GPU's host waits once, and not for each
        if isinstance(leaf, jax.Array) and leaf.is_fully_addressable:
            leaf.copy_to_host_async()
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


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If any host fails within this block, which must not wait for others, all of them raise."""
    if jax.process_count() == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    text = "" if failure is None else str(failure) or repr(failure)
    own = np.frombuffer(text.encode(errors="replace")[:_LONGEST].ljust(_LONGEST), np.uint8)
    texts = [row.tobytes().strip() for row in multihost_utils.process_allgather(own)]
    if failure is not None:
        raise failure
    for host, told in enumerate(texts):
        if told:
            raise InputError(f"on host {host}, {told.decode(errors='replace')}")
