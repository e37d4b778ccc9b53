"""Robustness with soft minima and maxima, so that every sample gets a share of the gradient."""

import math
import warnings
from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from osejax.errors import InputError, Notice, check_positive
from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths
from osejax.stl.semantics.base import Scales, Semantics
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.plan import Step
from osejax.stl.semantics.scales import as_scale, scales_by_predicate
from osejax.stl.semantics.scoring import (
    Formulas,
    as_tuple,
    bound_to,
    first_instant,
    in_blocks,
    on_host_or_device,
    plan_for,
    shaped_like,
)
from osejax.stl.syntax.formula import Formula

# Stands in for infinity, whose differences would be NaN.
_CERTAIN = 1e30
# An annealed temperature may underflow, and derivatives divide by its square.
_COLDEST = 1e-18
# A score this many temperatures behind has no weight. The cap keeps products with it finite.
_OUT_OF_REACH = 200.0


def _gap(xp: ModuleType, difference: Scores, temperature: AnyArray) -> Scores:
    return xp.minimum(xp.abs(difference) * (1 / temperature), _OUT_OF_REACH)


def _soft_maximum(xp: ModuleType, first: Scores, second: Scores, temperature: AnyArray) -> Array:
    share = xp.exp(-_gap(xp, first - second, temperature))
    return xp.maximum(first, second) + temperature * xp.log1p(share)


@jax.custom_jvp
def _differentiable_soft_maximum(first: Array, second: Array, temperature: Array) -> Array:
    return _soft_maximum(jnp, first, second, temperature)


def _soft_maximum_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Weights that sum to 1 at any temperature, and one saved array for the backward pass."""
    first, second, temperature = primals
    gap = _gap(jnp, first - second, temperature)
    share = jnp.exp(-gap)
    weight = jnp.where(first >= second, 1, share) / (1 + share)
    slopes = (weight, 1 - weight, jnp.log1p(share) + gap * share / (1 + share))
    terms = [s * t for s, t in zip(slopes, tangents, strict=True) if type(t) is not SymbolicZero]
    return jnp.maximum(first, second) + temperature * jnp.log1p(share), sum(terms[1:], terms[0])


_differentiable_soft_maximum.defjvp(_soft_maximum_jvp, symbolic_zeros=True)


class Smooth(Semantics):
    """Log-sum-exp in place of each minimum and maximum."""

    true, false = _CERTAIN, -_CERTAIN

    def __init__(
        self, xp: ModuleType, trace: Trace, scales: Scales | None, temperature: AnyArray
    ) -> None:
        super().__init__(xp, trace, scales)
        self.temperature = xp.maximum(xp.asarray(temperature, self.margins.dtype), _COLDEST)

    def predicate(self, margin: Scores, holds: Truths, inverse_scale: AnyArray) -> Scores:
        """The scaled margin."""
        return self.xp.clip(margin * inverse_scale, self.false, self.true)

    def both(self, first: Scores, second: Scores) -> Scores:
        """The soft minimum."""
        return -self.either(-first, -second)

    def either(self, first: Scores, second: Scores) -> Scores:
        """The soft maximum."""
        if self.xp is np:
            return _soft_maximum(np, first, second, self.temperature)
        return _differentiable_soft_maximum(first, second, self.temperature)

    def reduce(self, scores: Scores, every: bool) -> Scores:
        """The soft minimum or maximum."""
        if every:
            return -self.reduce(-scores, every=False)
        xp = self.xp
        top = (scores if xp is np else jax.lax.stop_gradient(scores)).max(0, keepdims=True)
        behind = xp.maximum(scores - top, -_OUT_OF_REACH * self.temperature)
        total = xp.exp(behind / self.temperature).sum(0, keepdims=True)
        return top + self.temperature * xp.log(total)


@on_host_or_device
@in_blocks
def _smooth_robustness(
    xp: ModuleType,
    formulas: tuple[Formula, ...],
    trace: Trace,
    temperature: AnyArray,
    scale: AnyArray | None,
) -> Array:
    scales = scales_by_predicate(formulas, scale)
    return first_instant(Smooth(xp, trace, scales, temperature), formulas)


def smooth_robustness(
    formulas: Formulas,
    trace: Trace,
    temperature: Float[ArrayLike, ""],
    scale: Float[ArrayLike, " predicates"] | None = None,
) -> Float[Array, "*batch_and_formulas"]:
    """Robustness with each maximum replaced by `temperature * log(sum(exp(x / temperature)))`.

    Minima are softened likewise. The result lies within `smoothing_bound` of the exact robustness
    of the scaled predicates, so its sign is no verdict. It is always finite for finite margins:
    1e30 stands for infinity, as when a window is empty. Such a score has no gradient, so windows
    that are empty or that look past the end of the trace get the `Notice` that `monitor` gives.

    Args:
        formulas: One formula or its text, or a sequence or mapping of them.
        trace: One trace or a batch.
        temperature: A positive scalar, in the units of the scaled margins; lower is sharper.
            A new value compiles nothing.
        scale: A positive divisor for the margin of each of `predicates(formulas)`, usually from
            `predicate_scales`. Default: all 1.

    Returns:
        Shape `(*batch,)` for one formula, or `(*batch, formulas)` for several.
    """
    listed = as_tuple(formulas)
    scores = smooth_scores(listed, trace, temperature, scale)
    names = formulas if isinstance(formulas, Mapping) else listed
    for notice in check(dict(zip(map(str, names), listed, strict=True)), trace):
        warnings.warn(notice, Notice, stacklevel=2)
    return shaped_like(formulas, scores)


def smooth_scores(
    formulas: Formulas,
    trace: Trace,
    temperature: Float[ArrayLike, ""],
    scale: Float[ArrayLike, " predicates"] | None = None,
) -> Float[Array, "*batch_and_formulas"]:
    """`smooth_robustness` without its notices, for a search, which has given them already."""
    scores = _smooth_robustness(
        as_tuple(formulas), trace, checked_temperature(temperature), as_scale(scale)
    )
    return shaped_like(formulas, scores)


def smoothing_bound(
    formulas: Formulas, trace: Trace, temperature: Float[ArrayLike, ""]
) -> Float[Array, "*formulas"]:
    """The most by which `smooth_robustness` can differ from the exact value, rounding apart.

    A soft maximum of n values lies up to `temperature * log(n)` above the exact one, and a soft
    minimum as far below. The errors add up through nested operators, in each direction apart.
    Only the names and the time stamps of `trace` matter.

    Returns:
        A scalar for one formula, or shape `(formulas,)` for several.
    """
    temperature, plan = checked_temperature(temperature), plan_for(bound_to(formulas, trace), trace)
    errors: dict[Step, tuple[float, float]] = {}
    for step in plan.steps:
        errors[step] = _errors(step, [errors.get(operand, (0, 0)) for operand in step.operands])
    factors = np.array([max(errors[root]) for root in plan.roots])
    return shaped_like(formulas, temperature * factors)


def _errors(step: Step, operands: list[tuple[float, float]]) -> tuple[float, float]:
    """How many temperatures a step's score may lie below the exact one, and how many above."""
    if not operands:
        return 0.0, 0.0
    if step.every:
        return _errors_of_maximum(step, [pair[::-1] for pair in operands])[::-1]
    return _errors_of_maximum(step, operands)


def _errors_of_maximum(step: Step, operands: list[tuple[float, float]]) -> tuple[float, float]:
    below, above = zip(*operands, strict=True)
    if step.window is None:
        return max(below), float(np.logaddexp.reduce(above))
    candidates = math.log(max(1, step.window.width))
    if len(operands) == 1:
        return below[0], above[0] + candidates
    # Each candidate of an until is a soft minimum over the wait before it, and its goal.
    window = step.window.mirrored if step.operator.past else step.window
    wait = int((window.high - window.instants).max())
    return max(below) + math.log(max(1, wait)), max(above) + candidates


def checked_temperature(temperature: ArrayLike) -> AnyArray:
    """An array, since `jit` would compile again for each Python number."""
    if np.ndim(temperature):
        raise InputError(
            f"temperature must be a scalar, not of shape {np.shape(temperature)}; "
            "use jax.vmap to try several."
        )
    if isinstance(temperature, jax.core.Tracer):
        return temperature
    number = temperature.item() if isinstance(temperature, np.ndarray | jax.Array) else temperature
    return np.asarray(check_positive("temperature", number))
