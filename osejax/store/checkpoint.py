"""A search's state as an archive, and back. Unlike the results, this may change with a release.

The simulations in the jobs' libraries are not written twice: they are taken from the runs' files.
"""

import dataclasses
import functools
import json
from typing import Any

import jax
import numpy as np

from osejax.devices import fetch
from osejax.errors import InputError
from osejax.search.black_box import Mishap
from osejax.search.driver import Search
from osejax.search.findings import Finding
from osejax.search.method import Method, Problem
from osejax.search.setup import revise
from osejax.search.step import Job
from osejax.search.warm_start import relearn
from osejax.signals.trace import Status
from osejax.store import arrays
from osejax.store.arrays import Arrays
from osejax.store.folder import Folder
from osejax.store.format import MALFORMED, library_file

CHECKPOINT = "checkpoint.npz"
_STATE = "jobs.state"
_METHODS_OWN = (_STATE, "jobs.asks", "jobs.batch", "jobs.waiting", "jobs.fresh", "jobs.exhausted")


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
        "rejected": list(search.referee.rejected.items()),
    }
    return {
        **packed,
        **{f"traces.{name}": value for name, value in traces.items()},
        "findings": np.array([found.point for found in findings.values()]),
        "mishaps": np.array([mishap.point for mishap in mishaps]),
        "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
    }


def simulations_spent(folder: Folder) -> int:
    """The most that any of the stored jobs has simulated."""
    packed = arrays.read_archive(folder.locate(CHECKPOINT))
    return int(np.max(packed.get("jobs.simulations", 0)))


def restore_search(search: Search, folder: Folder) -> bool:
    """Put a search that has not begun into the stored state, on however many devices it has.

    Returns whether the method's state could be restored. If not, the method starts anew from the
    stored library, and the counts and the counterexamples stand.
    """
    packed = arrays.read_archive(folder.locate(CHECKPOINT))
    try:
        jobs, has_state = _jobs_from(packed, search, folder)
        notes = json.loads(packed["notes"].tobytes())
        findings, mishaps = _notes_from(notes, packed)
    except InputError:
        raise
    except MALFORMED:
        raise InputError(
            f"the search in {folder.path} was saved by another release of osejax, and this one "
            "cannot continue it. Nothing was changed. Its results still open, and a run in "
            f"another folder can build on them with --start {folder.path}."
        ) from None
    if not has_state:
        for job in range(search.count):
            revise(search.work, jobs, job, functools.partial(_relearnt, like=search.jobs.state))
    search.jobs = jax.tree.map(_like, search.put(jobs), search.jobs)
    search.findings, search.mishaps = findings, mishaps
    search.referee.rejected.update(dict(notes.get("rejected", ())))
    return has_state


def _jobs_from(packed: Arrays, search: Search, folder: Folder) -> tuple[Job, bool]:
    jobs, room = _on_host(search.jobs), search.jobs.library.capacity
    # The rows after these only fill the last device.
    leaves = {name: leaf[: search.count] for name, leaf in _named(jobs).items()}

    def fits(name: str) -> bool:
        """The statuses grow in number with a release, and a library's room with the budget."""
        new, old = leaves.get(name), packed.get(name)
        if new is None or old is None or (new.ndim, new.dtype) != (old.ndim, old.dtype):
            return False
        sizes = zip(new.shape, old.shape, strict=True)
        return name == "jobs.endings" or all(size in (other, room) for size, other in sizes)

    has_state = all(fits(name) for name in leaves | packed if name.startswith(_STATE))
    for name, leaf in leaves.items():
        if has_state or not name.startswith(_METHODS_OWN):
            if not fits(name):
                raise ValueError("other shapes")
            common = tuple(map(slice, map(min, leaf.shape, packed[name].shape)))
            leaf[common] = packed[name][common]
    if not has_state:
        # The last batch goes with the state, so what the library lacks of it is simulated again.
        leaves["jobs.simulations"] -= packed["jobs.fresh"].sum(1, dtype=np.int32)
        # A key that no earlier round has used, or the method would propose the same inputs again.
        leaves["jobs.key"][:, 0] ^= packed["jobs.asks"].astype(np.uint32) << 16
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
    return dataclasses.replace(jobs, library=libraries), has_state


def _relearnt(problem: Problem, method: Method, job: Job, like: Any) -> Job:
    job = dataclasses.replace(job, state=jax.tree.map(_like, job.state, like))
    return _without_keys(relearn(problem, method, job))


def _notes_from(notes: Any, packed: Arrays) -> tuple[dict[tuple[int, int], Finding], list[Mishap]]:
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
    return fetch(_without_keys(small))


def _without_keys(jobs: Job) -> Job:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, jobs)


def _named(jobs: Job) -> dict[str, np.ndarray]:
    return {f"jobs{jax.tree_util.keystr(at)}": leaf for at, leaf in jax.tree.leaves_with_path(jobs)}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _like(new: Any, old: Any) -> Any:
    return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old)) if _is_key(old) else new
