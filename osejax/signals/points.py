"""From a point of the unit cube to an admissible input, and back.

Between the two lie the *values*: a point's entries in the model's units, and jumps in output steps.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from osejax.signals.inputs import Choice
from osejax.signals.interpolation import interpolate, segment_at
from osejax.signals.rows import Form, Rows, Times, union
from osejax.signals.vectors import numpy_for

Entries = Int[np.ndarray, " entries"]
Flat = Float[Any, "*batch size"]
Box = Float[Any, "2 size"]


class Places(NamedTuple):
    """Where the inputs of one form lie in a point."""

    values: Int[np.ndarray, "points columns"]
    jumps: Int[np.ndarray, "jumps columns"]


class PointLayout:
    """The order of a point: control points by time and input, searched parameters, and jumps.

    Args:
        rows: The inputs.
        choices: For each input and then each entry of the searched parameters, any `Choice`.
        narrowed: Entries that have fewer choices than that. `None` marks those of real inputs.

    Attributes:
        cut: The number of control points.
        size: The length of a point.
    """

    def __init__(
        self,
        rows: Rows,
        choices: tuple[Choice | None, ...],
        narrowed: tuple[tuple[tuple[int, ...], Choice | None], ...],
    ) -> None:
        self.rows, self._choices, self._narrowed = rows, choices, narrowed
        self.inputs = len(rows.forms)
        self.cut = sum(form.count for form in rows.forms)
        self.first_jump = self.cut + len(choices) - self.inputs
        self.size = self.first_jump + sum(form.count - 1 for form in rows.forms if form.dwell)
        self._is_table = len({form[:2] for form in rows.groups}) == 1

    @functools.cached_property
    def times(self) -> Times:
        """The instants at which any input has a control point, with jumps evenly spaced."""
        return union([form.times(self.rows.horizon) for form in self.rows.groups])

    @functools.cached_property
    def _starts(self) -> Bool[np.ndarray, "times inputs"]:
        starts = np.zeros((len(self.times), self.inputs), bool)
        for form, columns in self.rows.groups.items():
            starts[np.ix_(segment_at(self.times, form.times(self.rows.horizon)), columns)] = True
        return starts

    @functools.cached_property
    def table(self) -> Int[np.ndarray, "times inputs"]:
        """The entry that is in force for each input at each of `times`."""
        numbers = self._starts.cumsum().reshape(self._starts.shape) - 1
        return np.maximum.accumulate(np.where(self._starts, numbers, 0))

    @functools.cached_property
    def reach(self) -> Int[np.ndarray, "times #inputs"]:
        """The last of `times` at which each entry of `table` is still in force."""
        if self._is_table:
            return np.arange(len(self.times))[:, None]
        return np.stack([np.searchsorted(own, own, side="right") - 1 for own in self.table.T], 1)

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " before_jumps"]:
        """For each entry but the jumps, its input or its entry of the searched parameters."""
        return np.append(self._starts.nonzero()[1], np.arange(self.inputs, len(self._choices)))

    @functools.cached_property
    def places(self) -> dict[Form, Places]:
        """The entries of each form of input."""
        places, first = {}, self.first_jump
        for form, columns in self.rows.groups.items():
            own = segment_at(self.times, form.times(self.rows.horizon))
            shape = (form.count - 1 if form.dwell else 0, len(columns))
            jumps = np.arange(first, first := first + math.prod(shape)).reshape(shape)
            places[form] = Places(self.table[np.ix_(own, columns)], jumps)
        return places

    @functools.cached_property
    def choices(self) -> dict[Choice, Entries]:
        """The entries that have each choice."""
        if not any(self._choices):
            return {}
        own = {entry: self._choices[owner] for entry, owner in enumerate(self.owners.tolist())}
        own |= {entry: choice for entries, choice in self._narrowed for entry in entries}
        found: dict[Choice, list[int]] = {}
        for entry, choice in own.items():
            if choice:
                found.setdefault(choice, []).append(entry)
        return {choice: np.array(entries) for choice, entries in found.items()}

    @functools.cached_property
    def counts(self) -> Float[np.ndarray, " size"]:
        """The number of values that each entry can take, or 0 if they are real."""
        counts = np.zeros(self.size)
        for choice, entries in self.choices.items():
            counts[entries] = float(choice._count)
        for form, places in self._of(lambda form: form.dwell):
            counts[places.jumps] = self._slack(form) + 1
        return counts

    def jump_bounds(self) -> Float[np.ndarray, "jumps 2"]:
        """The earliest and the latest output step of each searched jump."""
        bounds = np.zeros((self.size - self.first_jump, 2))
        for form, places in self._of(lambda form: form.dwell):
            earliest = _earliest(form)[..., None]
            bounds[places.jumps - self.first_jump] = earliest + np.array([0, self._slack(form)])
        return bounds

    def reaches(self, form: Form) -> Float[np.ndarray, " gaps"]:
        """The most that an input with a rate may change from one control point to the next."""
        return np.multiply(form.rate or math.inf, np.diff(form.times(self.rows.horizon)))

    def split(self, point: Flat) -> tuple[Float[Any, "*batch times inputs"], Any]:
        """The control points as a table, and the rest."""
        if not self._is_table:
            return point[..., self.table], point[..., self.cut :]
        table = point[..., : self.cut].reshape(*point.shape[:-1], len(self.times), self.inputs)
        return table, point[..., self.cut :]

    def join(self, table: Float[Any, "*batch times inputs"], rest: Any) -> Flat:
        """Undo `split`. Each entry is taken from the first row in which it is in force."""
        flat = table.reshape(*table.shape[:-2], len(self.times) * self.inputs)
        flat = flat if self._is_table else flat[..., np.flatnonzero(self._starts)]
        return numpy_for(table, rest).concatenate([flat, rest], axis=-1)

    def values(self, point: Flat, box: Box) -> Flat:
        """The admissible values that a point stands for."""
        xp, (lower, upper) = numpy_for(point), box
        values = real = _between(lower, upper, point, xp is np or bool(self._narrowed))
        for choice, entries in self.choices.items():
            chosen = choice._at(cell(point[..., entries], float(choice._count)))
            if xp is not np:  # a gradient passes as if the values between were allowed
                chosen += real[..., entries] - jax.lax.stop_gradient(real[..., entries])
            values = _set(values, entries, chosen)
        for form, (entries, _) in self._of(lambda form: form.rate):
            limits = lower[entries], upper[entries], self.reaches(form)
            values = _set(values, entries, _within_rate(point[..., entries], *limits))
        for form, (_, jumps) in self._of(lambda form: form.dwell):
            delays = xp.sort(cell(point[..., jumps], self._slack(form) + 1), axis=-2)
            values = _set(values, jumps, _earliest(form) + delays)
        return values

    def point(self, values: Flat, box: Box) -> Flat:
        """Undo `values`. Constant entries give 0, and a choice the middle of its share."""
        xp, (lower, upper) = numpy_for(values), box
        point = _share(lower, upper, values)
        for choice, entries in self.choices.items():
            position = choice._nearest(values[..., entries])
            point = _set(point, entries, (position + 0.5) / float(choice._count))
        for form, (entries, _) in self._of(lambda form: form.rate):
            own, reach = values[..., entries], self.reaches(form)[:, None]
            least = xp.maximum(lower[entries[1:]], own[..., :-1, :] - reach)
            most = xp.minimum(upper[entries[1:]], own[..., :-1, :] + reach)
            point = _set(point, entries[1:], _share(least, most, own[..., 1:, :]))
        for form, (_, jumps) in self._of(lambda form: form.dwell):
            delays = values[..., jumps] - _earliest(form)
            point = _set(point, jumps, (delays + 0.5) / (self._slack(form) + 1))
        return point

    def to_rows(self, values: Flat) -> Float[Any, "*batch rows inputs"]:
        """The input array that has these values."""
        xp, rows, parts = numpy_for(values), self.rows, []
        if self._is_table and not rows.grid.size:
            return self.split(values)[0]
        for form, (entries, jumps) in self.places.items():
            own = values[..., entries]
            if form.dwell:
                steps = segment_at(rows.grid, rows.times)[:, None, None]
                passed = (values[..., None, jumps] <= steps).sum(-2)
                parts.append(xp.take_along_axis(own, passed, -2))
                continue
            own = xp.moveaxis(own, -2, 0)
            part: Any = interpolate(rows.times[rows.own(form)], own, rows.times, form.interpolation)
            part = np.clip(part, own.min(0), own.max(0)) if xp is np else part
            parts.append(xp.moveaxis(part, 0, -2))
        return rows.joined(parts)

    def from_rows(self, inputs: Float[Any, "*batch rows inputs"], searched: Any) -> Flat:
        """Undo `to_rows`, as far as an input has the shape that it is meant to have."""
        xp, rows = numpy_for(inputs, searched), self.rows
        if self._is_table and not rows.grid.size:
            return self.join(inputs, searched)
        values = xp.zeros((*inputs.shape[:-2], self.size))
        values = _set(values, np.arange(self.cut, self.first_jump), searched)
        for form, (entries, jumps) in self.places.items():
            own = inputs[..., rows.groups[form]]
            if not form.dwell:
                values = _set(values, entries, own[..., rows.own(form), :])
                continue
            # This needs their values, so an input with searched jumps cannot be traced.
            held = np.asarray(own)[..., segment_at(rows.times, rows.grid), :]
            starts = np.apply_along_axis(_segment_starts, -2, held, form)
            values = _set(values, entries, np.take_along_axis(held, starts, -2))
            values = _set(values, jumps, starts[..., 1:, :])
        return values

    def _of(self, is_wanted: Any) -> list[tuple[Form, Places]]:
        return [(form, self.places[form]) for form in self.rows.groups if is_wanted(form)]

    def _slack(self, form: Form) -> int:
        """The output steps that are left when each segment has had its dwell."""
        return self.rows.grid.size - form.count * form.dwell


def cell(point: Float[Any, "*shape"], count: Any) -> Float[Any, "*shape"]:
    """In which of `count` equal parts of [0, 1] each entry lies.

    The product is in float32 on every side, so a replay picks what the search picked.
    """
    xp = numpy_for(point)
    part = xp.floor(point.astype(np.float32) * np.float32(count)).astype(point.dtype)
    return xp.clip(part, 0, count - 1)


def _earliest(form: Form) -> Int[np.ndarray, "jumps 1"]:
    return np.arange(1, form.count)[:, None] * form.dwell


def _set(array: Any, entries: np.ndarray, values: Any) -> Any:
    if isinstance(array, jax.Array):
        return array.at[..., entries].set(values)
    array[..., entries] = values
    return array


def _between(lower: Any, upper: Any, share: Any, exactly: bool = True) -> Any:
    """With `exactly`, rounding cannot leave the bounds. A clip would halve the gradient on them."""
    values = lower * (1 - share) + upper * share
    if not exactly:
        return values
    xp = numpy_for(values)
    return xp.where(values < lower, lower, xp.where(values > upper, upper, values))


def _share(lower: Any, upper: Any, values: Any) -> Any:
    return (values - lower) / numpy_for(lower, upper).where(upper > lower, upper - lower, 1)


def _within_rate(
    shares: Float[Any, "*batch points columns"],
    lower: Float[Any, "points columns"],
    upper: Float[Any, "points columns"],
    reaches: Float[np.ndarray, " gaps"],
) -> Float[Any, "*batch points columns"]:
    """Each share is of what can be reached from the control point before: 1 is the fastest rise."""
    xp = numpy_for(shares)
    shares = xp.moveaxis(shares, -2, 0)

    def follow(before: Any, point: tuple[Any, ...]) -> tuple[Any, Any]:
        share, least, most, reach = point
        least, most = xp.maximum(least, before - reach), xp.minimum(most, before + reach)
        return (value := _between(least, most, share)), value

    first = _between(lower[0], upper[0], shares[0])
    later = shares[1:], lower[1:], upper[1:], reaches
    if xp is not np:
        values = xp.concatenate([first[None], jax.lax.scan(follow, first, later)[1]])
    else:
        values = [first]
        for point in zip(*later, strict=True):
            values.append(follow(values[-1], point)[0])
    return xp.moveaxis(xp.asarray(values), 0, -2)


def _segment_starts(held: Float[np.ndarray, " steps"], form: Form) -> Int[np.ndarray, " segments"]:
    """Where an input jumps. If it does so less often than it may, a long segment counts as two."""
    starts = [0, *(np.flatnonzero(np.diff(held)) + 1).tolist()][: form.count]
    while len(starts) < form.count:
        longest = int(np.diff([*starts, len(held)]).argmax())
        starts = sorted([*starts, min(starts[longest] + form.dwell, len(held) - 1)])
    return np.array(starts)
