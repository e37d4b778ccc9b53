"""The host's side of the one search loop: chunks, replays and progress."""

import contextlib
import contextvars
import dataclasses
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from osejax.backend import tuned_jit
from osejax.devices import agree, fetch, place, rows_of
from osejax.search import black_box
from osejax.search.findings import Finding, Referee
from osejax.search.library import Library
from osejax.search.method import Method
from osejax.search.rounds import prepare, run_chunk
from osejax.search.setup import first_jobs, plan_work
from osejax.search.step import Job, Limits, accept, is_live, suspects
from osejax.stl import Formula
from osejax.systems.model import HostModel, Model

CHUNK_SECONDS = 0.5
_run_chunk = tuned_jit(run_chunk, donate="all-except-first")
_prepare = tuned_jit(prepare, donate="all-except-first")


class Progress(NamedTuple):
    """How far a search has come, summed over its runs."""

    simulations: int
    expected: int  # the total if no more requirements are falsified
    falsified: int
    requirements: int


class Search:
    """A search in progress: each method with each seed, advanced a chunk at a time.

    How the work is cut into chunks and budgets does not change its outcome.

    Args:
        model: The model.
        requirements: The formulas by name.
        methods: One method, or several that differ only in their numeric settings.
        seeds: One for each run of a method.
        budget: The simulations in each job.
        capacity: The traces in each run's library. Default: 20,000, or what fits in 200 MB.
        keep: The outputs that the library keeps. Default: all.
        start: For each seed, a library to start from.
        stop_early: Whether a run ends once it has falsified all requirements.

    Attributes:
        jobs: The state on the devices, with a row for each method, seed and, for a
            single-requirement method, requirement, in that order; then idle rows.
        findings: By job and aim: the confirmed counterexamples, and a black box's closest traces.
        mishaps: A black box's failed simulations.
        capacity: The traces that each run's library may come to hold.
        referee: Makes the replays.
        inherited: For each seed, the traces in its starting library.
    """

    def __init__(
        self,
        model: Model,
        requirements: Mapping[str, Formula],
        methods: Sequence[Method],
        seeds: Sequence[int],
        budget: int,
        *,
        capacity: int | None = None,
        keep: Iterable[str] | None = None,
        start: Sequence[Library] | None = None,
        stop_early: bool = True,
    ) -> None:
        self.model, self.requirements, self.seeds = model, dict(requirements), tuple(seeds)
        self.methods = tuple(method.for_model(model) for method in methods)
        self.work, self.count = plan_work(model, self.requirements, self.methods, len(seeds))
        self.jobs, self.capacity = first_jobs(
            self.work, self.count, self.seeds, budget, capacity, keep, start
        )
        self.stop_early = stop_early
        self.inherited = [len(library) for library in start or ()]
        self.findings: dict[tuple[int, int], Finding] = {}
        self.mishaps: list[black_box.Mishap] = []
        self.referee = Referee(self.work.model)
        self._rounds, self._warmed = 1, False

    def advance(self, budget: int) -> bool:
        """Work for about half a second towards `budget`. Returns whether more is left."""
        slots = self.work.layout.slots
        budgets = np.where(np.arange(slots) < self.count, budget, 0).astype(np.int32)
        work = self.work._replace(limits=Limits(budgets, np.full(slots, self.stop_early)))
        if isinstance(self.model, HostModel):
            return self._host_round(work)
        started = time.perf_counter()
        with self._compiling_replay():
            self.jobs = _run_chunk((work, np.array(self._rounds, np.int32)), self.jobs)
            seen = self.tallies()
        quick = time.perf_counter() - started < CHUNK_SECONDS / 2
        if suspects(seen).any():
            self._replay_suspects(seen)
            quick = False  # short chunks keep the other devices from running far ahead
        self._rounds = agree(min(self._rounds * 2, 2**20) if quick else -(-self._rounds * 2 // 3))
        return bool(is_live(seen, work.limits).any() or seen.fresh.any())

    def tallies(self) -> Any:
        """`jobs` on the host, without its large parts: the libraries, states and traces."""
        jobs: Any = self.jobs
        batch = dataclasses.replace(jobs.batch, traces=None, gradient=None)
        return fetch(dataclasses.replace(jobs, library=None, state=None, batch=batch))

    def progress(self, budget: int) -> Progress:
        """The counts that a progress bar shows."""
        seen = jax.tree.map(lambda leaf: leaf[: self.count], self.tallies())
        live = is_live(seen, Limits(np.array(budget), np.array(self.stop_early)))
        expected = np.where(live, budget, seen.simulations).sum()
        counts = seen.simulations.sum(), expected, seen.falsified.sum(), seen.falsified.size
        return Progress(*map(int, counts))

    def libraries(self) -> list[Library]:
        """Each job's library on the host. They share memory with `jobs` until `advance`."""
        leaves, structure = jax.tree.flatten(self.jobs.library)
        rows = zip(*map(rows_of, leaves), strict=True)
        return [jax.tree.unflatten(structure, row) for row in rows][: self.count]

    @staticmethod
    def own_slots(library: Library, simulations: int) -> np.ndarray:
        """The slots that a job has filled itself, and not taken from a starting library."""
        return library.slots[max(len(library) - int(simulations), 0) :]

    def samples(self, job: int, library: Library, count: int) -> list[tuple[Any, dict]]:
        """Some successful points of a job's own, spread over its library, with their outputs."""
        own = self.own_slots(library, self.tallies().simulations[job])
        own = own[np.asarray(library.usable)[own]]
        slots = np.unique(own[np.linspace(0, len(own) - 1, count).astype(int)]) if own.size else ()
        return [
            (
                library.points[slot],
                dict(zip(library.outputs, library.values[..., slot], strict=True)),
            )
            for slot in slots
        ]

    def counters(self) -> dict[str, np.ndarray]:
        """The method's own counts, for each job."""
        count = jax.vmap(self.methods[0].counters, axis_size=self.work.layout.slots)
        return fetch(count(self.jobs.state))

    def best_findings(self) -> dict[tuple[int, int], Finding]:
        """`findings`, improved by a replay of each aim's best point."""
        best, seen = dict(self.findings), self.tallies()
        if isinstance(self.model, HostModel):
            return best
        for job, aim in np.argwhere(seen.best_simulation[: self.count] > 0).tolist():
            at = job, aim
            found = self.referee.finding(
                self.formula(*at),
                seen.best_point[at],
                float(seen.best_robustness[at]),
                seen.best_simulation[at],
            )
            if found := best[at].or_better(found) if at in best else found:
                best[at] = found
        return best

    def confirm_again(self) -> bool:
        """Replay the counterexamples, and reopen the aims of those that no longer stand."""
        seen, stand = self.tallies(), True
        for at, old in list(self.findings.items()):
            found = self.referee.finding(self.formula(*at), old.point, old.searched, old.simulation)
            if found and found.violated:
                self.findings[at] = found
            else:
                del self.findings[at]
                self.referee.rejected[at[0]] += 1
                seen.falsified[at] = stand = False
        self.jobs = eqx.tree_at(_verdicts, self.jobs, self.put(_verdicts(seen)))
        return stand

    def put(self, tree: Any) -> Any:
        """Place NumPy arrays that have a row for each job on the devices, as `jobs` is."""
        return place(tree, self.work.layout.mesh, self.work.layout.spec)

    def formula(self, job: int, aim: int) -> Formula:
        """The requirement behind one of a job's aims."""
        return self.work.formulas[int(self.work.aims[job, aim])]

    def _replay_suspects(self, seen: Any) -> None:
        doubted = np.asarray(suspects(seen))
        numbers = (seen.simulations - seen.fresh.sum(1))[:, None] + seen.fresh.cumsum(1)
        for job, aim in np.argwhere(doubted.any(1)).tolist():
            batch = jax.tree.map(lambda leaf, job=job: leaf[job], seen.batch)
            rows = np.flatnonzero(doubted[job, :, aim])
            formula = self.formula(job, aim)
            if found := self.referee.first_confirmed(
                formula, batch, (job, aim), rows, numbers[job]
            ):
                self.findings[job, aim], seen.falsified[job, aim] = found, True
        self.jobs = eqx.tree_at(_verdicts, self.jobs, self.put(_verdicts(seen)))

    def _host_round(self, work: Any) -> bool:
        self.jobs, due = _prepare(work, self.jobs)
        seen, due = self.tallies(), fetch(due)
        if due.any():
            done = black_box.run_round(work, fetch(self.jobs.batch), due, seen.simulations)
            self.mishaps += done.mishaps
            for at, found in done.findings:
                self.findings[at] = (
                    self.findings[at].or_better(found) if at in self.findings else found
                )
                seen.falsified[at] |= found.violated
            after = self.put(accept(seen, done.batch, due))
            self.jobs = dataclasses.replace(after, library=self.jobs.library, state=self.jobs.state)
        all_failed = black_box.only_fails(self.mishaps, self.findings)
        if all_failed and (len(self.mishaps) >= black_box.PATIENCE or not due.any()):
            raise black_box.broken_model(self.mishaps, self.model)
        return bool(due.any())

    @contextlib.contextmanager
    def _compiling_replay(self) -> Any:
        """Compile the float64 replay on another core while the first chunk compiles.

        The first real replay raises any error again.
        """

        is_x64 = jax.config.values["jax_enable_x64"]  # which a new thread may not share

        def warm() -> None:
            with contextlib.suppress(Exception), jax.enable_x64(is_x64):
                self.referee.trace(middle := np.full(self.model.space.size, 0.5))
                if self.referee.replayer.depth:
                    self.referee.trace(middle, refinements=0)

        if self._warmed:
            yield
            return
        thread = threading.Thread(target=contextvars.copy_context().run, args=[warm])
        self._warmed = True
        thread.start()
        try:
            yield
        finally:
            thread.join()


def _verdicts(jobs: Job) -> tuple[Any, ...]:
    return jobs.falsified, jobs.batch.violated, jobs.batch.robustness
