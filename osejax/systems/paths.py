"""Dotted names, such as "env.mass", for the entries within a nested value."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from types import SimpleNamespace

import jax
import numpy as np
from jaxtyping import PyTree

from osejax.errors import unknown_name
from osejax.trees import replaced

Route = tuple[str, ...]


def children(node: PyTree) -> dict[str, PyTree] | None:
    """What a container holds, by key, attribute or index; or `None` if it is no container."""
    if isinstance(node, dict):
        return {str(key): child for key, child in node.items()}
    if _is_record(node):
        return dict(getattr(node, "__dict__", {}))
    if node is None or jax.tree_util.all_leaves([node]):
        return None
    below = jax.tree.leaves_with_path(node, lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in below}


def with_children(node: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    """A copy of a container, with some of its `children` replaced."""
    if isinstance(node, dict):
        changed = copy.copy(node)
        changed.update({key: changes[str(key)] for key in node if str(key) in changes})
        return changed
    if _is_record(node):  # `jit` hashes it whole, which an array would prevent
        return replaced(node, **jax.tree.map(_as_number, dict(changes)))
    structure = jax.tree.structure(node, lambda child: child is not node)
    return jax.tree.unflatten(structure, {**(children(node) or {}), **changes}.values())


def entries(values: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """The values and all that lies within them, by name."""
    return {name: entry for name, (_, entry) in _located(values).items()}


def with_entries(values: Mapping[str, PyTree], changes: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """A copy with some of its `entries` replaced. An entry overrides one that holds it."""
    changed = dict(values)
    for name in sorted(changes, key=len):
        if name not in (known := _located(changed)):
            raise unknown_name("parameter", name, known)
        changed = _with_entry(changed, known[name][0], changes[name])
    return changed


def _with_entry(node: PyTree, route: Route, value: PyTree) -> PyTree:
    if not route:
        return value
    child = (children(node) or {})[route[0]]
    return with_children(node, {route[0]: _with_entry(child, route[1:], value)})


def _located(values: Mapping[str, PyTree]) -> dict[str, tuple[Route, PyTree]]:
    """Of two routes that spell one name, the shorter counts: a key may itself hold a dot."""
    found: dict[str, tuple[Route, PyTree]] = {}
    for route, entry in sorted(_walk(dict(values), (), ()), key=lambda pair: len(pair[0])):
        found.setdefault(".".join(route), (route, entry))
    return found


def _walk(node: PyTree, route: Route, above: tuple[int, ...]) -> Iterator[tuple[Route, PyTree]]:
    if id(node) not in above:  # a record may refer to its owner
        for key, child in (children(node) or {}).items():
            yield (*route, key), child
            yield from _walk(child, (*route, key), (*above, id(node)))


def _is_record(node: object) -> bool:
    """Whether it has named fields, but is no pytree."""
    has_fields = isinstance(node, SimpleNamespace) or dataclasses.is_dataclass(type(node))
    return has_fields and jax.tree_util.all_leaves([node])


def _as_number(value: PyTree) -> PyTree:
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value
