"""Making a counterexample easier to read."""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from osejax.errors import InputError, Notice, check_count
from osejax.results.repeating import nudged, repeat, same_trace
from osejax.results.verdict import Verdict
from osejax.search.confirming import is_marginal, judge_replays, judged
from osejax.signals.admissibility import Values, faults
from osejax.signals.space import as_numbers
from osejax.signals.trace import Trace
from osejax.stl import violated_by_cut
from osejax.systems.arguments import fixed_otherwise, model_for
from osejax.systems.model import Model, check_model
from osejax.systems.replaying import Replayer, replayer_for

BUDGET = 500
_MORE_REPEATS = 9  # of a black box whose first repeat gave another trace
# Round numbers tend to land right on a threshold, where rounding errors would decide.
_LEAST_SHARE_OF_MARGIN = 0.01
_LEVELS = 14  # of roundness: steps of 1 and 0.5 for each of a range's first seven digits

_ROUNDING = 1e-12

Entries = Int[np.ndarray, " entries"]


def simplify(model: Model, verdict: Verdict, budget: int = BUDGET) -> Verdict:
    """Find a counterexample with fewer changes of value and rounder numbers.

    Each step is confirmed by `replay`, is admissible, meets any assumption and keeps at least 1%
    of the margin. The result is marginal or cut-only only if `verdict` was. A black box that does
    not give the same trace again is left as found, with a notice, and `repeatable` tells whether
    its repeats violated the requirement.

    Args:
        model: The model that was searched.
        verdict: A falsified requirement, such as `result["AT1"]`.
        budget: The most simulations to spend. They are added to `simplifying_simulations`.

    Raises:
        InputError: If `verdict` has no counterexample, or it is none on this model.
    """
    check_model(model)
    budget = check_count("budget", budget)
    if not isinstance(verdict, Verdict):
        raise InputError(
            f"simplify takes one verdict, such as result[name], not {type(verdict).__name__}."
        )
    if not verdict.falsified or verdict.trace is None:
        raise InputError(f"{verdict.name} was not falsified, so there is nothing to simplify.")
    model = model_for(model._as_released(verdict.space), verdict)
    if model.space != verdict.space._whole() or model.stamps != verdict.trace.stamps:
        raise InputError(
            f"{model.name} has other inputs, bounds, segments or time stamps than the model on "
            f"which {verdict.name} was falsified. Pass that model, with the same settings."
        )
    trials = _Trials(replayer_for(model), verdict, budget)
    simple, notice = trials.simplified()
    if trials.is_other_model:
        raise InputError(
            f"the counterexample of {verdict.name} does not violate it on {model.name}, so it is "
            "not repeatable there. Pass the model that was searched, with the same parameters."
            f" {fixed_otherwise(model, verdict)}".rstrip()
        )
    if notice:
        warnings.warn(notice, Notice, stacklevel=2)
    return simple


def simplified(replayer: Replayer, verdict: Verdict) -> tuple[Verdict, str]:
    """`simplify` on the model that is known to have been searched, with its notice, if any."""
    return _Trials(replayer, verdict, BUDGET).simplified()


class _BudgetSpent(Exception):
    pass


class _Trials:
    """Simulates candidates one at a time, so nothing recompiles, and keeps those that violate."""

    def __init__(self, replayer: Replayer, verdict: Verdict, budget: int) -> None:
        self.replayer = replayer
        self.best, self.budget, self.spent = verdict, budget, 0
        self.space = verdict.space
        self.values: Values = self.space._to_values(verdict._rows, verdict.parameters)
        self.is_other_model = False
        self._tried = {self.values.tobytes()}
        margin = abs(verdict.robustness)
        self._least_margin = _LEAST_SHARE_OF_MARGIN * margin if margin < math.inf else 0.0

    def simplified(self) -> tuple[Verdict, str]:
        """The simplest counterexample within the budget, and why it is the first one, if so."""
        notice, first = "", self.values
        with contextlib.suppress(_BudgetSpent):
            if not (notice := self._obstacle()):
                _Simplifier(self).run()
        if self.values is not first:
            self.best = dataclasses.replace(self.best, fragile=None)
            self.best = (
                self.best if self.replayer.only_repeats else nudged(self.replayer, self.best)
            )
        spent = self.best.simplifying_simulations + self.spent
        return dataclasses.replace(self.best, simplifying_simulations=spent), notice

    def _obstacle(self) -> str:
        """Simulate the counterexample itself, and say why it cannot be simplified, if so."""
        first, name = self.best, self.best.name
        if not self.replayer.only_repeats:
            found = judged(first.formula, self._replay(self.values, 1), first.assumption)
            self.is_other_model = not ((found and found.violated) or first.marginal)
            return f"The replay of {name} does not violate it." if self.is_other_model else ""
        self._count()
        self.best, (again,), notice = repeat(self.replayer, first, 1)
        if first.trace is not None and same_trace(again, first.trace):
            return ""
        has_failed = judged(first.formula, again, first.assumption) is None
        if not has_failed and (more := min(_MORE_REPEATS, self.budget - self.spent)):
            self.spent += more
            self.best, traces, told = repeat(self.replayer, self.best, more)
            is_steady = all(same_trace(trace, again) for trace in traces)
            self.is_other_model = is_steady and self.best.repeatable is False
            notice = told or notice
        notice = notice or f"Each repeat violates {name}, but not with the trace that was found."
        return f"{notice} So it is left as found, not simplified."

    def admits(self, values: Values) -> bool:
        """Whether the search could have proposed them."""
        return not any(faults(self.space, values, _ROUNDING))

    def accepts(self, values: Values) -> bool:
        """Try a candidate, and go on from it if it is still a sound counterexample."""
        if values.tobytes() in self._tried or not self.admits(values):
            return False
        self._tried.add(values.tobytes())
        formula, assumption = self.best.formula, self.best.assumption
        replay = functools.cache(functools.partial(self._replay, values))
        first = judged(formula, replay(1), assumption)
        if not (first and first.violated) or -first.robustness < self._least_margin:
            return False
        searched = first.robustness
        if not self.replayer.only_repeats:
            seen = judged(formula, replay(0), None)
            searched = seen.robustness if seen else math.inf
        found = judge_replays(formula, assumption, replay, self.replayer)
        if found is None or found.trace is not first.trace:
            return False
        candidate = self.best._with_input(
            *self._split(values),
            trace=found.trace,
            robustness=found.robustness,
            marginal=is_marginal(found.robustness, searched),
            by_cut=violated_by_cut(formula, found.trace),
        )
        marks = ("marginal", "by_cut", "ended_early")
        if any(getattr(candidate, mark) > getattr(self.best, mark) for mark in marks):
            return False
        self.best, self.values = candidate, values
        return True

    def _split(self, values: Values) -> tuple[Float[np.ndarray, "segments inputs"], dict]:
        rows, parameters = self.space._from_values(values)
        return np.array(rows), as_numbers(parameters)

    def _replay(self, values: Values, refinements: int) -> Trace:
        self._count()
        return self.replayer.trace(*self._split(values), refinements)

    def _count(self) -> None:
        if self.spent == self.budget:
            raise _BudgetSpent
        self.spent += 1


class _Simplifier:
    """Proposes simpler values, boldest first. A *stretch* is a run of equal values in one input."""

    def __init__(self, trials: _Trials) -> None:
        self.trials, layout = trials, trials.space._layout
        self.lower, self.upper = trials.space.box
        others = np.arange(layout.cut, layout.size)
        self.columns = [*map(np.unique, layout.table.T), *others[:, None]]
        self.choices = {e: choice for choice, own in layout.choices.items() for e in own.tolist()}
        # Rounding all at once would break a rate or a dwell.
        bound = [own.values if f.rate else own.jumps for f, own in layout.places.items()]
        self.is_free = ~np.isin(np.arange(layout.size), np.concatenate(bound, None))

    def run(self) -> None:
        """Simplify until nothing more is accepted."""
        trials = self.trials
        level = next((level for level in range(4, _LEVELS, 2) if self._round_all(level)), _LEVELS)
        before = None
        while before is not trials.values:
            before = trials.values
            # A third of what is left is held back for the rounding.
            limit = trials.budget - (trials.budget - trials.spent) // 3
            for candidate in self._merges(level):
                if trials.spent >= limit:
                    before = None
                    break
                trials.accepts(candidate)
            self._round_each()

    def _round_all(self, level: int) -> bool:
        values = self.trials.values
        rounded = np.array([self._near(i, value, level)[0] for i, value in enumerate(values)])
        rounded = (
            rounded if self.trials.admits(rounded) else np.where(self.is_free, rounded, values)
        )
        return np.array_equal(rounded, values) or self.trials.accepts(rounded)

    def _round_each(self) -> None:
        for level, column in itertools.product(range(_LEVELS), self.columns):
            for stretch in self._stretches(column):
                value = self.trials.values[stretch[0]]
                if not any(value in self._near(stretch[0], value, n) for n in range(level + 1)):
                    nearest = self._near(stretch[0], value, level)
                    any(self.trials.accepts(self._with(stretch, other)) for other in nearest)

    def _merges(self, level: int) -> Iterator[Values]:
        """Candidates that give one value to several neighbouring stretches: all, half, ... two."""
        width = max(len(self._stretches(column)) for column in self.columns)
        while width > 1:
            for column in self.columns:
                yield from self._merges_of(column, width, level)
            width = -(-width // 2)

    def _merges_of(self, column: Entries, width: int, level: int) -> Iterator[Values]:
        first = 0
        while len(group := self._stretches(column)[first : first + width]) > 1:
            entries, before = np.concatenate(group), self.trials.values
            old = before[entries]
            # The mean keeps an input's integral, and the extremes keep its direction.
            mean = self._near(entries[0], old.mean(), level)[0]
            for value in (mean, *sorted((old.min(), old.max()), key=lambda v: abs(v - mean))):
                yield self._with(entries, value)
                if self.trials.values is not before:
                    break
            else:
                first += max(1, width // 2)

    def _stretches(self, column: Entries) -> list[Entries]:
        return np.split(column, np.flatnonzero(np.diff(self.trials.values[column])) + 1)

    def _with(self, entries: Entries, value: float) -> Values:
        values = self.trials.values.copy()
        values[entries] = value
        return values

    def _near(self, entry: int, value: float, level: int) -> list[float]:
        """The round numbers on either side of a value, nearest first. Bounds count as round."""
        if choice := self.choices.get(entry):
            return [float(choice._at(choice._nearest(np.array(value))))]
        lower, upper = float(self.lower[entry]), float(self.upper[entry])
        if lower == upper:
            return [lower]
        exponent = math.floor(math.log10(upper - lower)) - (level + 1) // 2
        factor = 5 if level % 2 else 1
        steps = value / (factor * 10.0**exponent)
        sides = (float(f"{factor * n}e{exponent}") for n in (math.floor(steps), math.ceil(steps)))
        return sorted(
            (min(max(side, lower), upper) for side in sides), key=lambda v: abs(v - value)
        )
