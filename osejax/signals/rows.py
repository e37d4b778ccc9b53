"""The rows that inputs of unlike shapes share: one for each instant at which any may change."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from osejax.signals.inputs import Spacing
from osejax.signals.interpolation import SAME_INSTANT, coefficients, interpolate, segment_at
from osejax.signals.vectors import numpy_for

POWERS = {"constant": 1, "linear": 2, "cubic": 4}  # the most coefficients of each interpolation
Times = Float[np.ndarray, " rows"]


class Form(NamedTuple):
    """How an input is shaped, with the model's settings filled in.

    Attributes:
        spacing: The number of its control points, or their times.
        closed: Whether evenly spaced ones include the horizon.
        dwell: The least output steps in a segment, or 0 if the jumps are not searched.
    """

    spacing: Spacing
    closed: bool
    interpolation: str
    rate: float | None = None
    dwell: int = 0

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of control points."""
        return self.spacing if isinstance(self.spacing, int) else len(self.spacing)

    def times(self, horizon: float) -> Times:
        """The time of each control point. Searched jumps count as evenly spaced."""
        if not isinstance(self.spacing, int):
            return np.array(self.spacing)
        return np.arange(self.spacing) * horizon / max(self.spacing - self.closed, 1)


class Rows:
    """The rows of an input array, and the signals that they stand for.

    A constant or a linear input passes through every row, and a cubic one through those at its own
    control points. Searched jumps need a row for each output step.

    Attributes:
        groups: The columns that have each form.
        grid: The instants at which a searched jump may fall.
    """

    def __init__(self, forms: tuple[Form, ...], default: Form, horizon: float, steps: int) -> None:
        self.forms, self.horizon = forms, horizon
        self.groups = {
            form: np.flatnonzero([other == form for other in forms])
            for form in dict.fromkeys(forms or (default,))
        }
        self.grid = np.arange(steps) * horizon / max(steps, 1)

    @functools.cached_property
    def fixed_times(self) -> Times:
        """The control points that no search moves."""
        return union([form.times(self.horizon) for form in self.groups if not form.dwell])

    @functools.cached_property
    def times(self) -> Times:
        """The time of each row."""
        return union([self.fixed_times, self.grid]) if self.grid.size else self.fixed_times

    @property
    def interpolation(self) -> str:
        """That of all inputs, or `"mixed"`."""
        first, *others = {form.interpolation for form in self.groups}
        return "mixed" if others else first

    def own(self, form: Form) -> Int[np.ndarray, " points"]:
        """The rows at which an input without searched jumps has its control points."""
        return segment_at(self.times, form.times(self.horizon))

    def joined(self, parts: list[Any]) -> Float[Any, "*shape inputs"]:
        """The columns of all groups in the model's order."""
        order = np.argsort(np.concatenate(list(self.groups.values())))
        return numpy_for(*parts).concatenate(parts, -1)[..., order]

    def powers(
        self, rows: Float[Any, "rows *batch inputs"]
    ) -> tuple[Float[Any, "rows *batch inputs"], ...]:
        """Each row's polynomials in the time since its start, lowest power first."""
        if len(self.groups) == 1:
            return coefficients(self.times, rows, self.interpolation)
        parts = [self._powers(form, rows[..., columns]) for form, columns in self.groups.items()]
        zeros = numpy_for(rows).zeros_like
        return tuple(
            self.joined([own[n] if n < len(own) else zeros(own[0]) for own in parts])
            for n in range(max(map(len, parts)))
        )

    def _powers(self, form: Form, rows: Any) -> tuple[Any, ...]:
        if form.interpolation != "cubic":
            return coefficients(self.times, rows, form.interpolation)
        own = self.own(form)
        segment = segment_at(self.times[own], self.times)
        powers = [power[segment] for power in coefficients(self.times[own], rows[own], "cubic")]
        elapsed = (self.times - self.times[own][segment]).reshape(-1, *[1] * (rows.ndim - 1))
        for last in range(len(powers) - 1):  # Horner's scheme moves the origin to each row
            for n in reversed(range(last, len(powers) - 1)):
                powers[n] = powers[n] + elapsed * powers[n + 1]
        return tuple(powers)

    def needed(self, rows: Float[np.ndarray, "*batch rows inputs"]) -> Bool[np.ndarray, " rows"]:
        """The rows that say something: all but those of searched jumps that were not taken."""
        if not self.grid.size:
            return np.ones(len(self.times), bool)
        rows, needed = np.moveaxis(rows, -2, 0), np.zeros(len(self.times), bool)
        needed[segment_at(self.times, self.fixed_times)] = True
        for form, columns in self.groups.items():
            own = rows[..., columns]
            if form.interpolation == "constant":
                needed[1:] |= (own[1:] != own[:-1]).any(tuple(range(1, own.ndim)))
            elif form.interpolation == "linear":
                points = self.own(form)
                line = interpolate(self.times[points], own[points], self.times, "linear")
                needed |= not np.allclose(line, own, 0, 1e-12 * abs(own).max())
        return needed

    def filled(
        self, times: Times, rows: Float[np.ndarray, "given inputs"]
    ) -> Float[np.ndarray, "rows inputs"] | None:
        """All rows from the `needed` ones, or `None` if those are at other times."""
        if np.array_equal(times, self.times):
            return rows
        places = segment_at(self.times, times)
        is_complete = np.isin(segment_at(self.times, self.fixed_times), places).all()
        if not (self.grid.size and is_complete and np.allclose(self.times[places], times, 1e-9, 0)):
            return None
        parts = []
        for form, columns in self.groups.items():
            own = segment_at(times, form.times(self.horizon))
            own = own if form.interpolation == "cubic" else np.arange(len(times))
            given = rows[own][:, columns]
            parts.append(interpolate(times[own], given, self.times, form.interpolation))
        return self.joined(parts)


def union(parts: list[Times]) -> Times:
    """The instants of all parts and 0, with those that differ only by rounding as one."""
    if len(parts) == 1:
        return parts[0]
    times = np.unique(np.concatenate([[0.0], *parts]))
    return times[np.append(True, times[1:] > times[:-1] * (1 + SAME_INSTANT))]
