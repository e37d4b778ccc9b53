"""Traced programs kept between commands, so that the next one need not trace them again.

JAX's cache finds compiled code by a program's text, and writing that text takes a third of a short
command's time. Here the text is found by all that it is made from: the arguments, JAX's settings
and the files of every loaded module. What a model reads from elsewhere is in its `Version`, which
is an argument. Nothing tells what a user's own method reads, or what a script has patched, so only
commands with a built-in method use this.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

State = TypeVar("State")
_SIZE = hashlib.sha256().digest_size


class _Shelf(NamedTuple):
    folder: Path
    sources: list[tuple[str, int, int]]  # each loaded file, when it last changed, and its size


_shelf: contextvars.ContextVar[_Shelf | None] = contextvars.ContextVar("shelf", default=None)


@contextlib.contextmanager
def programs_kept() -> Iterator[None]:
    """Keep programs meanwhile in the folder of JAX's cache, if any. Load the model first."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    token = _shelf.set(_Shelf(Path(folder), sorted(_sources())) if folder else None)
    try:
        yield
    finally:
        _shelf.reset(token)


def kept(step: Callable[[PyTree, State], State]) -> Callable[[PyTree, State], State]:
    """`step` for use under `jit`. Within `programs_kept`, an earlier command may have traced it.

    The state must be all arrays, and keep its structure.
    """

    @functools.wraps(step)
    def call(given: PyTree, state: State) -> State:
        if (shelf := _shelf.get()) is None or jax.default_backend() != "cpu":
            return step(given, state)
        traced, static = eqx.partition((given, state), eqx.is_array)
        arrays, structure = jax.tree.flatten(traced)
        types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in arrays]

        @jax.jit
        def flat(*arrays: Array) -> list[Array]:
            arguments = eqx.combine(jax.tree.unflatten(structure, arrays), static)
            return jax.tree.leaves(step(*arguments))

        try:
            settings = repr(jax.config.values), os.environ.get("XLA_FLAGS")
            name = _digest((step, static, types, settings, shelf.sources))
            path = shelf.folder / f"{step.__name__}-{name}-cache"
            program = _read(path) or _write(path, jax.export.export(flat)(*types).serialize())
        except Exception:  # it cannot be described or exported, as when the model calls Python
            return step(given, state)
        results = jax.export.deserialize(bytearray(program)).call(*arrays)
        return jax.tree.unflatten(jax.tree.structure(state), results)

    return call


def _sources() -> Iterator[tuple[str, int, int]]:
    for module in list(sys.modules.values()):
        with contextlib.suppress(KeyError, OSError, TypeError):
            status = os.stat(file := vars(module)["__file__"])
            yield str(file), status.st_ctime_ns, status.st_size


class _Describer(pickle.Pickler):
    """Writes all of an object's data, and of its code just the place."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            code, closure = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
            return code.co_filename, code.co_firstlineno, code.co_code, value.__defaults__, closure
        if isinstance(value, type):
            return value.__module__, value.__qualname__
        return repr(value) if isinstance(value, jax.Device) else None


def _digest(value: Any) -> str:
    _Describer(text := io.BytesIO()).dump(value)
    return hashlib.sha256(text.getvalue()).hexdigest()


def _read(path: Path) -> bytes | None:
    """The program in a file, unless that is missing, damaged or still being written."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(program := content[_SIZE:]).digest() == content[:_SIZE]:
            _mark_used(path)
            return program
    return None


def _write(path: Path, program: bytearray) -> bytearray:
    with contextlib.suppress(OSError):
        _mark_used(path)
        path.write_bytes(hashlib.sha256(program).digest() + program)
    return program


def _mark_used(path: Path) -> None:
    """Note the time as JAX's cache does, which then evicts this file along with its own."""
    used = path.with_name(path.name.removesuffix("cache") + "atime")
    used.write_bytes(time.time_ns().to_bytes(8, "little"))
