"""How far along a parameter's range known traces violate a formula."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from osejax.errors import InputError
from osejax.search.library import Library
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate

Family = Callable[[float], Formula]
_GRID, _WITNESSES = 17, 200
_ROUNDING = 1e-13  # some hundreds of float64's last place, as a solver's steps add up


def last_true(holds: Callable[[float], bool], start: float, end: float, width: float) -> float:
    """By bisection, the last value on the way from `start`, where `holds` does, to `end`.

    It tries round numbers first, and stops at five digits, or more in a range of small `width`.
    """
    while abs(end - start) > resolution(start, width):
        middle = round_near((start + end) / 2, abs(end - start) / 4)
        start, end = (middle, end) if holds(middle) else (start, middle)
    return start


def resolution(value: float, width: float) -> float:
    """The least change of a value that matters in a range of this width."""
    return max(2e-5 * min(abs(value), width), 1e-18 * width, 8 * math.ulp(value))


def round_near(value: float, reach: float) -> float:
    """The number of fewest digits within reach of a value."""
    tried = [0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 18))]
    return next(other for other in tried if abs(other - value) <= reach)


def judged_slots(library: Library) -> Int[np.ndarray, " count"]:
    """The successful simulations that meet any assumption."""
    return library._met[np.asarray(library.status)[library._met] == Status.OK]


def violating(formula: Formula, traces: Trace) -> Bool[np.ndarray, " count"]:
    """The traces that have a verdict and violate."""
    robustness, satisfied = evaluate(formula, traces)
    return np.asarray(~satisfied & (robustness <= 0))


def is_by_rounding(formula: Formula, trace: Trace) -> bool:
    """Whether a float64 trace violates by a margin that is lost in the size of its signals."""
    sizes = np.abs(np.array([trace[name] for name in formula.signals], float))
    size = sizes[np.isfinite(sizes)].max(initial=0)
    return bool(0 < -evaluate(formula, trace)[0] < _ROUNDING * size)


def farthest(
    family: Family,
    library: Library,
    slots: Int[np.ndarray, " count"],
    start: float,
    end: float,
    width: float,
) -> Int[np.ndarray, " some"]:
    """Slots that violate at `start`: first one that does so farthest towards `end`, then others."""
    ranks = [slots[:0]]

    def any_violates(value: float) -> bool:
        among = ranks[-1] if len(ranks) > 1 else slots
        if (left := among[violating(family(value), library._traces(among))]).size:
            ranks.append(left)
        return bool(left.size)

    if slots.size and any_violates(start) and not any_violates(end):
        last_true(any_violates, start, end, width)
    return np.array(list(dict.fromkeys(own[-1] for own in ranks[::-1] if own.size)), int)


class Monotonicity:
    """Watches that every trace changes its verdict at most once, and all in the same direction."""

    def __init__(self, family: Family, name: str, low: float, high: float) -> None:
        self.family, self.name = family, name
        self.grid: Float[np.ndarray, " grid"] = np.linspace(low, high, _GRID)
        self._seen: dict[bool, tuple[float, float]] = {}

    def check(self, traces: Trace, *others: float) -> None:
        """Refuse the formula if these traces and the earlier ones show that it is not monotone."""
        values = np.union1d(self.grid, others)
        table = np.array([violating(self.family(float(value)), traces) for value in values])
        for mends, changes in ((True, table[:-1] > table[1:]), (False, table[:-1] < table[1:])):
            for row in np.argwhere(changes)[:1, 0]:
                self._seen.setdefault(mends, (values[row], values[row + 1]))
        if len(self._seen) > 1:
            mending, breaking = (
                "from {:.6g} to {:.6g}".format(*self._seen[m]) for m in (True, False)
            )
            raise InputError(
                f"the requirement is not monotone in {self.name}: raising it {mending} mends a "
                f"violation, and raising it {breaking} makes one. Narrow the range to one side, or "
                "mine each part of the formula apart."
            )


def some_traces(library: Library) -> Trace:
    """Enough of a library's traces to tell how a verdict changes."""
    slots = judged_slots(library)
    return library._traces(slots[:: -(-len(slots) // _WITNESSES) or 1])
