"""The user's own code that a function may run, and the variables that this code names."""

import contextlib
import dis
import enum
import functools
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

_STANDARD = (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"))
_LONGEST = 100  # a longer container holds data, not code


class Binding(NamedTuple):
    """A name and its value. If a module holds it, `module` names that, and `name` is the path."""

    module: str | None
    name: str
    value: Any


class Reach:
    """Follows globals, closures and attributes by name, but not into installed packages.

    It cannot be complete, so nothing that a verdict depends on may rest on it alone.

    Attributes:
        functions: The user's functions, in the order in which they were met.
        variables: What they name.
    """

    def __init__(self, root: Any) -> None:
        self.functions: list[types.FunctionType] = []
        self.variables: list[Binding] = []
        queue, seen = [root], set()
        for value in queue:  # it grows, and holding the values keeps their ids their own
            if id(value) not in seen:
                seen.add(id(value))
                queue += self._parts(value)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, *self._named(dict(enumerate(value.args)) | value.keywords)]
        if isinstance(value, dict | list | tuple):
            members = value.values() if isinstance(value, dict) else value
            return list(members) if len(value) <= _LONGEST else []
        if isinstance(value, type):
            own = (kind for kind in value.__mro__ if is_users(kind.__module__))
            return [part for kind in own for part in self._class_parts(kind)]
        if isinstance(value, types.ModuleType):
            return []
        if is_users(type(value).__module__):
            return [type(value), *self._named(getattr(value, "__dict__", {}))]
        with contextlib.suppress(Exception):  # a proxy may raise anything
            return [value.fget if isinstance(value, property) else value.__wrapped__]
        return []

    def _class_parts(self, kind: type) -> list[Any]:
        if "<locals>" in kind.__qualname__ or isinstance(kind, enum.EnumMeta):
            return self._named(vars(kind))
        members = {
            f"{kind.__qualname__}.{name}": value
            for name, value in vars(kind).items()
            if not name.startswith("__") or isinstance(value, types.FunctionType)
        }
        return self._named(members, kind.__module__)

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        local: dict[Any, Any] = {n: c.cell_contents for n, c in cells if c != types.CellType()}
        if not is_users(module := function.__globals__.get("__name__")):
            return [getattr(function, "__wrapped__", None), *filter(callable, local.values())]
        self.functions.append(function)
        names = dict.fromkeys(name for code in codes(function.__code__) for name in code.co_names)
        local |= dict(enumerate(function.__defaults__ or ())) | (function.__kwdefaults__ or {})
        parts = self._named(local)
        scopes = {module: function.__globals__}
        modules = [*parts, *map(sys.modules.get, _imports(function.__code__))]
        visited: set[Any] = set()
        while True:
            for found in modules:
                if isinstance(found, types.ModuleType) and is_users(found.__name__):
                    scopes.setdefault(found.__name__, vars(found))
            if not (new := [name for name in scopes if name not in visited]):
                return parts
            visited.add(new[0])
            scope = scopes[new[0]]
            modules = self._named({name: scope[name] for name in names if name in scope}, new[0])
            parts += modules

    def _named(self, values: Any, module: str | None = None) -> list[Any]:
        found = [
            Binding(module, str(name), value)
            for name, value in list(values.items())
            if not str(name).startswith("__") or callable(value)
        ]
        self.variables += found
        return [variable.value for variable in found]


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)


def names_in(code: types.CodeType, *operations: str) -> list[str]:
    """The names that some operations, such as `STORE_GLOBAL`, act on within a function."""
    steps = (step for inner in codes(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname in operations]


@functools.lru_cache(maxsize=1024)
def _imports(code: types.CodeType) -> list[str]:
    return names_in(code, "IMPORT_NAME")


def is_users(module: Any) -> bool:
    """Whether a module is neither Python's, nor an installed package's, nor the library's."""
    package = str(module).partition(".")[0]
    if package in ("osejax", "jax", "jaxlib"):
        return False
    if package == "__main__" or module not in sys.modules:
        return package not in sys.stdlib_module_names
    if (file := getattr(sys.modules[module], "__file__", None)) is None:
        return package not in sys.stdlib_module_names and hasattr(sys.modules[module], "__path__")
    is_installed = {"site-packages", "dist-packages"} & set(PurePath(file).parts)
    return not is_installed and not file.startswith(_STANDARD)
