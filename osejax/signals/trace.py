"""Named signals on shared time stamps."""

import datetime
import enum
import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.errors import InputError, unknown_name
from osejax.signals.vectors import entries_of, numpy_for

_COMPLEX = "these are complex. Take their real part, or their size."


class Status(enum.IntEnum):
    """How a simulation ended. Stored runs hold these numbers, so they never change."""

    OK = 0
    DIVERGED = 1  # an output or a state is NaN or infinite
    TOO_MANY_EVENTS = 2  # guards fired more often within one step than the cap allows
    SOLVER_FAILED = 3  # an adaptive or implicit solver could not finish a step
    RAISED = 4  # a black box raised an exception or returned something unusable
    TIMED_OUT = 5
    CRASHED = 6  # a black box's process died
    UNDEFINED = 7  # a requirement has no value on the trace, as with 0 / 0
    ENDED_EARLY = 8  # a simulator returned less than the horizon
    ENDED_OFF_GRID = 9  # the same, between two samples: the later one holds its last values


def as_seconds(time: Any) -> Float[np.ndarray, " time"]:
    """A copy of some time stamps in float64 seconds, with NaN for those that are missing.

    Durations keep their origin, and dates count from the first.
    """
    try:
        array = _unmasked(time)
        if array.dtype.kind == "M" or isinstance(next(array.flat, 0), datetime.date):
            array = _in_utc(array) if array.dtype.kind == "O" else array
            array = array - array.flat[:1]
        return np.array(_as_real(array), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"time must hold seconds, durations or dates: {error}") from None


class Stamps:
    """Time stamps that hash by value, so that `jit` can treat them as static.

    Attributes:
        repeats: Whether some samples share an instant, which needs `may_repeat`.
    """

    def __init__(self, time: Any, *, may_repeat: bool = False) -> None:
        self.array = as_seconds(time)
        if self.array.ndim != 1 or self.array.size == 0:
            raise InputError(f"time must be a list of numbers, not of shape {self.array.shape}.")
        if not np.isfinite(self.array).all():
            raise InputError("time holds NaN or infinity; give every sample a time stamp.")
        steps = np.diff(self.array)
        if (backwards := np.flatnonzero(steps < 0 if may_repeat else steps <= 0)).size:
            before, after = self.array[backwards[0] : backwards[0] + 2]
            raise InputError(f"time must increase, but {after:g} follows {before:g}.")
        self.repeats = not steps.all()
        self.array.flags.writeable = False
        self._digest = hashlib.sha256(self.array.tobytes()).digest()

    @property
    def gaps(self) -> Float[np.ndarray, " gaps"]:
        """The seconds between each instant and the next."""
        steps = np.diff(self.array)
        return steps[steps > 0]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stamps) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"{self.array.size} samples from {self.array[0]:g} to {self.array[-1]:g} s"


def check_names(kind: str, names: Iterable[str]) -> tuple[str, ...]:
    """Return `names` as a tuple, refusing empty and repeated ones."""
    names = (names,) if isinstance(names, str) else tuple(names)
    faults = [
        f"{name!r} is given {count} times" for name, count in Counter(names).items() if count > 1
    ]
    faults += [
        f"{name!r} is not a name" for name in names if not isinstance(name, str) or not name.strip()
    ]
    if faults:
        raise InputError(f"each {kind} needs a name of its own, but {' and '.join(faults)}.")
    return names


class Trace(eqx.Module):
    """Named signals on shared time stamps: one trace, or a batch of them.

    `trace["speed"]` has shape `(*batch, time)`. The time stamps are static, the values are
    pytree leaves, and NumPy values keep their precision. A vector is a signal for each entry, such
    as `"pos[0]"`, and `trace["pos"]` stacks those along a last axis.

    Args:
        time: Time stamps in order: seconds, durations, or dates, which count from the first. A
            stamp may repeat, as for the values just before and just after an event.
        signals: The values of each signal, all of shape `(*batch, time)`. Masked ones are NaN.
        integer: The names of the signals that take whole numbers only, such as a gear.
        status: The `Status` of each simulation. Default: OK.
    """

    stamps: Stamps = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    integer: tuple[str, ...] = eqx.field(static=True)
    values: tuple[Float[Array, "*batch time"], ...]
    status: Int[Array, "*batch"]

    def __init__(
        self,
        time: Any,
        signals: Mapping[str, Any],
        *,
        integer: Iterable[str] = (),
        status: Any = None,
    ) -> None:
        self.stamps = time if isinstance(time, Stamps) else Stamps(time, may_repeat=True)
        self.names = check_names("signal", signals)
        self.integer = check_names("integer signal", integer)
        for name in self.integer:
            if name not in self.names:
                raise unknown_name("integer signal", name, self.names)
        values: list[Any] = [_as_values(name, value) for name, value in signals.items()]
        batch = values[0].shape[:-1] if values else np.shape(status)
        for name, value in zip(self.names, values, strict=True):
            if value.shape != (*batch, self.stamps.array.size):
                raise InputError(
                    f"signal {name!r} has shape {value.shape}, but needs "
                    f"{(*batch, self.stamps.array.size)}: one value for each time stamp."
                )
            if name in self.integer and isinstance(value, np.ndarray):
                _check_whole(name, value)
        self.values = tuple(values)
        status = np.zeros(batch, np.int32) if status is None else status
        self.status = status if isinstance(status, jax.Array) else np.asarray(status, np.int32)  # type: ignore[assignment]

    @property
    def time(self) -> Float[np.ndarray, " time"]:
        """The time stamps in seconds."""
        return self.stamps.array

    @property
    def signals(self) -> dict[str, Float[Array, "*batch time"]]:
        """The values of each signal, by name."""
        return dict(zip(self.names, self.values, strict=True))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch: `()` for one trace."""
        return np.shape(self.status)

    def __getitem__(self, name: str) -> Float[Array, "*batch time"]:
        if name in self.names:
            return self.values[self.names.index(name)]
        entries, shape = entries_of(name, self.names)
        if not entries:
            raise unknown_name("signal", name, self.names)
        stacked = numpy_for(*self.values).stack([self[entry] for entry in entries], -1)
        return stacked.reshape(*stacked.shape[:-1], *shape)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def select(self, index: Any) -> "Trace":
        """Pick traces from a batch by an index, a slice or a mask."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        batch = f", batch {self.batch_shape}" if self.batch_shape else ""
        return f"Trace({', '.join(self.names)}; {self.stamps!r}{batch})"


def _check_whole(name: str, values: np.ndarray) -> None:
    if (fractions := values[np.round(values) != values]).size and not np.isnan(fractions).all():
        raise InputError(
            f"{name!r} is declared an integer, but takes the value {np.nanmax(fractions):g}. "
            "Round it, or do not declare it."
        )


def _as_values(name: str, value: Any) -> Any:
    try:
        if not isinstance(value, jax.Array):
            return _as_real(_unmasked(value))
        if jax.dtypes.issubdtype(value.dtype, np.complexfloating):
            raise TypeError(_COMPLEX)
        return value if jax.dtypes.issubdtype(value.dtype, np.floating) else value.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"signal {name!r} must hold numbers: {error}") from None


def _unmasked(values: Any) -> np.ndarray:
    """An array with NaN or NaT for what a mask hides."""
    rows = values if isinstance(values, list | tuple) else [values]
    if not any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows))):
        return np.asarray(values)
    masked: Any = np.ma.stack(values) if rows is values else values
    if masked.dtype.kind in "mM":
        return masked.filled(masked.dtype.type("NaT"))
    return (masked if masked.dtype.kind in "fc" else masked.astype(np.float64)).filled(np.nan)


def _as_real(array: np.ndarray) -> np.ndarray:
    """Floats, with durations in seconds. A plain cast would count a duration's ticks."""
    if array.dtype.kind == "O" and isinstance(next(array.flat, 0), datetime.timedelta):
        return (array / datetime.timedelta(seconds=1)).astype(np.float64)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    if array.dtype.kind in "cM":
        raise TypeError(_COMPLEX if array.dtype.kind == "c" else "these are dates.")
    return array if array.dtype.kind == "f" else array.astype(np.float64)


def _in_utc(dates: np.ndarray) -> np.ndarray:
    """Python subtracts dates of one time zone by the wall clock, which may jump by an hour."""
    return np.array(
        [d.astimezone(datetime.UTC) if getattr(d, "tzinfo", None) else d for d in dates.flat]
    ).reshape(dates.shape)
