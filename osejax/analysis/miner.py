"""The searches behind `mine`: at both ends of the range, and then just beyond the frontier."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from osejax.analysis import frontier
from osejax.analysis.anchored import Anchor, anchored
from osejax.display.explaining import counted
from osejax.display.progress import Show
from osejax.errors import InputError
from osejax.results.collect import collect
from osejax.results.replayed import Replayed
from osejax.results.result import Result
from osejax.results.verdict import Verdict
from osejax.search import memory
from osejax.search.driver import Progress, Search
from osejax.search.library import Library
from osejax.search.task import Task
from osejax.search.warm_start import Start
from osejax.stl import Formula, predicate_scales, robustness, violation_distance
from osejax.systems.replaying import replayer_for

_SHARES = 8  # a search that finds nothing spends one
_HANDED_ON = 64  # traces, always as many, so that a search's start compiles once
_CANDIDATES = 5
_LEAST_STEP = 50  # in units of the resolution


class Miner:
    """Pushes the last value with a counterexample towards the safe end of the range.

    Attributes:
        safe: The end at which no counterexample has been found.
        spent: The simulations so far.
        steps: After each search, `spent`, the value tried, and the last one violated or NaN.
    """

    def __init__(
        self,
        task_at: Callable[[float], Task],
        name: str,
        low: float,
        high: float,
        seed: int,
        show: Show,
    ) -> None:
        self.task_at, self.name, self.low, self.high, self.show = task_at, name, low, high, show
        self.task, self.rng = task_at(low), np.random.default_rng(seed)
        if self.task.budget < 2:
            raise InputError("mine needs a budget of at least 2, for the two ends of the range.")
        self.replayer = replayer_for(self.task.model)
        self.monotonicity = frontier.Monotonicity(self.formula_at, name, low, high)
        self.share = max(self.task.budget // _SHARES, 1)
        self.safe, self.value, self.spent = math.nan, math.nan, 0
        self.steps: list[tuple[float, float, float]] = []
        self._library: Library | None = None
        self._methods = self.task.methods
        self._by_rounding: list[float] = []  # the values that such violations reach
        self._counts = np.zeros(2, int)  # simulations that failed, and violations rejected

    def formula_at(self, value: float) -> Formula:
        """The requirement for one value."""
        return self.task_at(value).formulas[0]

    def finish(self) -> tuple[float, Verdict]:
        """Spend the budget, and give the last counterexample with its value."""
        self._open()
        # In a range that is far too wide, a threshold near its safe end would drown the outputs.
        come = max(abs(self.value), abs(self.value - self._unsafe))
        step = min(abs(self.safe - self.value), come or math.inf) / 4
        while self.spent < self.task.budget:
            least = _LEAST_STEP * frontier.resolution(self.value, self.high - self.low)
            step, room = max(step, least), self.safe - self.value
            aim = frontier.round_near(self.value + math.copysign(step, room), step / 4)
            aim = aim if abs(aim - self.value) < abs(room) else self.safe
            result = self._search(aim)
            self._advance(aim, result)
            if result.runs[0].exhausted and not result.falsified and step == least:
                break
            step *= 2 if abs(self.safe - self.value) <= abs(self.safe - aim) else 1 / 4
        like = dataclasses.replace(
            self._like,
            name=self.task_at(self.value).only_requirement("mine")[0],
            formula=self.formula_at(self.value),
            first_simulation=self._found_by,
            simulations=self.spent,
            history=None,
        )
        verdict = self._last.verdict(like)
        assert verdict is not None and verdict.falsified
        return self.value, verdict

    def notices(self) -> Iterator[str]:
        """What the searches have shown besides."""
        failed, rejected = self._counts.tolist()
        if failed:
            yield f"{failed:,} of {counted(self.spent, 'simulation')} failed or ended early."
        if rejected:
            yield f"The float64 replay did not confirm {counted(rejected, 'violation')}."
        last = min([self.value, *self._by_rounding], key=lambda value: abs(self.safe - value))
        if last in self._by_rounding:
            yield (
                f"As far as {self.name} = {last:.6g}, a trace violates by no more than rounding"
                f"{', so it was left out' * (last != self.value)}. It lies on a threshold: check "
                "whether touching that should count."
            )
        yield from filter(None, [self.replayer.notice])

    def _open(self) -> None:
        """Search at the ends until one has a counterexample, which makes the other the safe one."""
        ends = [self.low, self.high]
        results = [self._search(end) for end in ends]
        while not any(r.falsified or r.runs[0].exhausted for r in results) and self._has_more:
            side = self._tighter_side(results[-1].library)
            results[side] = self._search(ends[side])
        found = [bool(result.falsified) for result in results]
        if not any(found):
            raise self._nothing_found(results)
        self.safe = ends[found[0]]
        for side in sorted((0, 1), key=lambda side: ends[side] == self.safe):
            self._advance(ends[side], results[side])

    @property
    def _unsafe(self) -> float:
        return self.high if self.safe == self.low else self.low

    @property
    def _has_more(self) -> bool:
        return self.spent < self.task.budget

    def _tighter_side(self, library: Library) -> int:
        """The end at which traces come nearer to a violation; or else each in turn."""
        traces = frontier.some_traces(library)
        low, high = (robustness(self.formula_at(end), traces) for end in (self.low, self.high))
        lead = int((high < low).sum() - (low < high).sum())
        return int(lead > 0) if lead else len(self.steps) % 2

    def _search(self, value: float) -> Result:
        handed, batch = min(_HANDED_ON, self.share), self.task.methods[0].batch_size
        task = dataclasses.replace(
            self.task_at(value),
            budget=min(self.share, self.task.budget - self.spent),
            capacity=min(memory.job_capacity(self.task), self.share + handed + batch),
        )
        start = self._start(task, handed)
        task = dataclasses.replace(task, methods=self._methods)
        search = Search(task, [int(self.rng.integers(2**62))], start)

        def report() -> None:
            found = f", violated at {self.value:.6g}" * (not math.isnan(self.value))
            done, doing = self.spent + search.progress().simulations, f"{self.name} = {value:.6g}"
            self.show(Progress(done, self.task.budget, f"trying {doing}{found}"))

        report()
        search.finish(report)
        report()
        (result,) = collect(search.snapshot(), 0.0)
        (run,), ((_, verdict),) = result.runs, result.runs[0].verdicts.items()
        self.spent, self._library = self.spent + run.simulations, run.library
        self._counts += run.failed + run.ended_early, run.rejected
        self.steps.append((self.spent, value, self.value))
        self.monotonicity.check(frontier.some_traces(run.library), value)
        if verdict.trace is not None:
            self.monotonicity.check(
                jax.tree.map(lambda a: np.asarray(a)[None], verdict.trace), value
            )
        return result

    def _start(self, task: Task, count: int) -> Start:
        """The traces of the last search that come nearest to violating the task's formula."""
        library = self._library
        if library is None or len(slots := frontier.judged_slots(library)) < count:
            return Start()
        traces, (formula,) = library._traces(slots), task.formulas
        order = np.argsort(violation_distance(formula, traces, predicate_scales(formula, traces)))
        if not math.isnan(self.value):
            anchor = Anchor.among(self.formula_at(self._unsafe), traces)
            is_held = np.asarray(anchor.holds(traces))[order]
            if is_held.any() and not is_held[0]:  # only then, as it compiles anew
                self._methods = (anchored(self.task.methods[0], anchor),)
                order = order[is_held]
        return Start([library._only(slots[np.resize(order, count)[::-1]])])

    def _advance(self, aim: float, result: Result) -> None:
        """Move the frontier as far as a confirmed counterexample of this search reaches."""
        (verdict,), library, width = result, result.library, self.high - self.low
        if verdict.falsified:
            own = Replayed(self.replayer, verdict._rows, verdict.parameters, verdict.trace)
            self._like = verdict
            self._push(own, aim)
        if not math.isnan(self.value):
            gain = math.copysign(frontier.resolution(self.value, width), self.safe - self.value)
            beyond = float(np.clip(self.value + gain, self.low, self.high))
            for slot in self._candidates(library, beyond):
                values = library.space.values(np.asarray(library.points)[slot])
                if self._push(Replayed(self.replayer, *values), self.value):
                    break
        self.steps[-1] = (*self.steps[-1][:2], self.value)

    def _candidates(self, library: Library, start: float) -> Iterator[int]:
        """The slots that seem to reach farthest; and as that may be rounding, the clear ones."""
        reach, slots = (start, self.safe, self.high - self.low), frontier.judged_slots(library)
        if (found := frontier.farthest(self.formula_at, library, slots, *reach)).size:
            yield from found[:_CANDIDATES]
            traces = library._traces(slots)
            is_held = Anchor.among(self.formula_at(self._unsafe), traces).holds(traces)
            clear = np.setdiff1d(slots[np.asarray(is_held)], found[:_CANDIDATES])
            yield from frontier.farthest(self.formula_at, library, clear, *reach)[:1]

    def _push(self, candidate: Replayed, start: float) -> bool:
        """Take a candidate that violates at `start`, unless by rounding alone, and say if it is."""

        def violates(value: float) -> bool:
            return candidate.violates(self.formula_at(value), self.task.assumption)

        if not violates(start):
            return False
        if start == self.safe or violates(self.safe):
            raise self._violated_throughout(candidate)
        value = frontier.last_true(violates, start, self.safe, self.high - self.low)
        if frontier.is_by_rounding(self.formula_at(self._unsafe), candidate.trace(1)):
            self._by_rounding.append(value)
            if not math.isnan(self.value) and self.value not in self._by_rounding:
                return False
        if not abs(self.safe - value) >= abs(self.safe - self.value):
            self.value, self._last, self._found_by = value, candidate, self.spent
        return True

    def _violated_throughout(self, candidate: Replayed) -> InputError:
        like = dataclasses.replace(self._like, formula=self.formula_at(self.safe))
        fix = "Widen the range, or narrow it if the formula is not monotone."
        if (verdict := candidate.verdict(like)) is not None and verdict.by_cut:
            fix = "That is only because the trace ends: bound the outer window, so the inner fit."
        return InputError(
            f"there is no change in the range: counterexamples exist from {self.name} = "
            f"{self.low:g} to {self.high:g}. {fix}"
        )

    def _nothing_found(self, results: list[Result]) -> InputError:
        if all(verdict.trace is None for result in results for verdict in result):
            return InputError(" ".join(["no simulation could be judged.", *results[-1].notices]))
        return InputError(
            f"there is no change in the range: {counted(self.spent, 'simulation')} found no "
            f"counterexample at {self.name} = {self.low:g} or at {self.high:g}, which is no proof. "
            "Widen the range, or give a larger budget."
        )
