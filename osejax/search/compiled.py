"""The back end for a JAX model: chunks of compiled rounds, with replays between them."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.backend import tuned_jit
from osejax.devices import agree, fetch, mesh_for
from osejax.programs import kept
from osejax.search.confirming import judge_replays
from osejax.search.findings import Aim, Finding, Record
from osejax.search.fragility import is_fragile
from osejax.search.library import Library
from osejax.search.rounds import Placement, Work, one_round, version_for
from osejax.search.step import Job, is_busy, numbers_of, suspects, tallies_of, with_verdicts
from osejax.search.task import Task
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, robustness
from osejax.systems.model import JaxModel
from osejax.systems.replaying import replayer_for

CHUNK_SECONDS = 0.5
_ROWS_PER_DEVICE = 16  # fewer do not repay sharing each batch's traces
_SPOT_CHECKS = 3
_LARGE_ERROR = 0.1  # as a share of a signal's range


def run_chunk(work_and_rounds: tuple[Work, Int[Array, ""]], jobs: Job) -> Job:
    """Run some rounds, or fewer if the jobs end or a violation awaits its replay."""
    work, rounds = work_and_rounds

    def on_device(local: Work, jobs: Job) -> Job:
        def going(carry: tuple[Array, Job]) -> Array:
            done, jobs = carry
            return (done < rounds) & is_busy(jobs, local.limits).any() & ~suspects(jobs).any()

        return jax.lax.while_loop(
            going, lambda carry: (carry[0] + 1, one_round(local, carry[1])), (jnp.int32(0), jobs)
        )[1]

    return work.on_devices(on_device, jobs)


_on_traced: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("on_traced")


@functools.partial(tuned_jit, small_kernels=True, donates=True)
def _run_chunk(work_and_rounds: tuple[Work, Int[Array, ""]], jobs: Job) -> Job:
    jobs = kept(run_chunk)(work_and_rounds, jobs)
    _on_traced.get(lambda: None)()
    return jobs


class CompiledBackend:
    """Simulates on the devices, and believes a violation only once its replay violates too."""

    def __init__(self, task: Task, model: JaxModel) -> None:
        self.task, self.replayer, self.version = task, replayer_for(model), version_for(model)
        by_job = mesh_for(task.jobs)
        by_row = mesh_for(task.jobs * task.methods[0].batch_size // _ROWS_PER_DEVICE)
        splits_jobs = task.jobs >= max(by_job.size, by_row.size)
        self.placement = Placement(by_job if splits_jobs else by_row, splits_jobs)
        self._rounds, self._is_warm = 1, False
        self._traces: dict[tuple[bytes, int], Trace] = {}
        self._fragile: dict[tuple[Formula, bytes], bool] = {}

    def advance(self, work: Work, jobs: Job, record: Record, most_rounds: int) -> Job:
        """Work for about half a second."""
        started, rounds = time.perf_counter(), min(self._rounds, most_rounds)
        with self._compiling_replay():
            jobs = _run_chunk((work, np.array(rounds, np.int32)), jobs)
            seen = fetch(tallies_of(jobs))
        is_quick = time.perf_counter() - started < CHUNK_SECONDS / 2
        if suspects(seen).any():
            self._replay_suspects(seen, record)
            jobs = with_verdicts(jobs, seen, self.placement.put)
            is_quick = False  # short chunks keep the other devices from running far ahead
        self._rounds = agree(rounds * 2 if is_quick else -(-rounds * 2 // 3))
        return jobs

    def finding(
        self, aim: Aim, point: Float[np.ndarray, " size"], searched: float, simulation: int
    ) -> Finding | None:
        """Judge a point's replay, or return `None` if it gives no verdict."""
        formula, replay = self._formula(aim), functools.partial(self._replay, point)
        judged = judge_replays(formula, self.task.assumption, replay, self.replayer)
        return judged and Finding(point.copy(), *judged, float(searched), int(simulation))

    def completed(self, seen: Any, record: Record, libraries: Sequence[Library]) -> Record:
        """The record, improved by a replay of each aim's best point."""
        record = dataclasses.replace(record, findings=dict(record.findings))
        for job, aim in np.argwhere(seen.best_simulation[: self.task.jobs] > 0).tolist():
            best = seen.best_point, seen.best_robustness, seen.best_simulation
            record.offer((job, aim), self.finding((job, aim), *(b[job, aim] for b in best)))
            if self.task.assumption is not None and (job, aim) not in record.findings:
                others = self._runners_up((job, aim), libraries[job], seen)
                record.offer((job, aim), next(filter(None, others), None))
        for place, found in record.findings.items():
            if found.violated:
                fragile = self._is_fragile(self._formula(place), found.point)
                record.findings[place] = dataclasses.replace(found, fragile=fragile)
        return record

    def _formula(self, aim: Aim) -> Formula:
        return self.task.formulas[self.task.aims(aim[0])[aim[1]]]

    def _is_fragile(self, formula: Formula, point: Float[np.ndarray, " size"]) -> bool:
        if (key := (formula, point.tobytes())) not in self._fragile:  # each save asks again
            space, in_float32 = self.task.model.space, bool(self.replayer.notice)
            fragile = is_fragile(
                formula, self.task.assumption, space, point, self._replay, in_float32
            )
            self._fragile[key] = fragile
        return self._fragile[key]

    def _runners_up(self, aim: Aim, library: Library, seen: Any) -> Iterator[Finding | None]:
        """Findings for ever worse points. The best tends to lie on the assumption's very edge."""
        formula, recorded = self._formula(aim), int(seen.endings[aim[0]].sum())
        slots = library._latest(recorded)
        numbers, met = (
            recorded - len(slots) + 1 + np.arange(len(slots)),
            np.isin(slots, library._met),
        )
        if set(formula.signals) <= set(library.outputs):
            slots, numbers = slots[met], numbers[met]
            scores = np.asarray(robustness(formula, library._traces(slots)))
            for i in np.argsort(scores)[2 ** np.arange(len(slots).bit_length()) - 1]:
                yield self.finding(aim, np.asarray(library.points)[slots[i]], scores[i], numbers[i])

    def notices(self, library: Library, simulations: int) -> Sequence[str]:
        """Replay a few of the search's own traces: one that is far off may hide violations."""
        read = {name for formula in self.task.formulas for name in formula.signals}
        names = [name for name in library.outputs if name in read and name not in library.integer]
        own = library._latest(simulations)
        own = own[np.asarray(library.status)[own] == Status.OK]
        slots = own[np.linspace(0, len(own) - 1, _SPOT_CHECKS).astype(int)] if own.size else ()
        found = (n for slot in slots for n in self._disagreements(library, slot, names))
        return list(filter(None, [next(found, ""), self.replayer.notice]))

    def _disagreements(self, library: Library, slot: int, names: list[str]) -> Iterator[str]:
        replayed = self._replay(np.asarray(library.points[slot]))
        for name in names if replayed.status == Status.OK else ():
            values = replayed[name]
            errors = np.abs(library.values[library.index(name), :, slot] - values)
            rounding = 16 * np.finfo(np.float32).eps * np.abs(values).max()
            # The mean overlooks a switch that comes a sample later.
            if errors.mean() > _LARGE_ERROR * np.ptp(values) + rounding:
                yield (
                    f"The search and the float64 replay disagree: on one input, {name} differs by "
                    f"up to {errors.max():.3g}, in a range of {np.ptp(values):.3g}. So the search "
                    "may miss violations. Shorten the model's step. If a state is large beside its "
                    "change in one step, measure it from its first value, or search in float64 "
                    "with JAX_ENABLE_X64=1. A chaotic model differs in any case."
                )

    def _replay_suspects(self, seen: Any, record: Record) -> None:
        """Replay each aim's violations until one stands. The others are corrected in `seen`."""
        doubted, numbers, batch = suspects(seen), np.asarray(numbers_of(seen)), seen.batch
        for job, aim, row in np.argwhere(doubted.swapaxes(1, 2)).tolist():
            if seen.falsified[job, aim]:
                continue
            searched = batch.robustness[job, row, aim]
            found = self.finding((job, aim), batch.points[job, row], searched, numbers[job, row])
            if found and found.violated:
                record.findings[job, aim], seen.falsified[job, aim] = found, True
                continue
            record.rejected[job] += 1
            batch.violated[job, row, aim] = False
            with np.errstate(over="ignore"):
                batch.robustness[job, row, aim] = found.robustness if found else np.inf

    def _replay(self, point: Float[np.ndarray, " size"], refinements: int = 1) -> Trace:
        """A point's replay, made once while it is among the recent ones."""
        if (key := (point.tobytes(), refinements)) not in self._traces:
            if len(self._traces) >= 64:
                del self._traces[next(iter(self._traces))]
            values = self.task.model.space.values(point)
            self._traces[key] = self.replayer.trace(*values, refinements)
        return self._traces[key]

    @contextlib.contextmanager
    def _compiling_replay(self) -> Iterator[None]:
        """Compile the float64 replay on another core while the first chunk compiles.

        Tracing holds Python's lock, so this waits until the chunk is traced. The first real
        replay raises any error again.
        """
        is_x64 = jax.config.values["jax_enable_x64"]  # which a new thread may not share
        is_traced = threading.Event()

        def warm() -> None:
            is_traced.wait()
            with contextlib.suppress(Exception), jax.enable_x64(is_x64):
                self._replay(middle := np.full(self.task.model.space.size, 0.5))
                if self.replayer.depth:
                    self._replay(middle, refinements=0)

        if self._is_warm:
            yield
            return
        thread = threading.Thread(target=contextvars.copy_context().run, args=[warm])
        self._is_warm, token = True, _on_traced.set(is_traced.set)
        thread.start()
        try:
            yield
        finally:
            _on_traced.reset(token)
            is_traced.set()
            thread.join()
