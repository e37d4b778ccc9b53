"""Keeping one search in a folder while it runs."""

import contextlib
import dataclasses
import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Self

import jax

from osejax.devices import agree
from osejax.errors import InputError, Notice
from osejax.results.result import Result
from osejax.results.store.arrays import as_archive
from osejax.results.store.checkpoint import CHECKPOINT, pack_search, restore_search
from osejax.results.store.folder import Folder, locked
from osejax.results.store.job import describe_job, difference
from osejax.results.store.results import read_result, result_files
from osejax.search.library import Library
from osejax.search.loop import Search
from osejax.systems.model import HostModel

WORK_PER_SAVE = 10  # the search runs for this many times as long as the last save took
LEAST_PAUSE = 2.0  # seconds between saves of a JAX model, whose simulations are cheap to repeat
_PACKAGES = ("osejax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy")


class Store:
    """The folder of one search. Making one reads and checks the folder, and changes nothing.

    With several hosts, all make the same calls, and the first alone writes.

    Attributes:
        seconds: The time that the stored search has taken so far.
    """

    def __init__(
        self, path: Path, search: Search, start: Sequence[Library] | None, budget: int
    ) -> None:
        self._folder, self._search, self._budget = Folder(path), search, budget
        self._job = describe_job(search, start)
        self._least_pause = 0.0 if isinstance(search.model, HostModel) else LEAST_PAUSE
        self._due: float | None = None
        stored = self._folder.manifest
        self.seconds = stored["seconds"] if stored else 0.0
        if stored and (why := difference(stored["job"], self._job)):
            raise InputError(
                f"{path} holds another job: {why}. Nothing was changed. Name another folder, or "
                "repeat the stored job, whose settings are in run.json."
            )
        for name in filter(self._folder.has, self._folder.files):
            self._folder.locate(name)
        if (known := int(stored is not None)) != agree(known):
            raise InputError(f"the hosts do not see the same {path}. Use a folder that all share.")

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, path: Path, search: Search, start: Sequence[Library] | None, budget: int
    ) -> Iterator[Self]:
        """Hold a folder for a search that has not begun."""
        with locked(path) if jax.process_index() == 0 else contextlib.nullcontext():
            store = cls(path, search, start, budget)
            try:
                yield store
            except KeyboardInterrupt as interrupt:
                if store._folder.manifest:
                    interrupt.add_note(f"The same command resumes from the last save in {path}.")
                raise

    def finished_result(self, simplified: bool) -> Result | None:
        """The stored result, if there is nothing left to do."""
        stored, folder = self._folder.manifest or {}, self._folder
        state = stored.get("finished"), stored.get("budget"), stored.get("simplified")
        if state != (True, self._budget, simplified) or not folder.is_settled():
            return None
        _notify(f"{folder.path} holds this job, finished. A larger budget would continue it.")
        return read_result(folder)

    def resume(self) -> None:
        """Put the search where the stored one stopped, if there is one."""
        stored, path = self._folder.manifest, self._folder.path
        if stored is None:
            return
        restore_search(self._search, self._folder)
        simulations = self._search.tallies().simulations
        if simulations.max() > self._budget:
            raise InputError(
                f"the search in {path} has spent {simulations.max():,} simulations of a budget of "
                f"{stored['budget']:,}, which is more than {self._budget:,}. Nothing was changed. "
                "Give a larger budget, or name another folder."
            )
        _notify(f"Resuming the search in {path} after {simulations.sum():,} simulations.")
        if stored["versions"] != _versions():
            _notify(
                f"{path} was saved with other package versions, so the result may differ from "
                "that of an unbroken run."
            )

    def save_if_due(self, collect: Callable[[], Result]) -> None:
        """Save the unfinished search, as often as keeps saving a small share of the time."""
        if self._due is None:  # the first chunk's time went on compiling
            self._due = time.monotonic() + self._least_pause
        # A black box that has only failed may yet be mended, which would make it another job.
        is_unproven = bool(self._search.mishaps) and not self._search.findings
        if not agree(int(time.monotonic() >= self._due and not is_unproven)):
            return
        began = time.monotonic()
        result = collect()
        notice = (
            f"This search is unfinished: it was saved after {result.simulations:,} simulations. "
            "The command that began it resumes it."
        )
        self.save(dataclasses.replace(result, notices=(*result.notices, notice)), finished=False)
        took = time.monotonic() - began
        self._due = time.monotonic() + max(self._least_pause, WORK_PER_SAVE * took)

    def save(self, result: Result, *, finished: bool = True, simplified: bool = False) -> None:
        """Save the search and its result so far."""
        packed = pack_search(self._search)
        if jax.process_index() != 0:
            return
        description = {
            "finished": finished,
            "simplified": simplified,
            "budget": self._budget,
            "seconds": result.seconds,
            "versions": _versions(),
            "job": self._job,
        }
        files = [
            *result_files(result, self._search.model),
            (CHECKPOINT, as_archive(lambda: packed)),
        ]
        try:
            self._folder.commit(description, files)
        except OSError as error:
            raise InputError(
                f"the run cannot be saved in {self._folder.path}: {error.strerror or error}. "
                "What was saved before is intact. Mend this, and the same command resumes."
            ) from None


def _notify(text: str) -> None:
    warnings.warn(text, Notice, stacklevel=5)


@functools.cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{p: metadata.version(p) for p in _PACKAGES}}
