"""Going through all inputs of a space that has only so many, so that none is left untried."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.search.methods.seen import Seen
from osejax.signals.space import InputSpace

_MOST = 2**20  # no search is taken to exhaust more


def is_finite(space: InputSpace) -> bool:
    """Whether every entry of a point is a choice or has equal bounds, and they are few."""
    return 0 < math.prod(_counts(space).tolist()) <= _MOST


def listed(
    space: InputSpace, seen: Seen, first: Int[Array, ""], count: int
) -> tuple[Float[Array, "count size"], Int[Array, ""]]:
    """The next `count` points of the list that are not all seen, and the number of their first.

    Past the end of the list they repeat its last point.
    """
    counts = _counts(space).astype(np.int32)
    total, strides = int(counts.prod()), (counts.cumprod() // counts).astype(np.int32)

    def points(first: Array) -> Float[Array, "count size"]:
        numbers = jnp.minimum(first + jnp.arange(count), total - 1)
        return (numbers[:, None] // strides % counts + 0.5) / counts

    def is_spent(first: Array) -> Array:
        return (first + count < total) & ~seen.novel(space, points(first)).any()

    first = jax.lax.while_loop(is_spent, lambda first: first + count, first)
    return points(first), first


def _counts(space: InputSpace) -> Float[np.ndarray, " size"]:
    """The values that each entry can take, or 0 for a real one."""
    lower, upper = space.box
    return np.where(upper > lower, space._layout.counts, 1)
