"""Models from users' own Python files."""

import contextlib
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
from typing import Any

from osejax.errors import InputError, unknown_name
from osejax.systems.hosts.packing import MODEL_FILES
from osejax.systems.model import Model


def load_model_file(target: str) -> Model:
    """Run a Python file and return the model that `"file.py:name"` names.

    The name is a model, or a function without arguments that returns one. It can be left out if
    the file holds one model. The file can import its neighbours, its `__main__` block does not
    run, and what it prints goes to standard error.

    Raises:
        InputError: If the file or the name is missing, the file raises, or it gives no model.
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
    name = name or _only_model(module, file)
    if not hasattr(module, name):
        raise InputError(f"{file}: {unknown_name('name', name, _candidates(module))}")
    value, verb = getattr(module, name), "is"
    if not isinstance(value, Model) and callable(value):
        if _needs_arguments(value):
            raise InputError(
                f"{file}: {name!r} needs arguments. Name a model, or a function without arguments "
                "that returns one. To wrap a simulator, write "
                f"model = osejax.BlackBox({name}, ...)."
            )
        with _users_code(file, path):
            value, verb = value(), "returns"
    if not isinstance(value, Model):
        raise InputError(
            f"{file}: {name!r} {verb} {type(value).__name__}, not a model. Build one with "
            "osejax.System, osejax.BlackBox or osejax.load_fmu."
        )
    return value


def fault_in_model_file(error: Exception) -> str | None:
    """The place and text of an exception that a loaded model file's code has raised since."""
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


def _candidates(module: ModuleType) -> list[str]:
    return [
        name
        for name, value in vars(module).items()
        if isinstance(value, Model)
        or (inspect.isfunction(value) and value.__module__ == module.__name__)
    ]


def _only_model(module: ModuleType, file: str) -> str:
    models = [name for name, value in vars(module).items() if isinstance(value, Model)]
    if len(models) != 1:
        choices = ", ".join(models or _candidates(module)) or "none"
        raise InputError(f"name the model, as in {file}:NAME. Candidates: {choices}.")
    return models[0]


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    except ValueError:  # a built-in without a signature
        return False
    return False
