"""Which samples a time window holds."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Bool, Int

from osejax.signals.trace import Stamps


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """For a run of instants, the samples `low <= index < high` that each one's window holds.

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
    def span(self) -> tuple[int, int]:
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

    @functools.cached_property
    def lead(self) -> "Window":
        """The samples from each instant up to its window."""
        instants = np.arange(self.start, self.start + self.count, dtype=self.low.dtype)
        return Window(self.start, instants, self.low, self.cut)


@functools.lru_cache(maxsize=8)
def tolerance(stamps: Stamps) -> float:
    """How far outside a window a time stamp may lie through rounding alone, in seconds."""
    time = stamps.array
    if time.size == 1:
        return 0.0
    steps, largest = np.diff(time), np.abs(time).max()
    slack = max(1e-4 * steps.min(), 1e-9 * np.median(steps), 2 * np.spacing(largest))
    # Whole and half seconds fit in float32 too, but were not rounded to get there.
    if largest < 1e30 and (time == time.astype(np.float32)).all() and (time * 1024 % 1).any():
        slack = max(slack, min(2 * float(np.spacing(np.float32(largest))), steps.min() / 4))
    return float(slack)


def locate(stamps: Stamps, bounds: tuple[float, float], start: int, stop: int) -> Window:
    """The windows `bounds` seconds ahead of the instants `start <= index < stop`."""
    time, slack = stamps.array - stamps.array[0], tolerance(stamps)
    near, far = bounds
    now, instants = time[start:stop], np.arange(start, stop)
    low, high = instants, instants + 1
    if near > 0:
        low = np.maximum(np.searchsorted(time, now + (near - slack), "left"), instants + 1)
    if far > 0:
        high = np.maximum(np.searchsorted(time, now + (far + slack), "right"), low)
    cut = now + (near if far == math.inf else far) > time[-1] + slack
    return Window(start, low.astype(np.int32), high.astype(np.int32), cut)


def too_narrow(stamps: Stamps, bounds: tuple[float, float]) -> bool:
    """Whether a window falls between the samples wherever it starts within the trace."""
    size = stamps.array.size
    if bounds[0] == 0 or locate(stamps, bounds, 0, 1).width:
        return False
    everywhere = locate(stamps, bounds, 0, size)
    return everywhere.width == 0 and everywhere.low[0] < size
