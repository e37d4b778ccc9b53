"""A search's state as an archive, and back. Unlike the results, this may change with a release.

The simulations in the jobs' libraries are not written twice: they are taken from the runs' files.
"""

import dataclasses
import json
from collections import Counter
from typing import Any

import jax
import numpy as np

from osejax.devices import fetch
from osejax.errors import InputError
from osejax.search.driver import Search
from osejax.search.findings import FailedSimulation, Finding, Record
from osejax.search.step import Job
from osejax.signals.trace import Status
from osejax.store import arrays
from osejax.store.arrays import Arrays
from osejax.store.folder import Folder
from osejax.store.format import MALFORMED, library_file
from osejax.trees import row_of, without_keys

CHECKPOINT = "checkpoint.npz"
_STATE = "jobs.state"
_METHODS_OWN = (_STATE, "jobs.asks", "jobs.batch", "jobs.waiting", "jobs.fresh", "jobs.exhausted")
_RENAMED = ("jobs.state.yardstick", "jobs.state.normalisation")  # since 0.1


def pack_search(search: Search) -> Arrays:
    """All that the results lack for going on. Every host must call this."""
    record, jobs = search.record, fetch(without_keys(_small(search.jobs)))
    traces = arrays.pack_traces([found.trace for found in record.findings.values()])
    notes = {
        "findings": [
            [*aim, found.robustness, bool(found.violated), found.searched, found.simulation]
            for aim, found in record.findings.items()
        ],
        "mishaps": [[failure.job, failure.status, failure.reason] for failure in record.failures],
        "rejected": list(record.rejected.items()),
    }
    return {
        **_named(jobs, search.task.jobs),
        **{f"traces.{name}": value for name, value in traces.items()},
        "findings": np.array([found.point for found in record.findings.values()]),
        "mishaps": np.array([failure.point for failure in record.failures]),
        "drops": record.drops,
        "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
    }


def simulations_spent(folder: Folder) -> int:
    """The most that any of the stored jobs has simulated."""
    packed = arrays.read_archive(folder.locate(CHECKPOINT))
    return int(np.max(packed.get("jobs.simulations", 0)))


def unpack_search(search: Search, folder: Folder) -> tuple[Job, Record, bool]:
    """The arguments of `Search.resume`, for a search that has not begun, on any devices."""
    stored = arrays.read_archive(folder.locate(CHECKPOINT))
    packed = {name.replace(*_RENAMED): value for name, value in stored.items()}
    try:
        jobs, has_state = _jobs_from(packed, search, folder)
        return jobs, _record_from(packed), has_state
    except InputError:
        raise
    except MALFORMED:
        raise InputError(
            f"the search in {folder.path} was saved by another release of osejax, and this one "
            "cannot continue it. Nothing was changed. Its results still open, and a run in "
            f"another folder can build on them with --start {folder.path}."
        ) from None


def _jobs_from(packed: Arrays, search: Search, folder: Folder) -> tuple[Job, bool]:
    jobs, count = fetch(without_keys(search.jobs)), search.task.jobs
    leaves, room = _named(_small(jobs), count), jobs.library.capacity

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
    by_run = np.arange(count).reshape(len(search.seeds), -1)
    for seed, members in zip(search.seeds, by_run, strict=True):
        stored, first = arrays.read_archive(folder.locate(library_file(seed))), 0
        for library in (row_of(jobs.library, job) for job in members.tolist()):
            arrays.fill(library, stored, first)
            first += len(library)
        if first != len(stored["status"]):
            raise ValueError("another library")
    return jobs, has_state


def _record_from(packed: Arrays) -> Record:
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
    failures = [
        FailedSimulation(job, point, Status(status), reason)
        for (job, status, reason), point in zip(notes["mishaps"], packed["mishaps"], strict=True)
    ]
    # 0.1 kept no history, but for its last step.
    number, least = packed["jobs.best_simulation"], packed["jobs.best_robustness"]
    known = least < np.inf
    last = np.column_stack([np.argwhere(known), number[known], least[known]])
    rejected = Counter[int](dict(notes.get("rejected", ())))
    return Record(findings, failures, rejected, packed.get("drops", last))


def _small(jobs: Job) -> Job:
    absent: Any = None
    slots = dict.fromkeys(("points", "status", "values", "shortfall"), absent)
    library = dataclasses.replace(jobs.library, **slots)
    return dataclasses.replace(jobs, library=library, recent=absent)


def _named(jobs: Job, count: int) -> dict[str, np.ndarray]:
    """Each array by its path, without the rows that only fill the last device."""
    leaves = jax.tree.leaves_with_path(jobs)
    return {f"jobs{jax.tree_util.keystr(path)}": leaf[:count] for path, leaf in leaves}
