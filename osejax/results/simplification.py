"""Making a counterexample easier to read."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Int

from osejax.errors import InputError, check_count
from osejax.results.result import Verdict
from osejax.signals.trace import Status
from osejax.stl import evaluate, violated_by_cut
from osejax.systems.model import JaxModel, Model, check_model
from osejax.systems.simulate import replay, simulate

# Round numbers tend to land right on a threshold, where rounding errors would decide.
_LEAST_SHARE_OF_MARGIN = 0.01
_LEVELS = 14  # of roundness: steps of 1 and 0.5 for each of a range's first seven digits

Values = Float[np.ndarray, " size"]  # the rows and then the parameters, in the model's units
Entries = Int[np.ndarray, " entries"]


def simplify(model: Model, verdict: Verdict, budget: int = 500) -> Verdict:
    """Find a counterexample with fewer changes of value and rounder numbers.

    Each step is confirmed by `replay`, stays within the bounds and keeps at least 1% of the
    margin. The result is marginal or cut-only only if `verdict` was.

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
    if model.space != verdict.space or model.stamps != verdict.trace.stamps:
        raise InputError(
            f"{model.name} has other inputs, bounds, segments or time stamps than the model on "
            f"which {verdict.name} was falsified. Pass that model, with the same settings."
        )
    trials = _Trials(model, verdict, budget)
    with contextlib.suppress(_BudgetSpent):
        _Simplifier(trials).run()
    spent = verdict.simplifying_simulations + trials.spent
    return dataclasses.replace(trials.best, simplifying_simulations=spent)


class _BudgetSpent(Exception):
    pass


class _Trials:
    """Simulates candidates one at a time, so nothing recompiles, and keeps those that violate."""

    def __init__(self, model: Model, verdict: Verdict, budget: int) -> None:
        self.model, self.best, self.budget, self.spent = model, verdict, budget, 0
        self.values: Values = np.append(
            np.ravel(np.asarray(verdict.input, float)),
            [verdict.parameters[name] for name in model.space.searched],
        )
        self._tried = {self.values.tobytes()}
        margin = abs(verdict.robustness)
        self._least_margin = _LEAST_SHARE_OF_MARGIN * margin if margin < math.inf else 0.0
        if self._replayed(self.values) is None:
            raise InputError(
                f"the counterexample of {verdict.name} does not violate it on {model.name}. Pass "
                "the model that was searched, with the same parameters; it must be deterministic."
            )

    def accepts(self, values: Values) -> bool:
        """Try a candidate, and go on from it if it is still a sound counterexample."""
        if values.tobytes() in self._tried:
            return False
        self._tried.add(values.tobytes())
        found = self._replayed(values)
        if (
            found is None
            or found.by_cut > self.best.by_cut
            or -found.robustness < self._least_margin
        ):
            return False
        marginal = not -found.robustness > self._error(found)
        if marginal > self.best.marginal:
            return False
        self.best, self.values = dataclasses.replace(found, marginal=marginal), values
        return True

    def _replayed(self, values: Values) -> Verdict | None:
        rows, searched = self.model.space.split(values)  # type: ignore[arg-type]
        parameters = dict(zip(self.model.space.searched, searched.tolist(), strict=True))
        self._count()
        trace, formula = replay(self.model, rows, parameters), self.best.formula
        robustness, satisfied = evaluate(formula, trace)
        if trace.status != Status.OK or satisfied or np.isnan(robustness):
            return None
        return dataclasses.replace(
            self.best,
            input=np.array(rows),
            parameters=parameters,
            trace=trace,
            robustness=float(robustness),
            by_cut=violated_by_cut(formula, trace),
        )

    def _error(self, found: Verdict) -> float:
        """How far the robustness at the search's precision and step is from the replay's."""
        if not isinstance(self.model, JaxModel):
            return 0.0
        self._count()
        trace = jax.tree.map(
            np.asarray, simulate(self.model, np.asarray(found.input), found.parameters)
        )
        searched = (
            float(evaluate(found.formula, trace)[0]) if trace.status == Status.OK else math.nan
        )
        return 0.0 if searched == found.robustness else abs(searched - found.robustness)

    def _count(self) -> None:
        if self.spent == self.budget:
            raise _BudgetSpent
        self.spent += 1


class _Simplifier:
    """Proposes simpler values, boldest first. A *stretch* is a run of equal values in one input."""

    def __init__(self, trials: _Trials) -> None:
        self.trials, space = trials, trials.model.space
        self.lower, self.upper = space.box
        rows, searched = space.split(np.arange(space.size))  # type: ignore[arg-type]
        self.columns = [*np.asarray(rows).T, *np.asarray(searched)[:, None]]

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
