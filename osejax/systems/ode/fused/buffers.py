"""A kernel's arrays in a few shared buffers, so that few launches fill and empty them."""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from osejax.systems.ode.fused.values import LANES, check_type


class Slot(NamedTuple):
    """One simulation's array, and where it lies. If it `varies`, each lane has a column."""

    shape: tuple[int, ...]
    dtype: np.dtype
    varies: bool
    buffer: int = 0
    first: int = 0  # its first row

    @property
    def size(self) -> int:
        """Its number of rows."""
        return math.prod(self.shape)


class Buffers:
    """The buffers for some arrays of each of a `batch` of simulations, which is not empty."""

    def __init__(self, arrays: Sequence[Slot], batch: int) -> None:
        self.batch, self.lanes = batch, -(-batch // LANES) * LANES
        self.slots: list[Slot] = []
        self._rows = collections.Counter[tuple[str, bool]]()
        for array in arrays:
            check_type(array.dtype)
            kind = "int32" if array.dtype == np.bool_ else array.dtype.name, array.varies
            first = self._rows[kind]
            self._rows[kind] += array.size
            self.slots.append(array._replace(buffer=list(self._rows).index(kind), first=first))

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each buffer."""
        return [
            jax.ShapeDtypeStruct((rows, self.lanes) if varies else (rows,), dtype)
            for (dtype, varies), rows in self._rows.items()
        ]

    def packed(self, arrays: Sequence[Any]) -> list[Array]:
        """The buffers that hold these arrays. Spare lanes repeat the last simulation."""
        parts: list[list[Array]] = [[] for _ in self._rows]
        for slot, given in zip(self.slots, arrays, strict=True):
            array = jnp.asarray(given, self.types[slot.buffer].dtype)
            rows = array.reshape(self.batch, slot.size).T if slot.varies else array.ravel()
            parts[slot.buffer].append(rows)
        spare = (0, 0), (0, self.lanes - self.batch)
        buffers = map(jnp.concatenate, parts)
        return [jnp.pad(rows, spare, mode="edge") if rows.ndim > 1 else rows for rows in buffers]

    def unpacked(self, buffers: Sequence[Array]) -> list[Array]:
        """The arrays in these buffers, all of which vary, with the batch first."""

        def array(slot: Slot) -> Array:
            rows = buffers[slot.buffer][slot.first : slot.first + slot.size, : self.batch]
            return jnp.moveaxis(rows.reshape(*slot.shape, self.batch), -1, 0).astype(slot.dtype)

        return list(map(array, self.slots))
