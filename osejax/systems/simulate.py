"""Simulating one input or a population, on any kind of model."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from osejax.backend import check_memory, is_tracing, tuned_jit
from osejax.devices import SPLIT, block_size, fetch, mesh_for, on_each_device
from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.systems.model import HostModel, JaxModel, Model, as_leaves, check_model

_ROWS_PER_DEVICE = 8  # fewer are not worth another device


def simulate(
    model: Model,
    inputs: Float[ArrayLike, "*batch segments inputs"],
    parameters: Mapping[str, Any] | None = None,
) -> Trace:
    """Simulate one input or a population, in JAX's precision.

    A population is spread over all devices and runs in blocks of bounded memory. On a JAX model,
    `jit`, `vmap` and `grad` apply. A simulation that fails is marked in `trace.status`.

    Args:
        model: The model.
        inputs: A row for each segment and a column for each input, in the model's units. Leading
            axes make a population.
        parameters: Values for parameters and initial conditions. One with the population's
            leading axes gives each member its own value.
    """
    inputs, parameters = _checked(model, inputs, parameters)
    batch = inputs.shape[:-2]
    count = math.prod(batch)
    check_memory(2 * count * model.trace_bytes, f"keeping {count:,} traces", "Simulate in parts.")
    if isinstance(model, JaxModel) and not batch:
        return _run_one(model, inputs, parameters)
    own = {
        name: value.reshape(count, *value.shape[len(batch) :])
        for name, value in parameters.items()
        if _differs_by_member(model, name, value, batch)
    }
    shared = {name: value for name, value in parameters.items() if name not in own}
    inputs = inputs.reshape(count, *model.space.shape)
    if isinstance(model, HostModel):
        if is_tracing(inputs, parameters):
            raise InputError("a black box runs outside JAX, so jit, vmap and grad do not apply.")
        traces, _ = model.replace(parameters=shared).run_batch(np.asarray(inputs), own)
    else:
        mesh = (
            None if is_tracing(model, inputs, parameters) else mesh_for(count // _ROWS_PER_DEVICE)
        )
        traces = _run_many(model, inputs, own, shared, mesh)
        traces = fetch(traces) if mesh and jax.process_count() > 1 else traces
    if len(batch) == 1:
        return traces
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), traces)


def replay(
    model: Model,
    inputs: Float[ArrayLike, "segments inputs"],
    parameters: Mapping[str, Any] | None = None,
) -> Trace:
    """Simulate one input as counterexamples are checked: in float64, at a finer step.

    The trace holds NumPy arrays, so that it is judged in float64 too.
    """
    with jax.enable_x64(True):
        inputs, parameters = _checked(model, inputs, parameters)
        if inputs.ndim != 2:
            raise InputError(f"replay takes one input, of shape {model.space.shape}.")
        refined = model.refined() if isinstance(model, JaxModel) else model
        trace = jax.tree.map(np.asarray, simulate(refined, inputs, parameters))
    # Building it again checks the integer outputs, which compiled code cannot do.
    return Trace(trace.stamps, trace.signals, integer=trace.integer, status=trace.status)


def _checked(model: Model, inputs: Any, parameters: Mapping[str, Any] | None) -> tuple[Any, dict]:
    check_model(model)
    model.check_settable(parameters or {})
    try:
        inputs = jnp.asarray(inputs) if _holds_jax(inputs) else np.asarray(inputs, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"inputs must be an array of numbers: {error}") from None
    if inputs.shape[-2:] != model.space.shape or 0 in inputs.shape[:-2]:
        raise InputError(
            f"inputs have shape {inputs.shape}, but one input has shape {model.space.shape}: a row "
            f"for each segment, and a column for each of {', '.join(model.space.names)}."
        )
    values = {
        name: np.asarray(value, np.float64) if _is_number_list(value) else value
        for name, value in (parameters or {}).items()
    }
    return inputs, as_leaves(values)


def _holds_jax(inputs: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs))


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, int | float) for entry in value)


def _differs_by_member(model: Model, name: str, value: Any, batch: tuple[int, ...]) -> bool:
    if not eqx.is_array(value) or not batch:
        return False
    state = getattr(model, "state", None)
    default: Any = model.parameters.get(name, state.get(name, 0) if isinstance(state, dict) else 0)
    if value.ndim <= np.ndim(default):
        return False
    if value.shape[: len(batch)] != batch:
        raise InputError(
            f"parameter {name!r} has shape {value.shape}, but the population has shape {batch}."
        )
    return True


@tuned_jit
def _run_one(model: JaxModel, inputs: Float[Array, "segments inputs"], parameters: dict) -> Trace:
    return model.run(inputs, parameters)


@tuned_jit
def _run_many(
    model: JaxModel,
    inputs: Float[Array, "count segments inputs"],
    own: dict,
    shared: dict,
    mesh: Mesh | None,
) -> Trace:
    count, devices = len(inputs), mesh.size if mesh else 1
    block = block_size(-(-count // devices), model.trace_bytes)
    blocks = -(-count // (devices * block)) * devices
    members = np.minimum(np.arange(blocks * block), count - 1).reshape(blocks, block)

    def run_blocks(blocks: Any) -> Trace:
        return jax.lax.map(jax.vmap(lambda one: model.run(one[0], shared | one[1])), blocks)

    run = on_each_device(run_blocks, mesh, SPLIT) if mesh else run_blocks
    traces = run(jax.tree.map(lambda leaf: leaf[members], (inputs, own)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], traces)
