"""Work that the schedule calls for at some steps only."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from osejax.backend import staged
from osejax.systems.ode.jaxprs import needs_host
from osejax.trees import select

Carry = TypeVar("Carry")
# Like `by_branch`, a way to do work if a flag is set.
When = Callable[[Bool[Array, ""], Callable[[Any], Any], Any], Any]


def by_branch(flag: Bool[Array, ""], work: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`work(carry)` if `flag` is set, and else `carry`."""
    return jax.lax.cond(flag, work, lambda carry: carry, carry)


def by_selection(flag: Bool[Array, ""], work: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`by_branch` for a GPU, where the host would have to wait for the flag: work, then choose."""

    def shielded(value: Any) -> Any:  # from the derivative of unwanted work, which may be NaN
        is_traced = isinstance(value, jax.core.Tracer) and eqx.is_inexact_array(value)
        return jnp.where(flag, value, jax.lax.stop_gradient(value)) if is_traced else value

    jaxpr, constants, run = staged(work, carry)
    if needs_host(jaxpr):
        return by_branch(flag, lambda carry: run(constants, carry), carry)
    return select(flag, run(*jax.tree.map(shielded, (constants, carry))), carry)


def unless_known(flags: Bool[np.ndarray, "*steps"], when: When) -> When:
    """`when` for a flag that is one of `flags`, with no choice left if they all agree."""
    if flags.all():
        return lambda flag, work, carry: work(carry)
    return when if flags.any() else lambda flag, work, carry: carry
