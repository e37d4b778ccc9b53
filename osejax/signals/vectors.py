"""Vectors and matrices as flat signals, with a name such as `pos[0]` or `m[0,1]` for each entry."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Shape = tuple[int, ...]
_ENTRY = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]", re.DOTALL | re.ASCII)


def entry_names(name: str, shape: Shape) -> tuple[str, ...]:
    """The names of an array's entries, row by row. A number keeps its name."""
    indices = itertools.product(*map(range, shape))
    return tuple(f"{name}[{','.join(map(str, index))}]" if index else name for index in indices)


def split_entry(name: str) -> tuple[str, Shape]:
    """The array that a name is an entry of, and its index; or the name itself and `()`."""
    found = _ENTRY.fullmatch(name)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (name, ())


def entries_of(name: str, known: Iterable[str]) -> tuple[tuple[str, ...], Shape]:
    """The `known` entries of an array in order, and its shape: flat if some are missing."""
    found = {index: entry for entry in known if (index := _index_in(name, entry))}
    shape = tuple(len(set(axis)) for axis in zip(*found, strict=False))
    is_whole = np.prod(shape) == len(found) and len(set(map(len, found))) == 1
    return tuple(found[index] for index in sorted(found)), shape if is_whole else (len(found),)


def expanded(names: Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    """`names`, with the `known` entries in place of each array that is not known itself."""
    known = dict.fromkeys(known)
    parts = ((name,) if name in known else entries_of(name, known)[0] or (name,) for name in names)
    return tuple(dict.fromkeys(itertools.chain.from_iterable(parts)))


def picked(values: Mapping[str, Any], name: str) -> Any:
    """The value or the entry with this name, or `None` if there is none."""
    if name in values:
        return values[name]
    array, index = split_entry(name)
    if array not in values:
        return None
    whole = values[array] if hasattr(values[array], "shape") else jnp.asarray(values[array])
    fits = len(index) == whole.ndim and all(i < n for i, n in zip(index, whole.shape, strict=True))
    return whole[index] if fits else None


def numpy_for(*arrays: Any) -> Any:
    """`jax.numpy` if one of the arrays is JAX's, and else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _index_in(name: str, entry: str) -> Shape:
    array, index = split_entry(entry)
    return index if array == name else ()
