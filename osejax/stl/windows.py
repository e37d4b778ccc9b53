"""Which samples a time window holds, and on which a shift in time lands."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from osejax.signals.trace import Stamps

Span = tuple[int, int]  # the samples `start <= index < stop`
Bounds = tuple[float, float]  # seconds from an instant
UNBOUNDED = (0.0, math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """For a run of instants, the samples `low <= index < high` that each one's window holds.

    A window holds all the samples of an instant or none. So where time stamps repeat, one that
    opens at once also holds the earlier samples of its own instant.

    Attributes:
        start: The index of the first instant.
        cut: Where the window reaches past the end of the trace.
    """

    start: int
    low: Int[np.ndarray, " instants"]
    high: Int[np.ndarray, " instants"]
    cut: Bool[np.ndarray, " instants"]

    @property
    def count(self) -> int:
        """The number of instants."""
        return self.low.size

    @property
    def span(self) -> Span:
        """The run of samples that covers every window."""
        return int(self.low[0]), int(self.high[-1])

    @property
    def sizes(self) -> Int[np.ndarray, " instants"]:
        """How many samples each window holds."""
        return self.high - self.low

    @functools.cached_property
    def width(self) -> int:
        """The most samples that any window holds."""
        return int(self.sizes.max())

    @functools.cached_property
    def slides(self) -> bool:
        """Whether each window is the one before moved on by a sample, and cut where `span` ends."""
        steps, end = np.arange(self.count), self.high[-1]
        return all(
            np.array_equal(edge, np.minimum(edge[0] + steps, end)) for edge in (self.low, self.high)
        )

    @property
    def instants(self) -> Int[np.ndarray, " instants"]:
        """The index of each instant."""
        return np.arange(self.start, self.start + self.count, dtype=self.low.dtype)

    @functools.cached_property
    def lead(self) -> "Window":
        """The samples from each instant up to its window."""
        return Window(self.start, self.instants, self.ahead.low, self.cut)

    @functools.cached_property
    def behind(self) -> "Window | None":
        """The part of each window that precedes its instant's sample, if any has one."""
        if not (self.low < self.instants).any():
            return None
        return Window(self.start, self.low, self.instants, np.zeros_like(self.cut))

    @property
    def ahead(self) -> "Window":
        """Each window without the part that is `behind`."""
        return Window(self.start, self.instants, self.high, self.cut) if self.behind else self

    @property
    def way(self) -> Span:
        """The samples passed on the way to any in a window: not the last, unless a cut follows."""
        return self.start, self.span[1] - (0 if self.cut.any() else 1)

    @functools.cached_property
    def mirrored(self) -> "Window":
        """The same with each index negated, so that windows in the past lie ahead."""
        start = mirror((self.start, self.start + self.count))[0]
        return Window(start, 1 - self.high[::-1], 1 - self.low[::-1], self.cut[::-1])

    def falls_between(self, samples: int) -> bool:
        """Whether some window is empty although it lies within a trace of so many samples."""
        return bool(((self.sizes == 0) & (self.high > 0) & (self.low < samples)).any())


def mirror(span: Span) -> Span:
    """A span with each index negated."""
    return 1 - span[1], 1 - span[0]


class _Extents(NamedTuple):
    """How early and how late each sample may really be, in seconds after the first."""

    earliest: Float[np.ndarray, " time"]
    latest: Float[np.ndarray, " time"]


@functools.lru_cache(maxsize=2)
def _extents(stamps: Stamps) -> _Extents:
    """Allow for rounding in the time stamps, but never so much as to mistake one for the next.

    Each side of a stamp is judged by the gap on that side, so two stamps that nearly coincide
    take nothing from the allowance of the others.
    """
    time, gaps = stamps.array, stamps.gaps
    if not gaps.size:
        return _Extents(time - time[0], time - time[0])
    largest = np.abs(time).max()
    median, usual = np.quantile(gaps, [0.5, 0.75])
    least = max(1e-9 * median, 2 * np.spacing(largest))
    gaps = np.concatenate([[usual], gaps, [usual]])
    slack = np.maximum(1e-4 * np.minimum(gaps, usual), least)
    if largest < 1e30 and _were_float32(time, least):
        slack = np.maximum(slack, np.minimum(2 * float(np.spacing(np.float32(largest))), gaps / 4))
    instant = np.append(0, np.cumsum(time[1:] > time[:-1]))
    return _Extents(time - time[0] - slack[instant], time - time[0] + slack[instant + 1])


def _were_float32(time: Float[np.ndarray, " time"], slack: float) -> bool:
    """Whether stamps were rounded to float32, and perhaps written with nine digits or more."""
    error = np.abs(time - time.astype(np.float32))
    # Nine digits of seconds since 1970 are no evidence, as a short trace lies within them.
    allowed = np.minimum(5e-9 * np.abs(time), 1e-7 * (time[-1] - time[0])) + slack
    # Whole and half seconds fit in float32 too, but were not rounded to get there.
    return bool((error <= allowed).all() and (time * 1024 % 1).any())


def locate(stamps: Stamps, bounds: Bounds, start: int, stop: int) -> Window:
    """The windows `bounds` seconds ahead of the instants `start <= index < stop`."""
    time, (earliest, latest) = stamps.array, _extents(stamps)
    near, far = bounds
    now = time[start:stop] - time[0]
    low, high = _own_samples(stamps, start, stop)
    if near > 0:
        low = np.maximum(np.searchsorted(latest, now + near, "left"), high)
    if far > 0:
        high = np.maximum(np.searchsorted(earliest, now + far, "right"), low)
    cut = now + (near if far == math.inf else far) > latest[-1]
    return Window(start, low.astype(np.int32), high.astype(np.int32), cut)


def locate_past(stamps: Stamps, bounds: Bounds, start: int, stop: int) -> Window:
    """The windows `bounds` seconds back. None is `cut`, since no longer trace would fill it."""
    earliest, latest = _extents(stamps)
    near, far = bounds
    now = stamps.array[start:stop] - stamps.array[0]
    low, high = _own_samples(stamps, start, stop)
    if near > 0:
        high = np.minimum(np.searchsorted(earliest, now - near, "right"), low)
    if far > 0:
        low = np.minimum(np.searchsorted(latest, now - far, "left"), high)
    return Window(start, low.astype(np.int32), high.astype(np.int32), np.zeros(now.size, bool))


def locate_next(stamps: Stamps, bounds: Bounds, start: int, stop: int) -> Window:
    """Windows that hold the next sample, whatever its time."""
    after, size = np.arange(start, stop, dtype=np.int32) + 1, stamps.array.size
    return Window(start, after, np.minimum(after + 1, size), after == size)


def locate_previous(stamps: Stamps, bounds: Bounds, start: int, stop: int) -> Window:
    """Windows that hold the previous sample, whatever its time."""
    now = np.arange(start, stop, dtype=np.int32)
    return Window(start, np.maximum(now - 1, 0), now, np.zeros(now.size, bool))


def _own_samples(stamps: Stamps, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    if not stamps.repeats:
        return np.arange(start, stop), np.arange(start, stop) + 1
    time = stamps.array
    return time.searchsorted(time[start:stop], "left"), time.searchsorted(time[start:stop], "right")


class ShiftedSamples(NamedTuple):
    """For a run of instants, where a shift in time lands.

    Attributes:
        earlier: The last sample at or before that time, or else the first of the trace.
        later: The same, or the next one if it lands between the two.
        share: How far it lands from `earlier` towards `later`.
        early: Where it lands before the start of the trace.
        late: Where it lands past the end.
    """

    earlier: Int[np.ndarray, " instants"]
    later: Int[np.ndarray, " instants"]
    share: Float[np.ndarray, " instants"]
    early: Bool[np.ndarray, " instants"]
    late: Bool[np.ndarray, " instants"]


def land(stamps: Stamps, seconds: float, start: int, stop: int) -> ShiftedSamples:
    """Where a shift by so many seconds lands from the instants `start <= index < stop`."""
    time, (earliest, latest) = stamps.array - stamps.array[0], _extents(stamps)
    target = time[start:stop] + seconds
    early, late = target < earliest[0], target > latest[-1]
    earlier = np.maximum(np.searchsorted(earliest, target, "right") - 1, 0).astype(np.int32)
    between = (target > latest[earlier]) & ~late
    later = earlier + between
    gaps = np.where(between, time[later] - time[earlier], np.inf)
    return ShiftedSamples(earlier, later, (target - time[earlier]) / gaps, early, late)


def as_written(stamps: Stamps) -> Float[np.ndarray, " time"]:
    """The time stamps without the rounding that makes 3 * 0.1 more than 0.3."""
    time, gaps = stamps.array, stamps.gaps
    if not gaps.size:
        return time
    largest, gap = np.abs(time).max(), np.median(gaps)
    noise = max(1e-9 * gap, 2 * np.spacing(largest))
    if largest < 1e30 and _were_float32(time, noise):
        noise = min(float(np.spacing(np.float32(largest))), gaps.min() / 4)
    rounded = time.round(2 - math.floor(math.log10(gap)))
    return np.where(np.abs(rounded - time) <= noise, rounded, time)
