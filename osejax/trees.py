"""Operations on whole pytrees and modules."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

Tree = TypeVar("Tree")


def select(condition: Bool[ArrayLike, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def replaced(frozen: Tree, **fields: object) -> Tree:
    """`dataclasses.replace` for a class whose `__init__` takes other arguments than its fields."""
    maker = object if isinstance(frozen, eqx.Module) else type(frozen)  # equinox's would leak
    changed = maker.__new__(type(frozen))
    for name, value in (vars(frozen) | fields).items():
        object.__setattr__(changed, name, value)
    return changed


def row_of(tree: Tree, index: object) -> Tree:
    """The tree with each of its arrays indexed."""
    place = (*index, ...) if isinstance(index, tuple) else (index, ...)  # which keeps arrays arrays
    return jax.tree.map(lambda leaf: leaf[place] if eqx.is_array(leaf) else leaf, tree)


def map_rows(function: Callable[..., Tree], *trees: PyTree) -> Tree:
    """`eqx.filter_vmap`, but a single row is not batched, which would turn slices into gathers."""
    if len(next(filter(eqx.is_array, jax.tree.leaves(trees)))) > 1:
        return eqx.filter_vmap(function)(*trees)
    return row_of(function(*row_of(trees, 0)), None)


def is_key(leaf: object) -> bool:
    """Whether a leaf holds typed random keys."""
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jax.dtypes.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def without_keys(tree: Tree) -> Tree:
    """The tree with the raw data of its random keys, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def keys_as_in(tree: Tree, like: Tree) -> Tree:
    """Undo `without_keys`."""

    def wrap(new: Array, old: Array) -> Array:
        return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old)) if is_key(old) else new

    return jax.tree.map(wrap, tree, like)


def agrees(tree: PyTree, other: PyTree) -> bool:
    """Whether two trees are the same, in the precision of the first."""

    def is_same(leaf: object, given: object) -> bool:
        if isinstance(leaf, jax.Array | np.ndarray) and eqx.is_array(given):
            return np.array_equal(leaf, np.asarray(given).astype(leaf.dtype))
        return not eqx.is_array(leaf) and not eqx.is_array(given) and bool(leaf == given)

    first, second = map(jax.tree.flatten, without_keys((tree, other)))
    return first[1:] == second[1:] and all(map(is_same, first[0], second[0]))


def _copy(leaf: Tree) -> Tree | np.ndarray:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


class _Static:
    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and bool(eqx.tree_equal(self.tree, other.tree))


class Carried(eqx.Module):
    """Any tree in a form that `jit` can return. Only its JAX arrays are leaves.

    So functions pass too, and Python's and NumPy's numbers keep their precision.
    """

    arrays: PyTree
    rest: _Static = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        self.arrays, rest = eqx.partition(tree, lambda leaf: isinstance(leaf, jax.Array))
        self.rest = _Static(jax.tree.map(_copy, rest))  # the caller may write to its arrays later

    @property
    def tree(self) -> PyTree:
        """The tree as it was given."""
        return eqx.combine(self.arrays, self.rest.tree)
