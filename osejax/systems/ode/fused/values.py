"""Arrays as a kernel holds them: number by number, with a lane for each simulation."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

LANES = 128  # the threads of a warpgroup
_TYPES = tuple(map(np.dtype, ["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"]))
# A NumPy constant, a traced number that all lanes share, or a vector of shape `(LANES,)`.
Entry: TypeAlias = Any
Entries: TypeAlias = np.ndarray  # of `Entry` objects


class UnfusableError(Exception):
    """Why a kernel cannot be made."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array in the card's memory, whose entries are loaded where they are used.

    Attributes:
        load: Gives the entry at a position in the array's buffer.
        positions: Of each entry, from `offset`.
        offset: A position that may be known only when the kernel runs.
        known: The array itself, if it is a constant.
    """

    load: Callable[[Any], Entry]
    positions: Int[np.ndarray, "*shape"]
    offset: Any = 0
    known: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array."""
        return self.positions.shape


Value: TypeAlias = Stored | Entries | np.ndarray  # the last, of numbers, for a constant


def check_type(dtype: Any) -> None:
    """Refuse a type of number that kernels are not made for."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise UnfusableError("it draws random numbers as it goes")
    if dtype not in _TYPES:
        raise UnfusableError(f"it computes in {dtype}")


def known(value: Value) -> np.ndarray | None:
    """The numbers of a constant, or else `None`."""
    if isinstance(value, Stored):
        return value.known
    if value.dtype != object:
        return value
    if value.size and all(isinstance(entry, np.generic) for entry in value.flat):
        return np.array(list(value.flat)).reshape(value.shape)
    return None


def entries(value: Value) -> Entries:
    """Each entry of any kind of array."""
    if isinstance(value, Stored) and value.known is None:
        loaded = (value.load(value.offset + position) for position in value.positions.flat)
        return array_of(loaded, value.shape)
    numbers: Any = value.known if isinstance(value, Stored) else value
    return numbers if numbers.dtype == object else array_of(numbers.flat, numbers.shape)


def array_of(items: Iterable[Entry], shape: tuple[int, ...]) -> Entries:
    """Entries in a shape. `np.array` would look inside the vectors."""
    return np.fromiter(items, object).reshape(shape)


def for_each(function: Callable[..., Entry], *values: Value) -> Entries:
    """Apply a function to the entries of arrays, which are broadcast against each other."""
    arrays = np.broadcast_arrays(*map(entries, values))
    return array_of(map(function, *(array.flat for array in arrays)), arrays[0].shape)


def varies(entry: Entry) -> bool:
    """Whether an entry has a number for each lane."""
    return bool(entry.shape)


def choose(flag: Entry, chosen: Entry, otherwise: Entry) -> Entry:
    """`where` for entries."""
    if chosen is otherwise:
        return chosen
    shape = jnp.broadcast_shapes(flag.shape, chosen.shape, otherwise.shape)
    result = jax.lax.select(*(jnp.broadcast_to(e, shape) for e in (flag, chosen, otherwise)))
    if result.dtype.kind != "i":
        return result
    # Mosaic may take the result for unsigned, like the flag. A conversion sets that right.
    return result.astype(f"u{result.dtype.name}").astype(result.dtype)
