"""The values that this process has given to the variables of modules that workers import.

A worker imports such a module from its file, so it would not see `plant.GAIN = 100`.
"""

import ast
import contextlib
import dataclasses
import functools
import os
import random
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from osejax.systems.reach import Reach


@dataclasses.dataclass
class _Import:
    """One import of a module, as it was when a black box first used it."""

    spec: Any
    file: Any
    first: dict[str, bytes] = dataclasses.field(default_factory=dict)
    changed: set[str] = dataclasses.field(default_factory=set)


_imports: dict[str, _Import] = {}


def variables_to_send(
    function: object, travels_whole: Callable[[Any], bool], dumps: Callable[[Any], bytes]
) -> dict[tuple[str, str], bytes]:
    """The pickled values that a worker should set, by module and name.

    What a call made at import may belong to one process, if it is a whole number, a text or holds
    a temporary folder. That is sent only if it has changed since it was first seen.
    """
    sent = {}
    for owner, name, value in Reach(function).variables:
        module: Any = sys.modules.get(owner or "")
        if (
            not _is_as_imported(module)
            or travels_whole(module)
            or _is_definition(value, owner, name)
        ):
            continue
        known = _imports[module.__name__]
        with contextlib.suppress(Exception):  # what cannot be sent is the worker's own
            data = dumps(value)
            if known.first.setdefault(name, data) != data:
                known.changed.add(name)
            is_called = name.rpartition(".")[2] in _called(module.__file__, known.file)
            if name in known.changed or not (is_called and _may_be_local(value, data)):
                sent[module.__name__, name] = data
    return sent


def _is_as_imported(module: Any) -> bool:
    """Whether workers import a module, and its file has not been edited, which would be newer."""
    spec = getattr(module, "__spec__", None)
    if spec is None or module.__name__ == "__main__" or not os.path.isfile(spec.origin or ""):
        return False
    status = os.stat(spec.origin)
    file = status.st_mtime_ns, status.st_size
    if module.__name__ not in _imports or _imports[module.__name__].spec is not spec:
        _imports[module.__name__] = _Import(spec, file)
    return _imports[module.__name__].file == file


def _is_definition(value: object, module: str | None, name: str) -> bool:
    own = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    is_descriptor = hasattr(value, "__get__") and not isinstance(value, types.FunctionType)
    return isinstance(value, types.ModuleType) or is_descriptor or own == (module, name)


def _may_be_local(value: object, data: bytes) -> bool:
    kinds = int | str | bytes | os.PathLike | random.Random | np.random.Generator
    return isinstance(value, kinds | np.random.RandomState) or tempfile.gettempdirb() in data


@functools.lru_cache(maxsize=256)
def _called(file: str, version: Any) -> set[str]:
    """The names that a module may bind to the result of a call. `version` only keys the cache."""
    names: set[str] = set()
    statements = ast.parse(Path(file).read_bytes()).body
    for statement in statements:  # it grows with each class
        statements += statement.body if isinstance(statement, ast.ClassDef) else []
        nodes = list(ast.walk(statement))
        if isinstance(statement, ast.ImportFrom):
            names.update(alias.asname or alias.name for alias in statement.names)
        elif not isinstance(statement, ast.FunctionDef | ast.ClassDef) and any(
            isinstance(node, ast.Call) for node in nodes
        ):
            stored = (n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
            names.update(node.id for node in stored)
    return names
