"""A digest of code and of the values that it reads, which tells one model from another.

It follows functions into their globals and closures, but not into installed packages. It leaves
out what changes between two runs of the same job: comments and line numbers, the folders of
absolute paths, and variables that the code itself changes, such as a counter or a cache.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import numbers
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 60
_STORES = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"}
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "insert", "pop", "clear", "write"}
_STANDARD = (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"))


def fingerprint(value: Any) -> str:
    """The digest, in hexadecimal."""
    # A first pass learns which names the code changes, wherever it does so.
    changed = _Walk(set())
    changed.visit(value, 0)
    walk = _Walk(changed.changed_names())
    walk.visit(value, 0)
    return walk.digest.hexdigest()


class _Walk:
    def __init__(self, skipped: set[str]) -> None:
        self.digest, self.skipped = hashlib.sha256(), skipped
        self._changes: dict[str, set[str]] = {}  # by the method that makes them, or else by ""
        self._used = {""}
        self._seen: dict[int, Any] = {}  # holding the objects keeps their ids from being reused

    def changed_names(self) -> set[str]:
        """What the code changes. A method that it never names, such as a setter, does not count."""
        return set().union(*(self._changes.get(method, ()) for method in self._used))

    def visit(self, value: Any, depth: int) -> None:
        if (leaf := _as_bytes(value)) is not None:
            self.digest.update(len(leaf).to_bytes(8, "little") + leaf)
            return
        self.visit(type(value).__qualname__, depth)
        if depth > _MAX_DEPTH or id(value) in self._seen:
            return
        if not isinstance(value, tuple | frozenset):  # Python may or may not share equal ones
            self._seen[id(value)] = value
        for part in self._parts(value):
            self.visit(part, depth + 1)

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, types.CodeType):
            yield value.co_code, value.co_names, value.co_consts
        elif isinstance(value, types.FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, types.MethodType):
            self._used.add(getattr(value, "__name__", ""))
            yield value.__func__, value.__self__
        elif isinstance(value, functools.partial):
            yield value.func, value.args, value.keywords
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, types.ModuleType):
            yield "" if _is_users(value.__name__) else value.__name__
        elif isinstance(value, type):
            yield value.__qualname__
            for kind in value.__mro__:
                if _is_users(kind.__module__):
                    own = vars(kind).items()
                    yield from self._named({k: v for k, v in own if k[:2] != "__" or callable(v)})
        elif isinstance(value, Mapping):
            yield from value.items() if isinstance(value, dict | types.MappingProxyType) else ()
        elif isinstance(value, set | frozenset):
            yield from sorted(map(fingerprint, value))
        elif isinstance(value, list | tuple):
            yield from value
        else:
            yield from self._object_parts(value)

    def _object_parts(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if not _is_users(kind.__module__) and hasattr(value, "__wrapped__"):  # such as by jit
            yield value.__wrapped__
            return
        yield kind
        if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
            yield name
        if dataclasses.is_dataclass(kind):
            names = [field.name for field in dataclasses.fields(kind)]
            yield from self._named({name: getattr(value, name, None) for name in names})
        elif (
            _is_users(kind.__module__)
            or kind.__module__.startswith(("osejax.", "argparse"))
            or kind is types.SimpleNamespace
        ):
            yield from self._named(getattr(value, "__dict__", {}))

    def _function_parts(self, function: types.FunctionType) -> Iterator[Any]:
        code, is_users = function.__code__, _is_users(function.__globals__.get("__name__"))
        if not is_users and hasattr(function, "__wrapped__"):
            yield function.__wrapped__
            return
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():  # not empty
                cells[name] = cell.cell_contents
        if not is_users:
            yield function.__qualname__, cells
            return
        codes = list(_with_inner(code))
        self._changes.setdefault(_method_name(code), set()).update(*map(_changed_names, codes))
        names = dict.fromkeys(name for inner in codes for name in inner.co_names)
        self._used.update(names)
        yield code.replace(co_consts=_without_docstring(function))
        yield function.__defaults__, function.__kwdefaults__
        scopes, reached = [function.__globals__], cells.copy()
        scopes += [vars(cell) for cell in cells.values() if _is_users_module(cell)]
        for number, scope in enumerate(scopes):  # it grows with each of the user's modules
            for name in names:
                if name in scope and not name.startswith("__") and name not in self.skipped:
                    value = reached[f"{number}.{name}"] = scope[name]
                    if _is_users_module(value) and all(vars(value) is not s for s in scopes):
                        scopes.append(vars(value))
        yield from self._named(reached)

    def _named(self, values: Mapping[str, Any]) -> Iterator[Any]:
        yield from (item for item in list(values.items()) if item[0] not in self.skipped)


def _as_bytes(value: Any) -> bytes | None:
    """The content of a value that has no parts."""
    if isinstance(value, str | PurePath):
        if os.path.isabs(value):  # a temporary folder has a new name in each process
            value = PurePath(value).name if PurePath(value).suffix else "folder"
        return ascii(str(value)).encode()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        content = b"" if array.dtype.hasobject else array.tobytes()
        return f"{array.dtype}{array.shape}".encode() + content
    if value is None or isinstance(value, numbers.Number | bytes | enum.Enum | range | slice):
        return ascii(value).encode()
    return None


def _is_users_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and _is_users(value.__name__)


def _is_users(module: Any) -> bool:
    """Whether a module is neither Python's, nor an installed package's, nor the library's."""
    package = str(module).partition(".")[0]
    if package == "osejax":
        return module.startswith("osejax.models")
    if package == "__main__" or module not in sys.modules:
        return package not in sys.stdlib_module_names and package not in ("jaxlib", "jax")
    if (file := getattr(sys.modules[module], "__file__", None)) is None:
        return package not in sys.stdlib_module_names and hasattr(sys.modules[module], "__path__")
    is_installed = {"site-packages", "dist-packages"} & set(PurePath(file).parts)
    return not is_installed and not file.startswith(_STANDARD)


def _method_name(code: types.CodeType) -> str:
    """The name by which a method must be called, or "" for code that may run without one."""
    owner = code.co_qualname.rpartition(".")[0]
    is_method = owner and not owner.endswith("<locals>") and not code.co_name.startswith("__")
    return code.co_name if is_method else ""


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def _without_docstring(function: types.FunctionType) -> tuple[Any, ...]:
    constants = function.__code__.co_consts
    has_docstring = function.__doc__ is not None and constants[:1] == (function.__doc__,)
    return (None, *constants[1:]) if has_docstring else constants


def _changed_names(code: types.CodeType) -> set[str]:
    """The names in what the code assigns to or mutates, such as `calls` in `calls.append(x)`."""
    if code.co_name in ("__init__", "__post_init__"):  # which set up what is to be compared
        return set()
    # The parts of `a.b[i]` all start at the same place in the source.
    chains: dict[Any, list[dis.Instruction]] = {}
    for step in dis.get_instructions(code):
        if step.positions and step.positions.col_offset is not None:
            chains.setdefault((step.positions.lineno, step.positions.col_offset), []).append(step)
    changed = set()
    for chain in chains.values():
        if any(
            step.opname in _STORES or (step.opname[:5] == "LOAD_" and _is_mutator(step))
            for step in chain
        ):
            named = (step for step in chain if step.opcode in (*dis.hasname, *dis.hasfree))
            names = [s.argval for s in named if s.argval not in (*code.co_cellvars, *_MUTATORS)]
            changed.update(names[-1:])
    return changed


def _is_mutator(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _MUTATORS
