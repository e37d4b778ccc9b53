"""Libraries and traces as NumPy archives, which never hold pickles."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from osejax.search.library import EMPTY, Library
from osejax.signals.space import InputSpace
from osejax.signals.trace import Stamps, Trace
from osejax.store.folder import Writer

Arrays = dict[str, Any]


def as_archive(arrays: Callable[[], Arrays]) -> Writer:
    """What writes an archive. The arrays are made only then, so that one set exists at a time."""
    return lambda stream: np.savez(stream, allow_pickle=False, **arrays())


def read_archive(path: Path) -> Arrays:
    """All arrays of an archive."""
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def pack_library(library: Library) -> Arrays:
    """A library's filled slots, oldest first."""
    count, slots = len(library), library.slots
    oldest = int(slots[0]) if count else 0
    values = np.asarray(library.values)[..., :count]
    points = np.asarray(library.points)[slots]
    inputs, parameters = library.space.decode(points)
    columns = [value.reshape(count, math.prod(value.shape[1:])) for value in parameters.values()]
    return {
        "time": library.stamps.array,
        "outputs": np.array(library.outputs, str),
        "integer": np.array([name in library.integer for name in library.outputs], bool),
        "values": np.roll(values, -oldest, -1) if oldest else np.ascontiguousarray(values),
        "status": np.asarray(library.status)[slots],
        "inputs": inputs,
        "parameters": np.concatenate([np.zeros((count, 0)), *columns], 1),
        "points": points,
        "lower": library.lower,
        "upper": library.upper,
        "added": library.added,
        "capacity": library.capacity,
        **(
            {} if library.shortfall is None else {"shortfall": np.asarray(library.shortfall)[slots]}
        ),
    }


def unpack_library(arrays: Arrays, space: InputSpace) -> Library:
    """Undo `pack_library`."""
    outputs, capacity = tuple(arrays["outputs"].tolist()), int(arrays["capacity"])
    points, values = arrays["points"], arrays["values"]
    library = Library(
        space=space,
        stamps=Stamps(arrays["time"]),
        outputs=outputs,
        integer=_marked(outputs, arrays["integer"]),
        points=np.zeros((capacity, space.size), points.dtype),  # type: ignore[arg-type]
        status=np.full(capacity, EMPTY, np.int32),  # type: ignore[arg-type]
        values=np.zeros((*values.shape[:2], capacity), values.dtype),  # type: ignore[arg-type]
        lower=arrays["lower"],
        upper=arrays["upper"],
        added=arrays["added"],
        shortfall=np.full(capacity, np.inf, points.dtype) if "shortfall" in arrays else None,  # type: ignore[arg-type]
    )
    fill(library, arrays, 0)
    return library


def fill(library: Any, arrays: Arrays, first: int) -> None:
    """Copy packed simulations, from the `first` on, into the slots of a library on the host."""
    count = len(library)
    oldest = (int(library.added) - count) % library.capacity
    # The oldest run to the end of the buffer, and the rest wrap round to its start.
    for slots, start in ((slice(oldest, count), first), (slice(0, oldest), first + count - oldest)):
        packed = slice(start, start + slots.stop - slots.start)
        library.points[slots] = arrays["points"][packed]
        library.status[slots] = arrays["status"][packed]
        library.values[..., slots] = arrays["values"][..., packed]
        if library.shortfall is not None:
            library.shortfall[slots] = arrays["shortfall"][packed]


def pack_traces(traces: Sequence[Trace]) -> Arrays:
    """Traces of one model."""
    if not traces:
        return {"values": np.zeros((0, 0, 0))}
    first = traces[0]
    return {
        "time": first.time,
        "outputs": np.array(first.names, str),
        "integer": np.array([name in first.integer for name in first.names], bool),
        "values": np.array([trace.values for trace in traces]),
        "status": np.array([trace.status for trace in traces], np.int32),
    }


def unpack_traces(arrays: Arrays) -> list[Trace]:
    """Undo `pack_traces`."""
    values: Float[np.ndarray, "traces outputs time"] = arrays["values"]
    if not len(values):
        return []
    stamps, outputs = Stamps(arrays["time"]), tuple(arrays["outputs"].tolist())
    integer = _marked(outputs, arrays["integer"])
    statuses = arrays.get("status", np.zeros(len(values), np.int32))
    return [
        Trace(stamps, dict(zip(outputs, row, strict=True)), integer=integer, status=status)
        for row, status in zip(values, statuses, strict=True)
    ]


def _marked(names: Sequence[str], marks: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, mark in zip(names, marks, strict=True) if mark)
