"""A system's state: a dict of arrays, each of which keeps its type and shape."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from osejax.signals.space import InputSpace
from osejax.trees import is_key

State = dict[str, PyTree]


def initial_state(
    defaults: Mapping[str, PyTree], values: Mapping[str, PyTree], continuous: Collection[str]
) -> State:
    """The `defaults`, with those that `values` names replaced and the `continuous` ones real."""
    state = {}
    for name, given in defaults.items():
        default = jnp.asarray(given, float if name in continuous else None)
        state[name] = _like(default, values.get(name, default))
    return state


def assign(x: State, changes: Mapping[str, PyTree]) -> State:
    """The state with some entries replaced."""
    return x | {name: _like(x[name], value) for name, value in changes.items()}


def inputs_by_name(space: InputSpace, columns: Sequence[Array]) -> State:
    """The `u` that rules get, from the value of each column."""
    return space._grouped(columns, lambda own, shape: jnp.stack(own).reshape(shape))


def elements(x: State, names: Iterable[str]) -> State:
    """The numbers that names such as "v.0" pick from the state's vectors."""
    found = {}
    for name in names:
        vector, _, index = name.rpartition(".")
        if vector in x and x[vector].ndim == 1 and index in map(str, range(len(x[vector]))):
            found[name] = x[vector][int(index)]
    return found


def is_whole(entry: Any) -> bool:
    """Whether an entry holds integers or Booleans."""
    return any(jax.dtypes.issubdtype(entry.dtype, kind) for kind in (jnp.integer, jnp.bool_))


def any_of(flags: list[Bool[Array, "..."]]) -> Any:
    """Whether any entry of any of the arrays is true."""
    found: Any = False
    for flag in flags:
        flag = flag.any() if flag.ndim else flag
        found = flag if found is False else found | flag
    return found


def _like(old: Array, value: PyTree) -> Array:
    value = jnp.broadcast_to(jnp.asarray(value), old.shape)
    return value if is_key(old) else value.astype(old.dtype)
