"""Scores that guide a search, on traces whose integer signals may lie between whole numbers.

A gear of 2.4 counts as 2, but is nearer to 3 than a gear of 1.6 is. So plateaus get a slope.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import Scores, Truths
from osejax.stl.semantics.distance import Shortfall
from osejax.stl.semantics.margins import Margins
from osejax.stl.semantics.plan import Step
from osejax.stl.semantics.scales import scales_by_predicate
from osejax.stl.semantics.scoring import bound_to, first_instant
from osejax.stl.semantics.smooth import Smooth
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import COMPARISONS, NUMBERS, Node, is_whole, walk
from osejax.stl.windows import Span


class _Lenient(Margins):
    def _boolean(self, signal: Node, span: Span, dtype: np.dtype) -> Scores:
        return self.expression(signal, span, dtype)


class _Graded(Shortfall):
    def lacking(self, step: Step) -> float:
        return super().lacking(step) - 0.5 * self.margins.is_whole(step.node)

    def predicate(self, margin: Scores, holds: Truths, inverse_scale: Any) -> Array:
        shortfall = jnp.where(margin < 0, -margin, 0) * inverse_scale
        return jnp.where(jnp.isnan(margin), np.inf, shortfall)


def graded_distance(
    formulas: tuple[Formula, ...], trace: Trace, scale: Float[Array, " predicates"]
) -> Float[Array, "*batch formulas"]:
    """`violation_distance`, where a predicate on whole numbers changes halfway between two."""
    formulas, trace = bound_to(formulas, trace), jax.tree.map(jnp.asarray, trace)
    semantics = _Graded(jnp, trace, scales_by_predicate(formulas, scale))
    semantics.margins = _Lenient(jnp, trace)
    return first_instant(semantics, formulas, positive=False)


def graded_robustness(
    formulas: tuple[Formula, ...],
    trace: Trace,
    scale: Float[Array, " predicates"],
    temperature: Float[ArrayLike, ""],
) -> Float[Array, "*batch formulas"]:
    """`smooth_robustness`, where a Boolean signal may lie between 0 and 1."""
    formulas, trace = bound_to(formulas, trace), jax.tree.map(jnp.asarray, trace)
    scales = scales_by_predicate(formulas, scale)
    semantics = Smooth(jnp, trace, scales, jnp.asarray(temperature))
    semantics.margins = _Lenient(jnp, trace)
    return first_instant(semantics, formulas)


def gradable(formulas: tuple[Formula, ...], integer: tuple[str, ...]) -> tuple[str, ...]:
    """The integer signals that can move by under a half, and change no predicate's truth."""
    read, fixed = set[str](), set[str]()
    for node in walk(*(formula.node for formula in formulas)):
        is_test = node.op in COMPARISONS and is_whole(node, integer)
        is_test = node.op == "boolean" or (is_test and node.operands[1].op in NUMBERS)
        (read if is_test else fixed).update(o.data for o in node.operands if o.op == "signal")
    return tuple(name for name in integer if name in read - fixed)
