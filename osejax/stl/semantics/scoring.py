"""The calling rules that every way of scoring formulas shares."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import TypeAlias, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osejax.backend import on_cpu, tuned_jit
from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import AnyArray
from osejax.stl.semantics.base import Semantics
from osejax.stl.semantics.plan import Plan, make_plan
from osejax.stl.semantics.stacks import score_roots, worth_stacking
from osejax.stl.syntax.binding import bound
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import signal_names
from osejax.stl.syntax.parser import parse

Formulas: TypeAlias = Formula | str | Iterable[Formula | str] | Mapping[str, Formula | str]
Rest = TypeVarTuple("Rest")
Returned = TypeVar("Returned")
_BLOCK_SCORES, _LANES = 2**18, 16


def first_instant(
    semantics: Semantics, formulas: tuple[Formula, ...], positive: bool = True
) -> Float[Array, "*batch formulas"]:
    """The score of each formula, or of its negation."""
    return score_plan(semantics, plan_for(formulas, semantics.margins.trace, positive))


def score_plan(semantics: Semantics, plan: Plan) -> Float[Array, "*batch formulas"]:
    """The score of each root of a plan at the first instant."""
    if semantics.xp is jnp and worth_stacking(plan, semantics.margins.batch):
        return score_roots(semantics, plan)
    scores = semantics.run(plan)
    return semantics.xp.stack([scores[root][0] for root in plan.roots], axis=-1)


def require_trace(trace: object) -> None:
    """Refuse anything but a `Trace`."""
    if not isinstance(trace, Trace):
        raise InputError(
            f"expected a Trace, not {type(trace).__name__}; "
            "build one with Trace(time, {'speed': values}), or with read_trace from a file or a "
            "pandas frame."
        )


def bound_to(formulas: Formulas, trace: Trace) -> tuple[Formula, ...]:
    """Some formulas, bound to a trace's signals. `plan_for` checks those that need no binding."""
    require_trace(trace)
    listed = as_tuple(formulas)
    return tuple(bound(f, trace.names) if "unbound" in f.node.ops else f for f in listed)


def plan_for(formulas: tuple[Formula, ...], trace: Trace, positive: bool = True) -> Plan:
    """Plan bound formulas on a trace, refusing unknown signals and windows that hold no sample."""
    roots = tuple(formula.node for formula in formulas)
    if not set(signal_names(*roots)) <= set(trace.names):
        for formula in formulas:
            bound(formula, trace.names)  # which says why
    return make_plan(roots, trace.stamps, positive)


def as_tuple(formulas: Formulas) -> tuple[Formula, ...]:
    """One or several formulas, or their texts, as a tuple of formulas."""
    if isinstance(formulas, Mapping):
        formulas = formulas.values()
    if isinstance(formulas, str) or not isinstance(formulas, Iterable):
        formulas = [formulas]
    if not (found := tuple(f if isinstance(f, Formula) else parse(f) for f in formulas)):
        raise InputError("no formulas were given; give at least one.")
    return found


def shaped_like(formulas: Formulas, scores: Array) -> Array:
    """Drop the last axis of `scores` if the caller gave a single formula."""
    return scores[..., 0][()] if isinstance(formulas, Formula | str) else scores


def on_host_or_device(
    function: Callable[[ModuleType, tuple[Formula, ...], Trace, *Rest], Returned],
) -> Callable[[tuple[Formula, ...], Trace, *Rest], Returned]:
    """Run `function(xp, formulas, trace, ...)` in NumPy for a NumPy trace, and jitted otherwise.

    NumPy keeps float64 whatever JAX's settings are, and has nothing to compile.
    """

    def on_device(formulas: tuple[Formula, ...], trace: Trace, *rest: *Rest) -> Returned:
        with np.errstate(all="ignore"):
            return function(jnp, formulas, trace, *rest)

    compiled = tuned_jit(on_device)

    def call(formulas: tuple[Formula, ...], trace: Trace, *rest: *Rest) -> Returned:
        formulas = bound_to(formulas, trace)
        if any(formula.node.lifted for formula in formulas):
            # The caller is being compiled, and the cache of a nested `jit` would keep its tracer.
            return on_device(formulas, jax.tree.map(jnp.asarray, trace), *rest)
        leaves = jax.tree.leaves((formulas, trace.values, rest))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or (trace.values and not any(map(_needs_host, trace.values))):
            return compiled(formulas, trace, *rest)
        with np.errstate(all="ignore"):
            return function(np, formulas, trace, *rest)

    return call


def in_blocks(
    function: Callable[[ModuleType, tuple[Formula, ...], Trace, *Rest], Returned],
) -> Callable[[ModuleType, tuple[Formula, ...], Trace, *Rest], Returned]:
    """Have a CPU take a large batch a block at a time, so that the scores stay in its cache.

    The backward pass scores each block again, which is quicker than fetching what it would save.
    """

    def call(xp: ModuleType, formulas: tuple[Formula, ...], trace: Trace, *rest: *Rest) -> Returned:
        shape, count = trace.batch_shape, math.prod(trace.batch_shape)
        size = max(_BLOCK_SCORES // trace.time.size // _LANES, 1) * _LANES
        if xp is np or not on_cpu() or count < 2 * size or not _is_plain_batch(trace):
            return function(xp, formulas, trace, *rest)

        def split(leaf: Array) -> Array:
            rows = leaf.reshape(count, *leaf.shape[len(shape) :])
            filling = jnp.broadcast_to(rows[-1], (-count % size, *rows.shape[1:]))
            rows = jnp.concatenate([rows, jax.lax.stop_gradient(filling)])
            return rows.reshape(-1, size, *rows.shape[1:])

        def join(leaf: Array) -> Array:
            return jax.lax.collapse(leaf, 0, 2)[:count].reshape(*shape, *leaf.shape[2:])

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def score(block: Trace) -> Returned:
            return function(xp, formulas, block, *rest)

        return jax.tree.map(join, jax.lax.map(score, jax.tree.map(split, trace)))

    return call


def _is_plain_batch(trace: Trace) -> bool:
    """Whether it has a status for each trace, and is not spread over devices already."""
    return all(
        values.shape[:-1] == trace.batch_shape and jax.typeof(values).sharding.mesh.size <= 1
        for values in trace.values
    )


def _needs_host(values: AnyArray) -> bool:
    rounded = jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype
    return rounded or not isinstance(values, jax.Array)
