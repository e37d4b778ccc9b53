"""Work that the schedule calls for at some steps only."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Bool

from osejax.trees import select

Carry = TypeVar("Carry")
# Like `by_branch`, a way to do work if a flag is set.
When = Callable[[Bool[Array, ""], Callable[[Any], Any], Any], Any]


def by_branch(flag: Bool[Array, ""], work: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`work(carry)` if `flag` is set, and else `carry`."""
    return jax.lax.cond(flag, work, lambda carry: carry, carry)


def by_selection(flag: Bool[Array, ""], work: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`by_branch` for a GPU, where the host would have to wait for the flag: work, then choose."""
    closed, result = jax.make_jaxpr(work, return_shape=True)(carry)

    def run(values: list[Any]) -> Carry:
        count = len(closed.consts)
        leaves = jax.core.eval_jaxpr(closed.jaxpr, values[:count], *values[count:])
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    def shielded(value: Any) -> Any:  # from the derivative of unwanted work, which may be NaN
        is_traced = isinstance(value, jax.core.Tracer) and eqx.is_inexact_array(value)
        return jnp.where(flag, value, jax.lax.stop_gradient(value)) if is_traced else value

    values = [*closed.consts, *jax.tree.leaves(carry)]
    if needs_host(closed.jaxpr):
        return jax.lax.cond(flag, lambda: run(values), lambda: carry)
    return select(flag, run(list(map(shielded, values))), carry)


def unless_known(flags: Bool[np.ndarray, "*steps"], when: When) -> When:
    """`when` for a flag that is one of `flags`, with no choice left if they all agree."""
    if flags.all():
        return lambda flag, work, carry: work(carry)
    return when if flags.any() else lambda flag, work, carry: carry


def needs_host(jaxpr: Jaxpr) -> bool:
    """Whether a GPU turns to the host within this work, for a callback or to test a loop's end."""
    return any(
        "callback" in equation.primitive.name
        or equation.primitive.name in ("while", "debug_print")
        or any(map(needs_host, jax.extend.core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
