"""What a search may choose: input signals, parameters and initial conditions."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osejax.errors import InputError, check_count, check_positive, unknown_name
from osejax.signals.interpolation import INTERPOLATIONS, interpolate
from osejax.signals.trace import Stamps, check_names
from osejax.trees import replaced

Bounds = Mapping[str, tuple[Any, Any]]
MAX_SEGMENTS = 10_000_000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class InputSpace:
    """The box that a search ranges over.

    An *input* is an array of shape `(segments, inputs)` in the model's units. A *point* is what
    methods see: a vector in the unit cube, holding the input row by row and then the searched
    parameters. `decode` and `encode` convert between the two.

    Args:
        inputs: The lower and upper bound of each input signal.
        horizon: The length of a simulation in seconds.
        segments: The number of rows, evenly spaced, or the time of each row, starting at 0.
            Evenly spaced rows of a linear or cubic input include both 0 and the horizon.
        interpolation: `"constant"`, `"linear"` or `"cubic"` (monotone, so it stays in bounds).
        search: The bounds of each searched parameter or initial condition. Bounds that are arrays,
            as in `([0, 0], [1, 5])`, search each entry.

    Attributes:
        bounds: Those of each input, and then of each entry of the searched parameters.
        searched_shapes: The shape of each searched parameter.
    """

    names: tuple[str, ...]
    searched: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    horizon: float
    spacing: int | tuple[float, ...]
    interpolation: str
    searched_shapes: tuple[tuple[int, ...], ...]

    def __init__(
        self,
        inputs: Bounds,
        horizon: float,
        segments: int | Sequence[float] = 1,
        interpolation: str = "constant",
        search: Bounds | None = None,
    ) -> None:
        search = search or {}
        if not isinstance(inputs, Mapping) or not isinstance(search, Mapping):
            raise InputError("inputs and search map names to bounds, as in {'throttle': (0, 100)}.")
        if interpolation not in INTERPOLATIONS:
            raise unknown_name("interpolation", interpolation, INTERPOLATIONS)
        check_names("input and searched parameter", [*inputs, *search])
        horizon = check_positive("horizon", horizon)
        boxes = {name: _entry_bounds(name, bounds) for name, bounds in search.items()}
        entries = [(name, pair) for name, box in boxes.items() for pair in box.reshape(-1, 2)]
        fields = {
            "names": tuple(inputs),
            "searched": tuple(search),
            "bounds": tuple(_check_bounds(*entry) for entry in [*inputs.items(), *entries]),
            "horizon": horizon,
            "spacing": _check_spacing(segments),
            "interpolation": interpolation,
            "searched_shapes": tuple(box.shape[:-1] for box in boxes.values()),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def inputs(self) -> dict[str, tuple[float, float]]:
        """The bounds of each input signal."""
        return dict(zip(self.names, self.bounds, strict=False))

    @property
    def search(self) -> dict[str, tuple[Any, Any]]:
        """The bounds of each searched parameter or initial condition."""
        boxes = self.by_name(np.reshape(self.bounds[len(self.names) :], (-1, 2)).T)
        return {name: (box[0].tolist(), box[1].tolist()) for name, box in boxes.items()}

    @property
    def segments(self) -> int:
        """The number of rows in an input."""
        return self.spacing if isinstance(self.spacing, int) else len(self.spacing)

    @property
    def times(self) -> Float[np.ndarray, " segments"]:
        """The time of each row."""
        if not isinstance(self.spacing, int):
            return np.array(self.spacing)
        intervals = self.spacing - (self.interpolation != "constant")
        return np.arange(self.spacing) * self.horizon / max(intervals, 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one input: `(segments, inputs)`."""
        return self.segments, len(self.names)

    @property
    def size(self) -> int:
        """The length of a point."""
        return math.prod(self.shape) + len(self.bounds) - len(self.names)

    @property
    def box(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
        """The lower and upper bound of each entry of a point, in the model's units."""
        bounds = np.array(self.bounds).reshape(-1, 2)
        signals, searched = np.split(bounds, [len(self.names)])
        lower, upper = np.concatenate([np.tile(signals, (self.segments, 1)), searched]).T
        return lower, upper

    def _unit(self) -> "InputSpace":
        """This space with the bounds (0, 1), or (0, 0) where they are equal."""
        return replaced(self, bounds=tuple((0.0, float(a < b)) for a, b in self.bounds))

    def split(
        self, point: Float[Array, "*batch size"]
    ) -> tuple[Float[Array, "*batch segments inputs"], Float[Array, "*batch searched"]]:
        """Separate a point's rows from its searched parameters, without scaling them."""
        cut = math.prod(self.shape)
        return point[..., :cut].reshape(*point.shape[:-1], *self.shape), point[..., cut:]

    def join(
        self,
        rows: Float[Array, "*batch segments inputs"],
        searched: Float[Array, "*batch searched"],
    ) -> Float[Array, "*batch size"]:
        """Undo `split`."""
        flat = rows.reshape(*rows.shape[:-2], math.prod(self.shape))
        return _numpy_for(rows, searched).concatenate([flat, searched], axis=-1)

    def decode(
        self, point: Any
    ) -> tuple[Float[Array, "*batch segments inputs"], dict[str, Float[Array, "*batch"]]]:
        """Turn points into inputs and parameter values. NumPy points decode in float64."""
        lower, upper = self.box
        if isinstance(point, jax.Array):
            values: Any = lower * (1 - point) + upper * point
        else:
            point = np.asarray(point, np.float64)
            values = np.clip(lower * (1 - point) + upper * point, lower, upper)
        rows, searched = self.split(values)
        return rows, self.by_name(searched)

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
        """Turn inputs and parameter values into points. Constant entries encode as 0."""
        values = [(parameters or {})[name] for name in self.searched]
        xp = _numpy_for(inputs, *values)
        inputs = xp.asarray(inputs, dtype=float)
        batch = inputs.shape[:-2]
        columns = [xp.asarray(value, dtype=float).reshape(*batch, -1) for value in values]
        searched = xp.concatenate([xp.zeros((*batch, 0)), *columns], axis=-1)
        lower, upper = self.box
        return (self.join(inputs, searched) - lower) / np.where(upper > lower, upper - lower, 1)

    def sample(self, key: Array | int, count: int) -> Float[Array, "count segments inputs"]:
        """Draw `count` inputs uniformly within the bounds. `key` is a JAX key or a seed."""
        key = jax.random.key(key) if isinstance(key, int) else key
        return self.decode(jax.random.uniform(key, (count, self.size)))[0]

    def signals(self, inputs: Any, time: Any) -> dict[str, Float[Array, " time"]]:
        """The value of each input signal at the given instants, for one input."""
        values = interpolate(self.times, inputs, time, self.interpolation)
        return {name: values[:, i] for i, name in enumerate(self.names)}


def as_numbers(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameter values as results hold them: Python floats, or else float64 arrays."""
    arrays = {name: np.array(value, np.float64) for name, value in parameters.items()}
    return {name: value if value.ndim else value.item() for name, value in arrays.items()}


def _numpy_for(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _refuse_traced(name: str, bounds: object) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds)):
        raise InputError(
            f"the bounds of {name!r} cannot be traced. Keep them fixed, and scale the value by a "
            "parameter inside the model."
        )


def _entry_bounds(name: str, bounds: Any) -> Float[np.ndarray, "*shape 2"]:
    _refuse_traced(name, bounds)
    try:
        lower, upper = (np.asarray(bound, np.float64) for bound in bounds)
        return np.stack(np.broadcast_arrays(lower, upper), -1)
    except (TypeError, ValueError):
        raise InputError(
            f"the bounds of {name!r} must be (lower, upper), as numbers or as arrays of its shape, "
            f"not {bounds!r}."
        ) from None


def _check_bounds(name: str, bounds: Any) -> tuple[float, float]:
    _refuse_traced(name, bounds)
    try:
        lower, upper = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"the bounds of {name!r} must be (lower, upper), not {bounds!r}."
        ) from None
    if not (math.isfinite(lower) and math.isfinite(upper)):
        raise InputError(f"the bounds of {name!r} must be finite, not ({lower:g}, {upper:g}).")
    if lower > upper:
        raise InputError(
            f"the bounds of {name!r} are reversed: write ({upper:g}, {lower:g}), lower first."
        )
    return lower, upper


def _check_spacing(segments: Any) -> int | tuple[float, ...]:
    if isinstance(segments, numbers.Number):
        if check_count("segments", segments) > MAX_SEGMENTS:
            raise InputError(f"{segments} segments are too many; the limit is {MAX_SEGMENTS:,}.")
        return check_count("segments", segments)
    times = Stamps(segments).array
    if times[0] != 0:
        raise InputError(f"the first row of an input must be at time 0, not {times[0]:g}.")
    return tuple(times.tolist())
