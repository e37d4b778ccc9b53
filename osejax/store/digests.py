"""Digests of settings and of code. They hold for one set of package versions."""

import dataclasses
import dis
import hashlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx

from osejax.systems.reach import Reach, codes, names_in
from osejax.systems.tracing import as_bytes

_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


def digest_of_values(value: Any) -> str:
    """A digest of the numbers, arrays and texts in nested containers and dataclasses."""
    digest = hashlib.sha256()
    for part in _values(value):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def digest_of_code(root: Any) -> str:
    """A digest of the user's code that `root` may run, and of the constant numbers that it names.

    It leaves out comments, docstrings, line numbers, and counters that the code itself assigns.
    """
    reach = Reach(root)
    code, assigned = [], set()
    for function in reach.functions:
        for inner in codes(function.__code__):
            code += [(step.opname, step.argval) for step in dis.get_instructions(inner)]
        if function.__name__ not in ("__init__", "__post_init__"):
            assigned.update(names_in(function.__code__, *_ASSIGNMENTS))
    numbers = [
        (name.rpartition(".")[2], value)
        for _, name, value in reach.variables
        if isinstance(value, int | float) and name.rpartition(".")[2] not in assigned
    ]
    return digest_of_values((code, numbers))


def _values(value: Any) -> Iterator[bytes]:
    if eqx.is_array(value):
        yield b"" if getattr(value.dtype, "hasobject", False) else as_bytes(value)
    elif isinstance(value, str):
        # A temporary folder has a new name in each process.
        yield b"" if os.path.isabs(value) else ascii(value).encode()
    elif isinstance(value, int | float | complex | bytes | None):
        yield ascii(value).encode()
    elif isinstance(value, frozenset | set):
        yield from sorted(digest_of_values(member).encode() for member in value)
    elif isinstance(value, Mapping | list | tuple):
        yield b"%d" % len(value)
        for member in value.items() if isinstance(value, Mapping) else value:
            yield from _values(member)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__qualname__.encode()
        for field in dataclasses.fields(value):
            yield from _values(getattr(value, field.name, None))
