"""Identities that change nothing but how JAX traces a step, and how XLA compiles it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from osejax.backend import on_cpu
from osejax.systems.tracing import KERNEL
from osejax.trees import is_key

Tree = TypeVar("Tree")


def tied_to(source: Array, start: Tree) -> Tree:
    """`start`, made to depend on `source` in form only, which XLA removes again.

    `vmap` and `grad` trace a loop's body anew whenever they find that more of its carry varies,
    and nested loops multiply that. A carry that varies from the start is traced once.
    """

    def tie(leaf: Array) -> Array:
        return leaf if is_key(leaf) else jnp.where(False, source.astype(leaf.dtype), leaf)

    return jax.tree.map(tie, start)


def suits_cpu() -> bool:
    """Whether a step takes the form that suits a CPU. A kernel's does not, even if interpreted."""
    return on_cpu() and not KERNEL.value


def computed_once(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`value`, kept in memory for all that read it.

    On the CPU, XLA repeats a chain of cheap operations for each reader, but never a division.
    """
    return value / jnp.where(jnp.isnan(value), 2, 1) if suits_cpu() else value
