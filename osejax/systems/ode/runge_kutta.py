"""One step of an explicit Runge-Kutta method, in the form that compiles and runs best."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.backend import staged
from osejax.systems.ode.derivatives import differentiated_as
from osejax.systems.ode.hints import computed_once, suits_cpu, tied_to
from osejax.systems.ode.solvers import Field, Stage
from osejax.systems.ode.state import State

# On the CPU, XLA repeats the work of each unrolled stage in all later ones. Beyond this many
# stages, a loop over them runs faster and compiles much faster.
_UNROLLED_STAGES = 3


def explicit_step(stages: list[Stage], field: Field, t: Array, h: Array, y: State) -> State:
    """One step of length `h`, without the cost of an error estimate."""
    if len(stages) <= _UNROLLED_STAGES or not suits_cpu():
        return _unrolled(stages, field, t, h, y)
    if any(entry.ndim for entry in y.values()):
        return _looped(stages, field, t, h, y)
    _, constants, closed_field = staged(field, t, y, jnp.int32(0))

    def looped(constants: list[Array], t: Array, h: Array, y: State) -> State:
        return _looped(stages, functools.partial(closed_field, constants), t, h, y)

    constants = list(map(jnp.asarray, constants))
    return differentiated_as(_stacking(stages, closed_field), looped, constants, t, h, y)


def _unrolled(stages: list[Stage], field: Field, t: Array, h: Array, y: State) -> State:
    slopes: list[State] = []
    for index, (node, row, _) in enumerate(stages):
        slopes.append(field(t + node * h, _combine(y, h, row.tolist(), slopes), index))
    return _combine(y, h, [weight for *_, weight in stages], slopes)


def _looped(stages: list[Stage], field: Field, t: Array, h: Array, y: State) -> State:
    """A loop over the stages that shifts the newest slope into a list."""
    count = len(stages)
    nodes = np.array([node for node, *_ in stages])
    rows = np.array([np.pad(row, (count - 1 - row.size, 0)) for _, row, _ in stages])

    def take_stage(slopes: list[State], stage: Any) -> tuple[list[State], None]:
        index, node, weights = stage
        return [*slopes[1:], field(t + node * h, _combine(y, h, weights, slopes[1:]), index)], None

    empty = [jax.tree.map(lambda value: tied_to(value, jnp.zeros_like(value)), y)] * count
    indices = np.arange(count, dtype=np.int32)
    slopes, _ = jax.lax.scan(take_stage, empty, (indices, nodes, list(rows.T)))
    return _combine(y, h, [weight for *_, weight in stages], slopes)


def _stacking(stages: list[Stage], field: Callable[..., State]) -> Callable[..., State]:
    """A step that keeps all slopes in one array. Its batch comes last, which `vmap` never does."""
    count = len(stages)
    nodes = np.array([node for node, *_ in stages])
    rows = np.array([np.pad(row, (0, count - row.size)) for _, row, _ in stages])

    def step(field: Field, t: Array, h: Array, y: State, batch: tuple[int, ...]) -> State:
        def with_row(stack: Float[Array, "rows entries *batch"], row: Any, x: State) -> Array:
            for entry, name in enumerate(y):  # XLA takes far longer over one wide `concatenate`
                start = [jnp.int32(i) for i in (row, entry, *(0 for _ in batch))]
                value = jax.lax.broadcast_in_dim(x[name], (1, 1, *batch), (2,) * x[name].ndim)
                stack = jax.lax.dynamic_update_slice(
                    stack, value, start, allow_negative_indices=False
                )
            return stack

        def moved(stack: Array, weights: list[Any]) -> State:
            *slopes, start = jnp.unstack(stack)
            reached = _combine(start, h, weights, slopes)
            return dict(zip(y, jnp.unstack(computed_once(reached)), strict=True))

        def take_stage(stack: Array, stage: Any) -> tuple[Array, None]:
            index, node, weights = stage
            return with_row(stack, index, field(t + node * h, moved(stack, weights), index)), None

        start = with_row(jnp.zeros((count + 1, len(y), *batch), float), count, y)
        indices = np.arange(count, dtype=np.int32)
        stack, _ = jax.lax.scan(take_stage, start, (indices, nodes, list(rows.T)))
        return moved(stack, [weight for *_, weight in stages])

    @jax.custom_batching.custom_vmap
    def one(constants: list[Array], t: Array, h: Array, y: State) -> State:
        return step(functools.partial(field, constants), t, h, y, ())

    @one.def_vmap
    def many(size: int, mapped: Any, constants: Any, t: Array, h: Array, y: State) -> Any:
        axes = [0 if is_mapped else None for is_mapped in mapped[0]]
        fields = jax.vmap(field, (axes, 0 if t.ndim or h.ndim else None, 0, None))
        return step(functools.partial(fields, constants), t, h, y, (size,)), dict.fromkeys(y, True)

    return one


def _combine(y: PyTree, h: Array, weights: list[Any], slopes: list[PyTree]) -> PyTree:
    def update(value: Array, *rates: Array) -> Array:
        pairs = zip(weights, rates, strict=True)
        terms = [weight * rate for weight, rate in pairs if isinstance(weight, Array) or weight]
        return value + h * sum(terms[1:], terms[0]) if terms else value

    return jax.tree.map(update, y, *slopes)
