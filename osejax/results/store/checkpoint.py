"""A search's state as an archive, and back. Unlike the results, this may change with a release.

The simulations in the jobs' libraries are not written twice: they are taken from the runs' files.
"""

import dataclasses
import json
from typing import Any

import jax
import numpy as np

from osejax.devices import fetch
from osejax.errors import InputError
from osejax.results.store import arrays
from osejax.results.store.arrays import Arrays
from osejax.results.store.folder import Folder
from osejax.results.store.results import MALFORMED, library_file
from osejax.search.black_box import Mishap
from osejax.search.findings import Finding
from osejax.search.job import Job
from osejax.search.loop import Search
from osejax.signals.trace import Status

CHECKPOINT = "checkpoint.npz"


def pack_search(search: Search) -> Arrays:
    """All that the results lack for going on. Every host must call this."""
    packed = {name: leaf[: search.count] for name, leaf in _named(_on_host(search.jobs)).items()}
    findings, mishaps = search.findings, search.mishaps
    traces = arrays.pack_traces([found.trace for found in findings.values()])
    notes = {
        "findings": [
            [*at, found.robustness, bool(found.violated), found.searched, found.simulation]
            for at, found in findings.items()
        ],
        "mishaps": [[mishap.job, mishap.status, mishap.reason] for mishap in mishaps],
    }
    return {
        **packed,
        **{f"traces.{name}": value for name, value in traces.items()},
        "findings": np.array([found.point for found in findings.values()]),
        "mishaps": np.array([mishap.point for mishap in mishaps]),
        "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
    }


def restore_search(search: Search, folder: Folder) -> None:
    """Put a search that has not begun into the stored state, on however many devices it has."""
    packed = arrays.read_archive(folder.locate(CHECKPOINT))
    try:
        jobs = _jobs_from(packed, search, folder)
        findings, mishaps = _notes_from(packed)
    except InputError:
        raise
    except MALFORMED:
        raise InputError(
            f"the search in {folder.path} was saved by another release of osejax, and this one "
            "cannot continue it. Nothing was changed. Its results still open, and a run in "
            f"another folder can build on them with --start {folder.path}."
        ) from None
    search.jobs = jax.tree.map(_like, search.put(jobs), search.jobs)
    search.findings, search.mishaps = findings, mishaps


def _jobs_from(packed: Arrays, search: Search, folder: Folder) -> Job:
    jobs = _on_host(search.jobs)
    leaves = _named(jobs)
    if leaves.keys() != {name for name in packed if name.startswith("jobs")}:
        raise ValueError("other arrays")
    for name, leaf in leaves.items():
        own = leaf[: search.count]  # the rows after these only fill the last device
        if (own.shape, own.dtype) != (packed[name].shape, packed[name].dtype):
            raise ValueError("other shapes")
        own[...] = packed[name]
    large = {name: getattr(search.jobs.library, name) for name in ("points", "status", "values")}
    libraries = dataclasses.replace(jobs.library, **fetch(large))
    by_run = np.arange(search.count).reshape(len(search.seeds), -1)
    for seed, members in zip(search.seeds, by_run, strict=True):
        stored, first = arrays.read_archive(folder.locate(library_file(seed))), 0
        for job in members:
            library = jax.tree.map(lambda leaf, job=job: leaf[job], libraries)
            arrays.fill(library, stored, first)
            first += len(library)
        if first != len(stored["status"]):
            raise ValueError("another library")
    return dataclasses.replace(jobs, library=libraries)


def _notes_from(packed: Arrays) -> tuple[dict[tuple[int, int], Finding], list[Mishap]]:
    notes = json.loads(packed["notes"].tobytes())
    traces = arrays.unpack_traces(
        {name[len("traces.") :]: packed[name] for name in packed if name.startswith("traces.")}
    )
    findings = {
        (job, aim): Finding(point, trace, *standing)
        for (job, aim, *standing), point, trace in zip(
            notes["findings"], packed["findings"], traces, strict=True
        )
    }
    mishaps = [
        Mishap(job, point, Status(status), reason)
        for (job, status, reason), point in zip(notes["mishaps"], packed["mishaps"], strict=True)
    ]
    return findings, mishaps


def _on_host(jobs: Job) -> Job:
    small = dataclasses.replace(jobs, library=arrays.without_slots(jobs.library))
    return fetch(jax.tree.map(lambda a: jax.random.key_data(a) if _is_key(a) else a, small))


def _named(jobs: Job) -> dict[str, np.ndarray]:
    return {f"jobs{jax.tree_util.keystr(at)}": leaf for at, leaf in jax.tree.leaves_with_path(jobs)}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _like(new: Any, old: Any) -> Any:
    return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old)) if _is_key(old) else new
