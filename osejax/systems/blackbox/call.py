"""One call of a black-box function: what it is given, and what is made of its answer.

Worker processes load this file without the rest of osejax, so that they start without JAX.
It must import nothing from the package.
"""

import bisect
import dataclasses
import datetime
import itertools
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Instants closer than this, relative to the horizon, are one instant rounded in two ways.
TIME_TOLERANCE = 1e-9
_NUDGE = 1 + 1e-12  # so that 0.3 finds the row at 3 * 0.1


class InputSignal:
    """One input as a function of time: `signal(t)` takes a number or an array of instants.

    JAX may trace them. A row takes over at its own time, and the last row holds for ever. In a
    batched call the result has a leading batch axis, and a vector's entries come last.

    Attributes:
        times: The time of each row.
    """

    def __init__(
        self,
        times: Float[np.ndarray, " segments"],
        powers: Float[np.ndarray, "powers *entries_and_batch segments"],
        axes: int = 0,
    ) -> None:
        self.times, self._powers, self._axes, self._polynomials = times, powers, axes, None
        if isinstance(times, np.ndarray) and isinstance(powers, np.ndarray) and powers.ndim == 2:
            # A solver asks for one instant at a time, and there Python's floats beat NumPy.
            self._starts, self._polynomials = times.tolist(), powers.T[:, ::-1].tolist()

    @property
    def values(self) -> Float[np.ndarray, "*batch segments"]:
        """The value in each row."""
        return self._entries_last(self._powers[0])

    def __call__(self, time: Any) -> Any:
        """The input at `time`."""
        if self._polynomials is not None and isinstance(time, float | int):
            segment = bisect.bisect_right(self._starts, time * _NUDGE, 1) - 1
            elapsed, value = time - self._starts[segment], 0.0
            for power in self._polynomials[segment]:
                value = power + elapsed * value
            return value
        xp = _numpy_for(time, self.times)
        nudge = _nudge(time if xp is np else xp.asarray(time))
        time, times = xp.asarray(time, float), xp.asarray(self.times)
        # JAX would bisect in a loop, which costs more than a simulator's step.
        method = {} if xp is np or len(times) > 128 else {"method": "compare_all"}
        segments = xp.searchsorted(times[1:], time * nudge, side="right", **method)
        powers = self._powers if xp is np else xp.asarray(self._powers)
        values = powers[-1][..., segments]
        for power in powers[-2::-1]:
            values = power[..., segments] + (time - times[segments]) * values
        return self._entries_last(values)

    def within(self, segment: int) -> "InputSignal":
        """The signal on one segment, continued past its ends instead of jumping there."""
        xp = _numpy_for(segment, self.times)
        powers = self._powers if xp is np else xp.asarray(self._powers)
        start = xp.asarray(self.times)[segment][None]
        return InputSignal(start, powers[..., segment][..., None], self._axes)

    def _entries_last(self, values: Any) -> Any:
        axes = self._axes
        return values.transpose(*range(axes, values.ndim), *range(axes)) if axes else values


def _numpy_for(*values: object) -> ModuleType:
    """`jax.numpy` if JAX traces one of the values, and else NumPy."""
    jax = sys.modules.get("jax")
    return jax.numpy if jax and any(isinstance(v, jax.core.Tracer) for v in values) else np


def _nudge(time: object) -> float:
    """The factor that takes an instant to the row that it misses only by rounding."""
    if getattr(time, "dtype", None) == np.float32:
        return 1 + 1e-6
    # In a replay, a float64 time may be a multiple of a step that was rounded to float32.
    jax = sys.modules.get("jax")
    return 1 + 1e-7 if jax and isinstance(time, jax.Array) else _NUDGE


@dataclasses.dataclass(frozen=True)
class Scenario:
    """What the function behind a `BlackBox` or `from_function` is asked to simulate.

    Attributes:
        inputs: Each input by name, as a function of time: `scenario.inputs["throttle"](2.5)`.
        parameters: The value of each parameter. In a batched call, each number is an array with
            one entry for each member.
        time: The instants at which outputs are wanted, evenly spaced from 0 to the horizon.
        rows: The input as an array, with the columns in the order of `inputs`.
        row_times: The time of each row.
        interpolation: `"constant"`, `"linear"` or `"cubic"` between the rows; or `"mixed"`.
    """

    inputs: dict[str, InputSignal]
    parameters: dict[str, Any]
    time: Float[np.ndarray, " time"]
    rows: Float[np.ndarray, "*batch segments inputs"]
    row_times: Float[np.ndarray, " segments"]
    interpolation: str

    @property
    def horizon(self) -> float:
        """The length of the simulation in seconds."""
        return float(self.time[-1])

    @property
    def output_step(self) -> float:
        """Seconds between output samples."""
        return self.horizon / (self.time.size - 1)

    def segments(self) -> Iterator[tuple[float, float, dict[str, InputSignal]]]:
        """Each segment's start, end and inputs, for restarting a solver at every jump.

        These inputs are smooth up to and including the end of their segment.
        """
        starts = self.row_times[self.row_times < self.horizon * (1 - TIME_TOLERANCE)].tolist()
        for index, (start, end) in enumerate(itertools.pairwise([*starts, self.horizon])):
            yield start, end, {name: signal.within(index) for name, signal in self.inputs.items()}


class Ending(NamedTuple):
    """How one simulation ended: the name of its `Status`, why it failed, and its outputs.

    The outputs are NaN from where it failed, or `None` if it gave none.
    """

    status: str
    reason: str = ""
    values: Float[np.ndarray, "outputs time"] | None = None


class SimulationFailure(Exception):
    """A failure whose message says all, so that no place in the code is added to it.

    `answer` is what the simulation produced until then, with its stamps under `"time"`.
    """

    def __init__(self, reason: str, status: str = "RAISED", answer: Any = None) -> None:
        super().__init__(reason)
        self.status, self.answer = status, answer


@dataclasses.dataclass(frozen=True)
class Call:
    """A scenario and the outputs that are expected of it.

    `entries` has the array and the index of each output, such as `("pos", (0,))` for `"pos[0]"`.
    """

    scenario: Scenario
    outputs: tuple[str, ...]
    integer_outputs: tuple[str, ...]
    entries: tuple[tuple[str, tuple[int, ...]], ...]

    @property
    def size(self) -> int:
        """The number of simulations."""
        return len(self.scenario.rows) if self.scenario.rows.ndim == 3 else 1

    def failed(self, status: str, reason: str) -> list[Ending]:
        """The outcomes if the whole call fails."""
        return [Ending(status, reason)] * self.size

    def make(self, function: Callable[[Scenario], Any]) -> list[Ending]:
        """Call the function once, and return an outcome for each simulation."""
        grid, failure = self.scenario.time.copy(), None
        try:
            try:
                answer = function(self.scenario)
            except SimulationFailure as error:
                if error.answer is None:
                    raise
                answer, failure = error.answer, _failure(error)
            members = self._members(answer)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return [failure or _failure(error)] * self.size
        outcomes = []
        for time, signals in members:
            try:
                outcomes.append(self._outcome(grid, time, signals, failure))
            except Exception as error:
                outcomes.append(failure or _failure(error))
        return outcomes

    def _members(self, answer: Any) -> list[tuple[Any, dict[str, Any]]]:
        """The time stamps, if any, and the outputs of each simulation in an answer."""
        fields = getattr(getattr(answer, "dtype", None), "names", None)
        if fields is None and not hasattr(answer, "keys"):
            raise SimulationFailure(
                f"the function returned {type(answer).__name__}; return a dict such as "
                f"{{'time': t, {self.outputs[0]!r}: values}}."
            )
        names = list(fields or answer.keys())
        pairs = zip(self.outputs, self.entries, strict=True)
        keys = [
            array if name not in names and array in names else name for name, (array, _) in pairs
        ]
        if missing := [key for key in keys if key not in names]:
            raise SimulationFailure(
                f"the function returned no output {missing[0]!r}, only {names}."
            )
        time = answer["time"] if "time" in names else None
        signals = {key: answer[key] for key in keys}
        if self.scenario.rows.ndim == 2:
            return [(time, signals)]
        if time is None or np.ndim(next(iter(time))) == 0:
            time = [time] * self.size
        for name, values in {"time": time, **signals}.items():
            if len(values) != self.size:
                raise SimulationFailure(
                    f"{name!r} has {len(values)} rows for a batch of {self.size}; return one row "
                    "for each member."
                )
        return [
            (time[member], {name: values[member] for name, values in signals.items()})
            for member in range(self.size)
        ]

    def _outcome(
        self,
        grid: Float[np.ndarray, " time"],
        stamps: Any,
        signals: dict[str, Any],
        failure: Ending | None,
    ) -> Ending:
        """One simulation's outputs on the grid, as far as they reach and are finite."""
        is_single = getattr(stamps, "dtype", None) == np.float32
        tolerance = grid[-1] * (3e-7 if is_single else TIME_TOLERANCE)
        time = grid if stamps is None else check_time(stamps, tolerance)
        columns = (
            (name, signals[name] if name in signals else _entry(name, signals[array], index))
            for name, (array, index) in zip(self.outputs, self.entries, strict=True)
        )
        table = np.array([_one_for_each(time, *column) for column in columns])
        used = _samples_needed(time, grid[-1], tolerance)
        finite = np.isfinite(table[:, :used]).all(0) & np.isfinite(time[:used])
        if not finite.all():
            used = int(finite.argmin())
            failure = failure or _divergence(time[used], self.outputs, table[:, used])
        if failure and not (used and time[used - 1] >= -tolerance):
            return failure
        time, table = time[:used], table[:, :used]
        held = np.isin(self.outputs, self.integer_outputs)
        for row, sample in np.argwhere(held[:, None] & (abs(table - table.round()) > 1e-9)):
            raise SimulationFailure(
                f"the integer output {self.outputs[row]!r} is {table[row, sample]} at time "
                f"{time[sample]:g} s."
            )
        table[held] = table[held].round()
        values = _resampled(time, table, held, grid, tolerance)
        reached = int(np.searchsorted(grid, time[-1] + tolerance, side="right"))
        if failure:
            # Even a failure after the last sample must leave its mark in the trace.
            values[:, min(reached, grid.size - 1) :] = np.nan
            return failure._replace(values=values)
        if reached == grid.size:
            return Ending("OK", values=values)
        is_off_grid = bool(time[-1] > grid[reached - 1] + tolerance)
        values[:, reached + is_off_grid :] = np.nan
        reason = f"the output stops at {time[-1]:.12g} s, short of the horizon of {grid[-1]:g} s."
        return Ending("ENDED_OFF_GRID" if is_off_grid else "ENDED_EARLY", reason, values)


def describe(error: BaseException) -> str:
    """An exception in one line, with the innermost place outside installed libraries."""
    paths = sysconfig.get_paths()
    libraries = (paths["stdlib"], paths["purelib"], paths["platlib"], os.path.dirname(__file__))
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        # Code that was sent by value has lost its file name, but its globals have not.
        file = frame.f_globals.get("__file__") or f"in {frame.f_code.co_name}"
        if not file.startswith(libraries):
            place = f" ({os.path.basename(file)}, line {line})"
    message = " ".join("".join(traceback.format_exception_only(error)).split())
    return message[:1000] + place


def _failure(error: BaseException) -> Ending:
    if isinstance(error, SimulationFailure):
        return Ending(error.status, str(error))
    return Ending("RAISED", describe(error))


def _as_vector(name: str, raw: Any) -> Float[np.ndarray, " stamps"]:
    try:
        if np.iscomplexobj(raw):
            raise TypeError("they are complex")
        values = np.ma.filled(np.ma.asarray(raw, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise SimulationFailure(f"{name!r} must hold real numbers: {error}.") from None
    if values.size == 0 or values.size != max(values.shape, default=0):
        raise SimulationFailure(
            f"{name!r} has shape {values.shape}; return one value for each time stamp. For a "
            f"vector, list its entries in `outputs`: '{name}[0]', '{name}[1]' and so on."
        )
    return values.ravel()


def _entry(name: str, raw: Any, index: tuple[int, ...]) -> Float[np.ndarray, " stamps"]:
    values: Any = np.ma.asarray(raw)
    if values.ndim != 1 + len(index) or np.greater_equal(index, values.shape[1:]).any():
        raise SimulationFailure(
            f"the array for {name!r} has shape {values.shape}, and so no such entry. Return a row "
            "for each time stamp."
        )
    return values[:, *index]


def _one_for_each(time: np.ndarray, name: str, raw: Any) -> Float[np.ndarray, " stamps"]:
    values = _as_vector(name, raw)
    if values.size != time.size:
        raise SimulationFailure(
            f"output {name!r} has {values.size} values for {time.size} time stamps. Return one "
            "for each of scenario.time, or your own stamps under 'time', also if it ends early."
        )
    return values


def _in_seconds(stamps: Any) -> Any:
    """Durations as seconds, and dates as seconds since the first."""
    array = np.ravel(np.asanyarray(stamps))
    if not array.size:
        return stamps
    if isinstance(array[0], np.datetime64 | datetime.datetime):
        array = array - array[0]
    if isinstance(array[0], np.timedelta64 | datetime.timedelta):
        return array.astype("timedelta64[ns]") / np.timedelta64(1, "s")
    return stamps


def check_time(stamps: Any, tolerance: float) -> Float[np.ndarray, " stamps"]:
    """A simulator's own stamps in seconds, which must start at 0 and not run backwards."""
    time = _as_vector("time", _in_seconds(stamps))
    time = np.where(np.isfinite(time), time, np.nan)
    if (back := np.flatnonzero(np.diff(time) < -tolerance)).size:
        before, after = time[back[0] : back[0] + 2]
        raise SimulationFailure(f"time runs backwards, from {before:.12g} s to {after:.12g} s.")
    if time[0] > tolerance:
        raise SimulationFailure(f"the output starts at {time[0]:.12g} s; it must start at 0.")
    if (time < -tolerance).all():
        raise SimulationFailure(f"the output stops at {time[-1]:.12g} s, before the start at 0.")
    return np.maximum.accumulate(time)


def _samples_needed(time: Float[np.ndarray, " stamps"], horizon: float, tolerance: float) -> int:
    """Those up to the horizon, and the next if none lies on it."""
    within = int(np.searchsorted(time, horizon + tolerance, side="right"))
    is_on_horizon = within and time[within - 1] >= horizon - tolerance
    return within if is_on_horizon else min(within + 1, time.size)


def _divergence(
    instant: float, names: tuple[str, ...], sample: Float[np.ndarray, " outputs"]
) -> Ending:
    if np.isnan(instant):
        return Ending("DIVERGED", "the time stamps hold NaN or infinity.")
    row = int(np.isfinite(sample).argmin())
    value = "NaN" if np.isnan(sample[row]) else "infinite"
    return Ending("DIVERGED", f"output {names[row]!r} is {value} at time {instant:g} s.")


def _resampled(
    time: Float[np.ndarray, " stamps"],
    table: Float[np.ndarray, "outputs stamps"],
    held: Bool[np.ndarray, " outputs"],
    grid: Float[np.ndarray, " time"],
    tolerance: float,
) -> Float[np.ndarray, "outputs time"]:
    """The outputs on the grid, linear between the stamps unless `held`, and held past the last."""
    # Of repeated stamps the last one counts: the value after the event.
    before = np.searchsorted(time, grid + tolerance, side="right") - 1
    after = np.minimum(before + (grid - time[before] > tolerance), time.size - 1)
    share = np.zeros_like(grid)
    np.divide(grid - time[before], time[after] - time[before], share, where=after > before)
    return table[:, before] + share * ~held[:, None] * (table[:, after] - table[:, before])
