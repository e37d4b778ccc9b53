"""What a search may choose: input signals, parameters and initial conditions."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from osejax.errors import InputError, check_positive, unknown_name
from osejax.signals.inputs import (
    Choice,
    Extent,
    Input,
    Spacing,
    as_input,
    as_values,
    check_spacing,
    entry_bounds,
    for_each_entry,
)
from osejax.signals.interpolation import INTERPOLATIONS, evaluated
from osejax.signals.points import Box, PointLayout
from osejax.signals.rows import Form, Rows
from osejax.signals.trace import check_names
from osejax.signals.vectors import Shape, entry_names, numpy_for
from osejax.trees import replaced

Bounds = Mapping[str, Any]  # by name: `(lower, upper)`, a `Choice`, or for an input an `Input`
Narrowed = tuple[tuple[tuple[int, ...], tuple[float, float] | Choice], ...]
_PLAIN = Input()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False, repr=False)
class InputSpace:
    """The inputs and parameters that a search ranges over.

    An *input* is an array of shape `(segments, inputs)` in the model's units, with a row for each
    of `times`. A *point* is what methods see: a vector in the unit cube, holding the control points
    row by row, then the searched parameters, and then any searched jumps. `decode` and `encode`
    convert between the two, and every point decodes to an admissible input.

    Args:
        inputs: For each input signal its bounds `(lower, upper)`, a `Choice` or an `Input`.
        horizon: The length of a simulation in seconds.
        segments: The number of rows, evenly spaced, or the time of each row, starting at 0.
            Evenly spaced rows of a linear or cubic input include both 0 and the horizon.
        interpolation: `"constant"`, `"linear"` or `"cubic"` (monotone, so it stays in bounds).
        search: The bounds or the `Choice` of each searched parameter or initial condition. Bounds
            that are arrays, as in `([0, 0], [1, 5])`, search each entry.
        output_step: The seconds between the instants at which a searched jump may fall. Default:
            a hundredth of the horizon.

    Attributes:
        names: Those of an input's columns. A vector has one for each entry, such as `"force[0]"`.
        bounds: Those of each column, and then of each entry of the searched parameters.
        searched_shapes: The shape of each searched parameter.
    """

    names: tuple[str, ...]
    searched: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    horizon: float
    spacing: Spacing
    interpolation: str
    searched_shapes: tuple[Shape, ...]
    _choices: tuple[Choice | None, ...]  # like `bounds`
    _shapes: tuple[Input, ...]  # of each column, without its values
    _vectors: tuple[tuple[str, Shape], ...]
    _steps: int  # of the output grid, if any jumps are searched
    _narrowed: Narrowed  # what an assumption leaves to some entries of a point

    def __init__(
        self,
        inputs: Bounds,
        horizon: float,
        segments: int | Sequence[float] = 1,
        interpolation: str = "constant",
        search: Bounds | None = None,
        *,
        output_step: float | None = None,
    ) -> None:
        search = search or {}
        if not isinstance(inputs, Mapping) or not isinstance(search, Mapping):
            raise InputError("inputs and search map names to bounds, as in {'throttle': (0, 100)}.")
        if interpolation not in INTERPOLATIONS:
            raise unknown_name("interpolation", interpolation, INTERPOLATIONS)
        check_names("input and searched parameter", [*inputs, *search])
        horizon = check_positive("horizon", horizon)
        given = {name: as_input(declared) for name, declared in inputs.items()}
        values = {name: each.values for name, each in given.items()}
        values |= {name: _searched_values(name, declared) for name, declared in search.items()}
        boxes = {name: entry_bounds(name, each) for name, each in values.items()}
        shapes = {name: box.shape[:-1] for name, box in boxes.items()}
        columns = [(e, name) for name in inputs for e in entry_names(name, shapes[name])]
        owners = [name for name in boxes for _ in range(math.prod(shapes[name]))]
        steps = round(horizon / check_positive("output_step", output_step or horizon / 100))
        fields = {
            "names": check_names("input", [column for column, _ in columns]),
            "searched": tuple(search),
            "bounds": tuple(
                (a, b) for box in boxes.values() for a, b in box.reshape(-1, 2).tolist()
            ),
            "horizon": horizon,
            "spacing": check_spacing(segments),
            "interpolation": interpolation,
            "searched_shapes": tuple(shapes[name] for name in search),
            "_choices": tuple(values[n] if isinstance(values[n], Choice) else None for n in owners),
            "_shapes": tuple(given[name]._with(None) for _, name in columns),
            "_vectors": tuple((name, shapes[name]) for name in inputs if shapes[name]),
            "_steps": max(steps, 1) * any(each.dwell is not None for each in given.values()),
            "_narrowed": (),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        self._check_dwells()

    def __repr__(self) -> str:
        inputs, search = (
            {name: getattr(extent, "declared", extent) for name, extent in bounds.items()}
            for bounds in (self.inputs, self.search)
        )
        settings = self.horizon, self.spacing, self.interpolation
        return f"InputSpace({', '.join(map(repr, (inputs, *settings, search)))})"

    @property
    def inputs(self) -> dict[str, tuple[float, float]]:
        """The bounds of each column. Given to a model, they bring their choice or shape along."""
        parts = zip(self.names, self.bounds, self._choices, self._shapes, strict=False)
        return {
            name: _extent(bounds, choice if shape == _PLAIN else shape._with(choice or bounds))
            for name, bounds, choice, shape in parts
        }

    @property
    def search(self) -> dict[str, tuple[Any, Any]]:
        """The bounds of each searched parameter or initial condition, which bring their choice."""
        boxes = self.by_name(np.reshape(self.bounds[len(self.names) :], (-1, 2)).T)
        return {
            name: _extent((box[0].tolist(), box[1].tolist()), self._choice(name))
            for name, box in boxes.items()
        }

    @property
    def segments(self) -> int:
        """The number of rows in an input."""
        return len(self._rows.times)

    @property
    def times(self) -> Float[np.ndarray, " segments"]:
        """The time of each row: all control points, and the output grid if jumps are searched."""
        return self._rows.times.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one input: `(segments, inputs)`."""
        return self.segments, len(self.names)

    @property
    def size(self) -> int:
        """The length of a point."""
        return self._layout.size

    @property
    def box(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
        """The lower and upper bound of each entry of a point, in the model's units.

        Those of a searched jump count output steps.
        """
        bounds = np.array(self.bounds).reshape(-1, 2)[self._layout.owners]
        for entries, values in self._narrowed:
            bounds[list(entries)] = values._bounds if isinstance(values, Choice) else values
        lower, upper = np.concatenate([bounds, self._layout.jump_bounds()]).T
        return lower, upper

    def split(
        self, point: Float[Array, "*batch size"]
    ) -> tuple[Float[Array, "*batch rows inputs"], Float[Array, "*batch rest"]]:
        """Separate a point's control points from its searched parameters and jumps, unscaled.

        An input with fewer control points than others repeats them, and searched jumps count as
        evenly spaced.
        """
        return self._layout.split(point)

    def join(
        self, rows: Float[Array, "*batch rows inputs"], searched: Float[Array, "*batch rest"]
    ) -> Float[Array, "*batch size"]:
        """Undo `split`."""
        return self._layout.join(rows, searched)

    def decode(
        self, point: Any
    ) -> tuple[Float[Array, "*batch segments inputs"], dict[str, Float[Array, "*batch"]]]:
        """Turn points into inputs and parameter values. NumPy points decode in float64."""
        point = point if isinstance(point, jax.Array) else np.asarray(point, np.float64)
        return self._decode(point, self.box)

    def by_name(self, searched: Any) -> dict[str, Any]:
        """The searched parameters in their own shapes, from the second part of a `split`."""
        values, start = {}, 0
        for name, shape in zip(self.searched, self.searched_shapes, strict=True):
            entries = searched[..., start : (start := start + math.prod(shape))]
            values[name] = entries.reshape(entries.shape[:-1] + shape)
        return values

    def values(self, point: Any) -> tuple[Float[np.ndarray, "segments inputs"], dict[str, Any]]:
        """`decode` for one point on the host, with single parameters as Python numbers."""
        rows, parameters = self.decode(np.asarray(point))
        return np.asarray(rows), as_numbers(parameters)

    def encode(
        self, inputs: Any, parameters: Mapping[str, Any] | None = None
    ) -> Float[Array, "*batch size"]:
        """Turn admissible inputs and parameter values into points. Constant entries encode as 0."""
        return self._layout.point(self._to_values(inputs, parameters), self.box)

    def sample(self, key: Array | int, count: int) -> Float[Array, "count segments inputs"]:
        """Draw `count` inputs, from uniform points. `key` is a JAX key or a seed."""
        key = jax.random.key(key) if isinstance(key, int) else key
        return self.decode(jax.random.uniform(key, (count, self.size)))[0]

    def signals(self, inputs: Any, time: Any) -> dict[str, Float[Array, " time"]]:
        """The value of each column at the given instants, for one input."""
        rows = inputs if isinstance(inputs, jax.Array) else np.asarray(inputs, np.float64)
        values = evaluated(self._rows.times, self._rows.powers(rows), time)
        return {name: values[:, i] for i, name in enumerate(self.names)}

    @property
    def _layout(self) -> PointLayout:
        return _layout_of(self)

    @property
    def _rows(self) -> Rows:
        return self._layout.rows

    @property
    def _is_shaped(self) -> bool:
        """Whether any input has a shape of its own, as a choice among linear inputs has."""
        return bool(set(self._shapes) - {_PLAIN}) or self._rows.interpolation != self.interpolation

    def _choice(self, name: str) -> Choice | None:
        """That of a column or a searched parameter, if it has one."""
        if name in self.names:
            return self._choices[self.names.index(name)]
        if name not in self.searched or self.searched_shapes[self.searched.index(name)]:
            return None
        before = self.searched_shapes[: self.searched.index(name)]
        return self._choices[len(self.names) + sum(map(math.prod, before))]

    def _form(self, shape: Input, choice: Choice | None) -> Form:
        spacing = self.spacing if shape.segments is None else shape.segments
        kind = shape.interpolation or ("linear" if shape.rate else self.interpolation)
        kind = "constant" if choice or shape.dwell is not None else kind
        dwell = 0
        if shape.dwell is not None:
            spacing = spacing if isinstance(spacing, int) else len(spacing)
            dwell = max(math.ceil(shape.dwell * self._steps / self.horizon - 1e-9), 1)
        closed = (self.interpolation if shape == _PLAIN else kind) != "constant"
        return Form(spacing, closed and isinstance(spacing, int), kind, shape.rate, dwell)

    def _check_dwells(self) -> None:
        for name, shape in zip(self.names, self._shapes, strict=True):
            form = self._form(shape, None)
            if form.count * form.dwell > self._steps:
                raise InputError(
                    f"{name!r} cannot have {form.count} segments of at least "
                    f"{form.dwell * self.horizon / self._steps:g} s, in whole output steps, within "
                    f"{self.horizon:g} s. Give it a shorter dwell or fewer segments, or the model "
                    "a longer horizon."
                )

    def _grouped(self, columns: Sequence[Any], stack: Any) -> dict[str, Any]:
        """Something for each column, by input: `stack(entries, shape)` makes that of a vector."""
        grouped, first = {}, 0
        vectors = {entry_names(*vector)[0]: vector for vector in self._vectors if all(vector[1])}
        while first < len(columns):
            name, shape = vectors.get(self.names[first], (self.names[first], ()))
            own = columns[first : (first := first + math.prod(shape))]
            grouped[name] = stack(own, shape) if shape else own[0]
        return grouped

    def _decode(self, point: Float[Array, "*batch size"], box: Box) -> tuple[Any, dict[str, Any]]:
        """`decode` with these bounds, which may be traced."""
        return self._from_values(self._layout.values(point, box))

    def _from_values(self, values: Any) -> tuple[Any, dict[str, Any]]:
        layout = self._layout
        return layout.to_rows(values), self.by_name(values[..., layout.cut :])

    def _to_values(self, inputs: Any, parameters: Mapping[str, Any] | None) -> Any:
        given = [(parameters or {})[name] for name in self.searched]
        xp = numpy_for(inputs, *given)
        inputs = xp.asarray(inputs, dtype=float)
        batch = inputs.shape[:-2]
        columns = [xp.asarray(value, dtype=float).reshape(*batch, -1) for value in given]
        searched = xp.concatenate([xp.zeros((*batch, 0)), *columns], axis=-1)
        return self._layout.from_rows(inputs, searched)

    def _reported(
        self, rows: Float[np.ndarray, "segments inputs"]
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows inputs"]]:
        """The times and the rows that results show: none for a jump that was not taken."""
        needed = self._rows.needed(rows)
        return self._rows.times[needed], rows[needed]

    def _changed(self, inputs: Bounds, **settings: Any) -> "InputSpace":
        """With other settings. Bare values keep an input's shape, and a bare shape amends it."""
        columns = {name: as_input(extent) for name, extent in self.inputs.items()}
        vectors = dict(self._vectors)
        for name, given in inputs.items():
            if name not in columns and name not in vectors:
                raise unknown_name("input", name, [*vectors, *columns])
            new, shape = as_input(given), vectors.get(name, ())
            is_shape = isinstance(getattr(given, "declared", given), Input)
            for column, values in zip(
                entry_names(name, shape), for_each_entry(name, new.values, shape), strict=True
            ):
                old = columns[column]
                columns[column] = (
                    new._over(old, values) if is_shape else old._with(values or old.values)
                )
        return replaced(InputSpace(columns, **settings), _vectors=self._vectors)

    def _whole(self) -> "InputSpace":
        """This space as it was before an assumption narrowed it."""
        return replaced(self, _narrowed=())

    def _unit(self) -> "InputSpace":
        """This space with the bounds (0, 1), or (0, 0) where they are equal."""

        def unit(values: Any) -> Any:
            return values if isinstance(values, Choice) else (0.0, float(values[0] < values[1]))

        narrowed = tuple((entries, unit(values)) for entries, values in self._narrowed)
        return replaced(self, bounds=tuple(map(unit, self.bounds)), _narrowed=narrowed)


@functools.lru_cache(maxsize=64)
def _layout_of(space: InputSpace) -> PointLayout:
    forms = tuple(map(space._form, space._shapes, space._choices))
    rows = Rows(forms, space._form(_PLAIN, None), space.horizon, space._steps)
    narrowed = tuple((e, v if isinstance(v, Choice) else None) for e, v in space._narrowed)
    return PointLayout(rows, space._choices, narrowed)


def as_numbers(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameter values as results hold them: Python floats, or else float64 arrays."""
    arrays = {name: np.array(value, np.float64) for name, value in parameters.items()}
    return {name: value if value.ndim else value.item() for name, value in arrays.items()}


def _extent(bounds: tuple[Any, Any], declared: Input | Choice | None) -> tuple[Any, Any]:
    return bounds if declared is None else Extent(bounds, declared)


def _searched_values(name: str, given: Any) -> Any:
    if isinstance(given, Input):
        raise InputError(
            f"{name!r} is a parameter, so it has no shape in time. Give it bounds or a Choice."
        )
    return as_values(given)
