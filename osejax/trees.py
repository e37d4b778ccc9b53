"""Operations on whole pytrees and modules."""

import copy
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

Tree = TypeVar("Tree")


def select(condition: Bool[ArrayLike, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def replaced(frozen: Tree, **fields: object) -> Tree:
    """`dataclasses.replace` for a class whose `__init__` takes other arguments than its fields."""
    changed = copy.copy(frozen)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
