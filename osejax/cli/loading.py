"""Models and methods from users' own Python files."""

import contextlib
import dataclasses
import hashlib
import importlib.machinery
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from osejax.errors import InputError, unknown_name
from osejax.search import METHODS, Method
from osejax.systems.blackbox.packing import MODEL_FILES
from osejax.systems.model import Model

Loaded = TypeVar("Loaded")


@dataclasses.dataclass(frozen=True)
class Wanted(Generic[Loaded]):
    """What a file should hold, and the words for the errors if it does not.

    Attributes:
        kind: The class of the value.
        noun: What to call it.
        how: How to make one.
        instead: What to do about something that needs arguments, with `{name}` for its name.
    """

    kind: type[Loaded]
    noun: str
    how: str
    instead: str


_MODEL = Wanted(
    Model,
    "model",
    "Build one with osejax.System, from_function, BlackBox or load_fmu.",
    "To wrap a simulator, write model = osejax.BlackBox({name}, ...).",
)
_METHOD = Wanted(
    Method,  # type: ignore[type-abstract]
    "method",
    "Subclass osejax.search.Method.",
    "Give its settings defaults, or write method = {name}(...).",
)


def open_method(name: str) -> Method:
    """The method that a command's argument stands for: one of `METHODS`, or `file.py:name`."""
    if name in METHODS:
        return METHODS[name]()
    if name.endswith(".py") or ":" in name:
        return load_from_file(name, _METHOD)
    raise InputError(
        f"{unknown_name('method', name, METHODS)} Your own method is given as file.py:name."
    )


def load_model_file(target: str) -> Model:
    """The model that `"file.py:name"` names. See `load_from_file`."""
    return load_from_file(target, _MODEL)


def load_from_file(target: str, wanted: Wanted[Loaded]) -> Loaded:
    """Run a Python file and return the value that `"file.py:name"` names.

    The name is that of the value, or of a function or class that makes it without arguments. It
    can be left out if the file holds just one such value or class. The file can import its
    neighbours, its `__main__` block does not run, and what it prints goes to standard error.

    Raises:
        InputError: If the file or the name is missing, the file raises, or the value is not wanted.
    """
    file, colon, name = str(target).rpartition(":")
    if not colon or name.endswith(".py"):
        file, name = str(target), ""
    path = Path(file).expanduser()
    if not path.is_file():
        neighbours = sorted(neighbour.name for neighbour in path.parent.glob("*.py"))
        hint = (
            f" In its folder: {unknown_name('file', path.name, neighbours)}" if neighbours else ""
        )
        raise InputError(f"{file}: no such file.{hint}")
    path = path.resolve()
    with _users_code(file, path):
        module = _import(path)
    name = name or _only_name(module, file, wanted)
    if not hasattr(module, name):
        raise InputError(f"{file}: {unknown_name('name', name, _candidates(module, wanted.kind))}")
    value, verb = getattr(module, name), "is"
    if not isinstance(value, wanted.kind) and callable(value):
        if _needs_arguments(value):
            raise InputError(
                f"{file}: {name!r} needs arguments. Name a {wanted.noun}, or a function without "
                f"arguments that returns one. {wanted.instead.format(name=name)}"
            )
        with _users_code(file, path):
            value, verb = value(), "returns"
    if not isinstance(value, wanted.kind):
        raise InputError(
            f"{file}: {name!r} {verb} {type(value).__name__}, not a {wanted.noun}. {wanted.how}"
        )
    return value


def fault_in_users_file(error: Exception) -> str | None:
    """The place and text of an exception that a loaded file's code has raised since."""
    files = {module.__file__ for module in MODEL_FILES}
    # JAX raises a copy with a shortened traceback, from the original.
    for raised in filter(None, (error, error.__cause__)):
        for frame in reversed(traceback.extract_tb(raised.__traceback__)):
            if frame.filename in files:
                place = f"{Path(frame.filename).name}, line {frame.lineno}"
                return f"{place}: {type(error).__name__}: {error}"
    return None


def _import(path: Path) -> ModuleType:
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    name = _module_name(path)
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except BaseException:
        sys.modules.pop(name, None)
        raise
    MODEL_FILES.add(module)
    return module


def _module_name(path: Path) -> str:
    """The name under which workers can import the file, unless another module has it."""
    taken = sys.modules.get(path.stem)
    is_free = taken is None or getattr(taken, "__file__", None) == str(path)
    if is_free and "." not in path.stem and path.stem not in sys.stdlib_module_names:
        return path.stem
    return f"model_file_{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}"


@contextlib.contextmanager
def _users_code(file: str, path: Path) -> Iterator[None]:
    """Keep prints off standard output, and turn an exception into an error with its line."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        message = str(error)
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines, message = [error.lineno], error.msg
        place = f"{file}, line {lines[-1]}" if lines else file
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{message}") from error


def _candidates(module: ModuleType, kind: type) -> list[str]:
    """The values of this kind, and the file's own functions and subclasses of it."""

    def may_make_one(value: Any) -> bool:
        makes = inspect.isfunction(value) or (inspect.isclass(value) and issubclass(value, kind))
        return makes and value.__module__ == module.__name__

    return [name for name, v in vars(module).items() if isinstance(v, kind) or may_make_one(v)]


def _only_name(module: ModuleType, file: str, wanted: Wanted[Any]) -> str:
    candidates = _candidates(module, wanted.kind)
    found = {name: getattr(module, name) for name in candidates}
    values = [value for value in found.values() if isinstance(value, wanted.kind)]

    def is_unused_class(value: Any) -> bool:
        return inspect.isclass(value) and not any(isinstance(made, value) for made in values)

    names = [n for n, v in found.items() if isinstance(v, wanted.kind) or is_unused_class(v)]
    if len(names) != 1:
        choices = ", ".join(names or candidates) or "none"
        raise InputError(f"name the {wanted.noun}, as in {file}:NAME. Candidates: {choices}.")
    return names[0]


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    except ValueError:  # a built-in without a signature
        return False
    return False
