"""Units of work that are measured, saved when they finish, and never done twice."""

import contextlib
import dataclasses
import functools
import gc
import hashlib
import json
import os
import platform
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

import osejax
import osejax.models

_RESTING_BYTES = 1.2e9  # above this, compiled programs are dropped to make room for libraries
_VECTORS = {"avx512f": "512-bit", "avx2": "256-bit", "sse2": "128-bit", "asimd": "128-bit"}


class Unit(NamedTuple):
    """A finished unit: its JSON value, its wall-clock time, and the process's peak memory."""

    value: Any
    seconds: float
    peak_mb: int
    machine: str


def run_unit(folder: Path, title: str, settings: Any, compute: Callable[[], Any]) -> Unit:
    """Compute a JSON value, unless `folder` holds one with the same title, settings and code."""
    described = json.dumps([title, describe(settings), _code_digest()], sort_keys=True)
    digest = hashlib.sha256(described.encode()).hexdigest()[:12]
    path = folder / f"{re.sub(r'[^A-Za-z0-9]+', '-', title)[:100]}-{digest}.json"
    with contextlib.suppress(FileNotFoundError, TypeError, ValueError):  # a damaged one is redone
        unit = Unit(**json.loads(path.read_text(encoding="utf-8")))
        tell(f"  {title}: done earlier")
        return unit
    gc.collect()
    if _resident() > _RESTING_BYTES:
        jax.clear_caches()
        gc.collect()
    started = time.perf_counter()
    with _memory_samples() as samples:
        value = compute()
    unit = Unit(
        value, round(time.perf_counter() - started, 1), round(max(samples) / 1e6), machine()
    )
    text = json.dumps(unit._asdict())
    write_file(path, text)
    tell(f"  {title}: {unit.seconds:,.0f} s, {unit.peak_mb:,} MB")
    return Unit(**json.loads(text))


def describe(value: Any) -> Any:
    """Settings as JSON that is the same in every process. A function counts by its name."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, Mapping):
        return [[str(name), describe(entry)] for name, entry in value.items()]
    if isinstance(value, list | tuple | range):
        return [describe(entry) for entry in value]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__qualname__, describe(fields)]
    return getattr(value, "__qualname__", type(value).__qualname__)


def write_file(path: Path, content: str | bytes) -> None:
    """Replace a file at once, so that a kill leaves the old content or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def tell(message: str) -> None:
    """Show progress on standard error."""
    print(message, file=sys.stderr, flush=True)


def machine() -> str:
    """The devices that JAX computes on, and its version."""
    kind = jax.devices()[0].device_kind
    if kind == "cpu":
        info = path.read_text() if (path := Path("/proc/cpuinfo")).exists() else ""
        found = re.search(r"model name\s*: (.+)", info)
        units = next((name for flag, name in _VECTORS.items() if f" {flag} " in info), "unknown")
        cores = "core" if jax.device_count() == 1 else "cores"
        kind = f"{cores} of {found[1] if found else platform.machine()} with {units} vectors"
    return f"{jax.device_count()} {kind}, jax {jax.__version__}"


@functools.cache
def _code_digest() -> str:
    """A digest of the library's and the models' source."""
    folders = (Path(package.__path__[0]) for package in (osejax, osejax.models))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _resident() -> int:
    return psutil.Process().memory_info().rss


@contextlib.contextmanager
def _memory_samples() -> Iterator[list[int]]:
    # The kernel's own high-water mark covers the whole process, and cannot be reset everywhere.
    samples, done = [_resident()], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            samples.append(_resident())

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()
