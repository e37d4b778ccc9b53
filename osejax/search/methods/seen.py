"""Remembering which inputs have been tried, in fixed memory."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from osejax.signals.points import cell
from osejax.signals.space import InputSpace

_BITS = 22


class Seen(eqx.Module):
    """A Bloom filter over points: it never misses a repeat, and rarely takes a new point for one.

    That happens to 1 point in 10,000 after 20,000, and to 1 in 120 after 200,000.
    """

    words: UInt32[Array, " words"]

    @classmethod
    def empty(cls) -> Self:
        """A filter that has seen nothing."""
        return cls(jnp.zeros(2**_BITS // 32, jnp.uint32))

    def novel(self, space: InputSpace, points: Float[Array, "count size"]) -> Bool[Array, " count"]:
        """The points that have not been seen, and do not repeat an earlier row. NaN is no point."""
        is_point = ~jnp.isnan(points[:, 0])
        bits = jnp.where(is_point[:, None], _bits(space, points), 2**_BITS)
        return is_point & ~self._has(bits).all(-1) & _first_of_its_kind(bits[:, 0], bits[:, 1])

    def add(
        self, space: InputSpace, points: Float[Array, "count size"], where: Bool[Array, " count"]
    ) -> "Seen":
        """The filter after seeing the rows in `where`."""
        bits = jnp.where(where[:, None], _bits(space, points), 2**_BITS).ravel()
        # Adding sets a bit only if it is added once and was clear.
        new = ~self._has(bits) & _first_of_its_kind(bits)
        return Seen(
            self.words.at[bits >> 5].add(new.astype(jnp.uint32) << (bits & 31), mode="drop")
        )

    def _has(self, bits: UInt32[Array, "*shape"]) -> Bool[Array, "*shape"]:
        return (self.words[bits >> 5] >> (bits & 31)) & 1 == 1


def _bits(space: InputSpace, points: Float[Array, "count size"]) -> UInt32[Array, "count 2"]:
    lower, upper = space.box
    # An entry whose bounds are equal decodes to the same value wherever the point lies.
    whole = jnp.round(points * 2**24)
    if (counts := np.minimum(space._layout.counts, 2**24)).any():  # and a choice within its share
        whole = jnp.where(counts > 0, cell(points, counts), whole)
    whole = jnp.where(upper > lower, whole, 0).astype(jnp.uint32)
    salts = np.random.default_rng(0).integers(2**32, size=(2, space.size), dtype=np.uint32)
    return _mix(_mix(whole[:, None, :] + salts).sum(-1, dtype=jnp.uint32)) >> (32 - _BITS)


def _mix(value: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """Spread every bit over the word, with the constants of MurmurHash3's finaliser."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        value = (value ^ (value >> shift)) * np.uint32(factor)
    return value ^ (value >> 16)


def _first_of_its_kind(*keys: UInt32[Array, " count"]) -> Bool[Array, " count"]:
    count = len(keys[0])
    *ordered, order = jax.lax.sort((*keys, jnp.arange(count)), num_keys=len(keys), is_stable=True)
    differs = jnp.stack([key[1:] != key[:-1] for key in ordered]).any(0)
    return jnp.ones(count, bool).at[order[1:]].set(differs)
