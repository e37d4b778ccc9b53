"""A scale for each predicate, so that signals in large units do not drown the others."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from osejax.errors import InputError
from osejax.signals.trace import Status, Trace
from osejax.stl.semantics.arrays import AnyArray
from osejax.stl.semantics.base import Scales
from osejax.stl.semantics.margins import Margins
from osejax.stl.semantics.scoring import Formulas, as_tuple, on_host_or_device
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import COMPARISONS, NUMBERS, Node, walk


def predicates(formulas: Formulas) -> tuple[Formula, ...]:
    """The distinct predicates of some formulas, in order of appearance.

    One with an array threshold is listed for each formula that uses it, since `jit` cannot tell
    that two formulas hold the same array.
    """
    found = {
        (node, index if node.has_arrays else None): Formula(node)
        for index, formula in enumerate(as_tuple(formulas))
        for node in walk(formula.node)
        if node.op in COMPARISONS
    }
    return tuple(found.values())


def predicate_scales(formulas: Formulas, trace: Trace) -> Float[Array, " predicates"]:
    """The standard deviation of the margin of each of `predicates(formulas)`.

    It is taken over every instant of every trace, leaving out failed simulations and values
    that are not finite. A predicate whose margin does not vary gets 1.
    """
    return _predicate_scales(as_tuple(formulas), trace)


@on_host_or_device
def _predicate_scales(xp: ModuleType, formulas: tuple[Formula, ...], trace: Trace) -> Array:
    margins, span = Margins(xp, trace), (0, trace.time.size)
    sources = [_varying_part(predicate.node) for predicate in predicates(formulas)]
    if not sources:
        return xp.ones(0, margins.dtype)
    rows = {node: row for row, node in enumerate(dict.fromkeys(sources))}
    values = xp.stack(
        [
            margins.compare(node, span)[0]
            if node.op in COMPARISONS
            else xp.broadcast_to(margins.expression(node, span), (span[1], *margins.batch))
            for node in rows
        ]
    )
    usable = xp.isfinite(values) & (xp.asarray(trace.status) == int(Status.OK))
    spreads = _deviation(xp, values.reshape(len(rows), -1), usable.reshape(len(rows), -1))
    return spreads[np.array([rows[node] for node in sources])]


def _varying_part(predicate: Node) -> Node:
    """A threshold only shifts the margin, so `x < 1` and `x > 2` share one spread."""
    left, right = predicate.operands
    if predicate.op in ("==", "!="):
        return Node("==", predicate.operands)
    return left if right.op in NUMBERS else predicate


def _deviation(
    xp: ModuleType, values: Float[Array, "rows samples"], usable: Bool[Array, "rows samples"]
) -> Float[Array, " rows"]:
    values = xp.where(usable, values, 0)
    count = xp.maximum(usable.astype(values.dtype).sum(1, keepdims=True), 1)
    # Dividing by the largest value keeps the squares from overflowing.
    size = abs(values).max(1, keepdims=True)
    values = values / xp.where(size > 0, size, 1)
    centred = xp.where(usable, values - values.sum(1, keepdims=True) / count, 0)
    variance = ((centred**2).sum(1, keepdims=True) / count)[:, 0]
    varies = variance > np.finfo(values.dtype).eps ** 2
    spread = xp.sqrt(xp.where(varies, variance, 1)) * size[:, 0]
    return xp.where(varies & (spread >= np.finfo(values.dtype).tiny), spread, 1)


def as_scale(scale: ArrayLike | None) -> AnyArray | None:
    """A caller's `scale` as an array, checked unless it is a JAX one."""
    if scale is None:
        return None
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(scale)):
        return jnp.asarray(scale)
    try:
        array = np.asarray(scale, np.float64)
        if (np.isfinite(array) & (array > 0)).all():
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"scale must be a finite number above zero for each predicate, not {scale!r}; "
        "predicate_scales(formulas, trace) gives that."
    )


def scales_by_predicate(formulas: tuple[Formula, ...], scale: AnyArray | None) -> Scales | None:
    """Pair each predicate's node with its entry in `scale`; `None` stands for all ones."""
    if scale is None:
        return None
    nodes = [predicate.node for predicate in predicates(formulas)]
    if scale.shape != (len(nodes),):
        raise InputError(
            f"scale has shape {scale.shape}, but needs one entry for each of the {len(nodes)} "
            "predicates; predicate_scales(formulas, trace) gives that."
        )
    return Scales(scale, {node: row for row, node in enumerate(nodes)})
