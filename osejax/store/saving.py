"""Keeping one search in a folder while it runs."""

import contextlib
import dataclasses
import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import jax

from osejax.devices import agree, failing_together
from osejax.errors import InputError, Notice
from osejax.results.result import Result
from osejax.results.review import Review
from osejax.search.black_box import only_fails
from osejax.search.driver import Search
from osejax.store import changes
from osejax.store.arrays import Arrays, as_archive
from osejax.store.checkpoint import (
    CHECKPOINT,
    pack_search,
    simulations_spent,
    unpack_search,
)
from osejax.store.folder import Folder, locked
from osejax.store.format import read_result, result_files
from osejax.store.identity import describe_job, difference

WORK_PER_SAVE = 10  # the search runs for this many times as long as the last save took
LEAST_PAUSE = 2.0  # seconds between saves of a JAX model, whose simulations are cheap to repeat
_PACKAGES = ("osejax", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy")


class Store:
    """The folder of one search. Making one reads and checks the folder, and changes nothing.

    With several hosts, all make the same calls, and the first alone writes.

    Attributes:
        seconds: The time that the stored search has taken so far.
    """

    def __init__(self, path: Path, search: Search) -> None:
        self._folder, self._search, self._budget = Folder(path), search, search.task.budget
        self._job = describe_job(search)
        self._is_black_box = search.backend.replayer.only_repeats
        self._least_pause = 0.0 if self._is_black_box else LEAST_PAUSE
        self._due: float | None = None
        stored = self._folder.manifest
        self.seconds = stored["seconds"] if stored else 0.0
        self._same_versions = bool(stored and stored["versions"] == _versions())
        if stored and (why := difference(stored["job"], self._job, self._same_versions)):
            raise self._another_job(why)
        for name in filter(self._folder.has, self._folder.files):
            self._folder.locate(name)

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, search: Search) -> Iterator[Self]:
        """Hold a folder for a search that has not begun."""
        with contextlib.ExitStack() as stack:
            with failing_together():
                if jax.process_index() == 0:
                    stack.enter_context(locked(path))
                store = cls(path, search)
            with failing_together():
                if (known := int(store._folder.manifest is not None)) != agree(known):
                    raise InputError(f"the hosts do not see the same {path}. Use a shared folder.")
            try:
                yield store
            except KeyboardInterrupt as interrupt:
                if store._folder.manifest:
                    interrupt.add_note(f"The same command resumes from the last save in {path}.")
                raise

    def resume(self, review: Review) -> Result | None:
        """Put the search where the stored one stopped, or return its result if nothing is left."""
        stored, search, folder = self._folder.manifest, self._search, self._folder
        if stored is None:
            return None
        reviewed = Review(
            stored["simplified"], stored.get("repeats", 0), stored.get("nudged", False)
        )
        is_done = (stored["finished"], stored["budget"], reviewed) == (True, self._budget, review)
        is_done &= folder.is_settled()
        # Only the digest of a JAX model sees all that the model reads.
        is_certain = self._same_versions and "digests" in stored["job"]
        is_certain &= not self._is_black_box
        has_state, notices = True, list[str]()
        if not (is_done and is_certain):
            self._check_budget(stored["budget"])
            jobs, record, has_state = unpack_search(search, folder)
            search.resume(jobs, record, has_state)
        if not is_certain:
            notices, stands = self._look_for_changes()
            is_done &= stands
        for notice in notices:
            _notify(notice)
        if is_done:
            _notify(f"{folder.path} holds this job, finished. A larger budget would continue it.")
            return read_result(folder)
        spent = search.tallies.simulations.sum()
        _notify(f"Resuming the search in {folder.path} after {spent:,} simulations.")
        if search.host:
            _notify("A host method's state is not stored, so it goes on from the stored library.")
        elif not has_state:
            _notify(
                "The method has changed since this search was saved, and cannot continue from its "
                "checkpoint. It goes on from the stored library."
            )
        elif not self._same_versions:
            _notify(
                f"{folder.path} was saved with other package versions, so the result may differ "
                "from that of an unbroken run."
            )
        return None

    def _check_budget(self, stored_budget: int) -> None:
        if (spent := simulations_spent(self._folder)) > self._budget:
            raise InputError(
                f"the search in {self._folder.path} has spent {spent:,} simulations of a budget of "
                f"{stored_budget:,}, which is more than {self._budget:,}. Nothing was changed. "
                "Give a larger budget, or name another folder."
            )

    def _look_for_changes(self) -> tuple[list[str], bool]:
        """Refuse a model that has changed. Returns notices, and whether the verdicts stand."""
        search = self._search
        if self._is_black_box:
            why, notice = changes.of_black_box(search)
            if why:
                raise self._another_job(
                    f"{why}, so the model has changed, or a value that it reads"
                )
            return [notice], True
        if why := changes.of_jax_model(search).difference:
            raise self._another_job(
                f"{why}, so the model has changed, or these package versions simulate it otherwise"
            )
        if search.confirm_again():
            return [], True
        return ["A stored counterexample no longer passes its replay, and was dropped."], False

    def _another_job(self, why: str) -> InputError:
        return InputError(
            f"{self._folder.path} holds another job: {why}. Nothing was changed. Name another "
            "folder, or repeat the stored job, whose settings are in run.json."
        )

    def save_if_due(self, collect: Callable[[], Result]) -> None:
        """Save the unfinished search, as often as keeps saving a small share of the time."""
        if self._due is None:  # the first chunk's time went on compiling
            self._due = time.monotonic() + self._least_pause
        # A black box that has only failed may yet be mended, which would make it another job.
        is_unproven = only_fails(self._search.record, self._search.tallies)
        if not agree(int(time.monotonic() >= self._due and not is_unproven)):
            return
        began = time.monotonic()
        result = collect()
        notice = (
            f"This search is unfinished: it was saved after {result.simulations:,} simulations. "
            "The command that began it resumes it."
        )
        result = dataclasses.replace(result, notices=(*result.notices, notice))
        self.save(result, Review(), finished=False)
        took = time.monotonic() - began
        self._due = time.monotonic() + max(self._least_pause, WORK_PER_SAVE * took)

    def save(self, result: Result, review: Review, *, finished: bool = True) -> None:
        """Save the search and its result so far."""
        packed = pack_search(self._search)
        description = {
            "finished": finished,
            "simplified": review.simplify,
            "repeats": review.repeats,
            "nudged": review.nudge,
            "budget": self._budget,
            "seconds": result.seconds,
            "versions": _versions(),
            "job": self._job,
        }
        with failing_together():
            if jax.process_index() == 0:
                self._commit(description, result, packed)

    def _commit(self, description: dict[str, Any], result: Result, packed: Arrays) -> None:
        files = [*result_files(result), (CHECKPOINT, as_archive(lambda: packed))]
        try:
            self._folder.commit(description, files)
        except OSError as error:
            raise InputError(
                f"the run cannot be saved in {self._folder.path}: {error.strerror or error}. "
                "What was saved before is intact. Mend this, and the same command resumes."
            ) from None


def _notify(text: str) -> None:
    warnings.warn(text, Notice, stacklevel=4)


@functools.cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{p: metadata.version(p) for p in _PACKAGES}}
