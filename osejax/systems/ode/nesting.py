"""Between the nested state that rules see, and the flat one with dotted names that is stepped."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from osejax.signals.trace import check_names
from osejax.systems.ode.delays import rings_in
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.events import Rule
from osejax.systems.ode.state import State
from osejax.systems.paths import children, with_children
from osejax.trees import replaced

Kind = TypeVar("Kind", bound=Equations)


def leaves_of(initial: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """The entries of an initial state, by dotted name. In a dict, a list of numbers is an array."""

    def leaves(name: str, node: PyTree, in_dict: bool) -> Iterator[tuple[str, PyTree]]:
        below = None if in_dict and _is_array(node) else children(node)
        for key, child in (below or {}).items():
            yield from leaves(f"{name}.{key}", child, in_dict and isinstance(node, dict))
        if below is None and (in_dict or eqx.is_array_like(node)):
            yield name, node

    found = [pair for name, node in initial.items() for pair in leaves(name, node, True)]
    check_names("state entry", [name for name, _ in found])
    return dict(found)


def nested(initial: Mapping[str, PyTree], x: State) -> dict[str, PyTree]:
    """The flat state `x`, in the structure of the initial one."""

    def filled(name: str, node: PyTree) -> PyTree:
        if name in x or not (below := children(node)):
            return x.get(name, node)
        return with_children(node, {k: filled(f"{name}.{k}", child) for k, child in below.items()})

    return {name: filled(name, node) for name, node in initial.items()}


def flattened(values: Mapping[str, PyTree], names: Collection[str]) -> dict[str, PyTree]:
    """Values for nested entries or parts of them, by the state's `names`. `None` is no value."""

    def leaves(name: str, node: PyTree) -> Iterator[tuple[str, PyTree]]:
        below = None if name in names else children(node)
        for key, child in (below or {}).items():
            yield from leaves(f"{name}.{key}", child)
        if below is None and node is not None and (name in names or eqx.is_array_like(node)):
            yield name, node

    flat: dict[str, PyTree] = {}
    for name in sorted(values, key=lambda name: len(str(name))):  # an entry overrides its holder
        is_nested = name not in names and children(values[name]) is not None
        flat.update(leaves(name, values[name]) if is_nested else {name: values[name]})
    return flat


def holds_entries(name: str, names: Collection[str]) -> bool:
    """Whether some of the dotted `names` lie within `name`."""
    return name not in names and any(other.startswith(f"{name}.") for other in names)


def on_flat_state(system: Kind, initial: Mapping[str, PyTree], names: Collection[str]) -> Kind:
    """The system with rules that take and give the flat state, which has these `names`."""
    if initial.keys() == set(names):
        return system

    def reading(rule: Rule) -> Rule:
        return lambda t, x, u, p: rule(t, nested(initial, x), u, p)

    def writing(rule: Rule) -> Rule:
        def flat_rule(t: Array, x: State, u: State, p: dict[str, PyTree]) -> State:
            return flattened(reading(rule)(t, x, u, p), names)

        return flat_rule

    guards = [
        dataclasses.replace(
            g,
            condition=reading(g.condition),
            reset=writing(g.reset),
            when=g.when and reading(g.when),
        )
        for g in system.guards
    ]
    return replaced(
        system,
        vector_field=writing(system.vector_field),
        output=None if system.output is None else reading(system.output),
        sampled=tuple(dataclasses.replace(s, update=writing(s.update)) for s in system.sampled),
        guards=tuple(guards),
        _rings=rings_in(initial),
    )


def _is_array(node: PyTree) -> bool:
    if type(node) not in (list, tuple):
        return False
    try:
        jax.eval_shape(lambda: jnp.asarray(node))
    except (TypeError, ValueError, OverflowError):
        return False
    return True
