"""Time stamps that are not plain numbers: dates, clock times and durations."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from osejax.signals.files.cells import is_number
from osejax.signals.files.headings import seconds_in

DAY = 86400
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,6}):([0-5]\d)(?::([0-5]\d))?(?:(?:[.,]|:(?=\d{3}))(\d+))?(?![\d:])"
)
_CLOCK_ALONE = re.compile(r"\d\d?:00:00[A-Za-z. ]*([+-][\d:]+)?")
_DAYS = re.compile(r"(-?\d{1,6}) days?,? \+?")
_WITH_UNIT = re.compile(r"\s*(.*[\d.])\s*([^\W\d]+)\s*")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})")
_OTHER_DATE = re.compile(r"[A-Za-z]{3}|^\d{8}")
_ORDERS = (("day", "month", "year"), ("month", "day", "year"), ("year", "month", "day"))
# A field that differs between the two is not in the cell. Only one of the years is a leap year.
_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2001, 3, 2))
# The stems of cells that need no calendar, and the ways in which each can be read.
_LONG, _SHORT, _WITH_DAYS = "\0h:mm:ss", "\0m:ss", "\0days"
_PLAIN = {_LONG: ("clock",), _SHORT: ("short",), _WITH_DAYS: ("duration", "clock")}
_EXAMPLES = "as seconds or as 2024-03-01 10:00:00"


class UnreadableTime(Exception):
    """Its arguments are the index of a row, and what is wrong with the time stamp there."""


def is_instant(cell: str) -> bool:
    """Whether a cell holds a time stamp of any kind."""
    return is_number(split_unit(cell)[0]) or is_clock(cell)


def is_clock(cell: str) -> bool:
    """Whether a cell holds a date or a clock time."""
    return not is_number(cell) and bool(_readings(_split(cell)[0]))


def is_date(cell: str) -> bool:
    """Whether a cell holds a date, with or without a time."""
    return is_clock(cell) and isinstance(next(iter(_readings(_split(cell)[0]))), tuple)


def without_clock(cell: str) -> str:
    """The date in a cell that may also hold a time."""
    return _CLOCK.split(cell, 1)[0].strip().rstrip("T, ")


def split_unit(cell: str) -> tuple[str, str]:
    """Split a duration such as `0.1 sec` into its number and its unit, which may be empty."""
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and seconds_in(match[2]) else (cell, "")


class Clock:
    """Reads a column of dates or clock times, a run of cells at a time.

    Only the whole column shows whether the day or the month comes first. So each cell is kept as
    a stem, which changes once an hour and is left to dateutil, and the nanoseconds past it.
    """

    def __init__(self, unit: str = "") -> None:
        self.unit = unit
        self.size = 0
        self.stems: dict[str, int] = {}
        self.examples: list[tuple[int, str]] = []  # the first row and cell of each stem
        self.blocks: list[Float[np.ndarray, "2 rows"]] = []

    def add(self, cells: Sequence[str]) -> None:
        """Take the next cells."""
        stems, nanoseconds = zip(*map(_split, cells), strict=True)
        for row, stem in enumerate(stems):
            if stem not in self.stems:
                self.stems[stem] = len(self.stems)
                self.examples.append((self.size + row, cells[row].strip()))
        self.blocks.append(np.array([list(map(self.stems.get, stems)), nanoseconds], np.float64))
        self.size += len(cells)

    def seconds(self) -> Float[np.ndarray, " rows"]:
        """The seconds since the first row, or for durations with days, since zero."""
        way, nanoseconds = self._read()
        if way == "duration":
            return nanoseconds / 1e9
        if way == "clock":
            nanoseconds = _unwrapped(nanoseconds, DAY * 1e9)
        elif way == "short" and self._counts_minutes(nanoseconds):
            nanoseconds = _unwrapped(nanoseconds, 3600 * 1e9)  # spreadsheets hide the hours
        elif way == "short":
            nanoseconds = _unwrapped(nanoseconds * 60, DAY * 1e9)
        return (nanoseconds - nanoseconds[0]) / 1e9

    def time_of_day(self) -> Float[np.ndarray, " rows"] | None:
        """The seconds past midnight, if the cells can be read so."""
        way, nanoseconds = self._read()
        if way not in ("clock", "short"):
            return None
        seconds = nanoseconds / 1e9
        if way == "short" and (seconds % 1).any():
            return None
        return seconds * 60 if way == "short" else seconds

    def _read(self) -> tuple[Any, Float[np.ndarray, " rows"]]:
        """A way to read every cell, and the nanoseconds that it gives, unless another differs."""
        readings = list(map(_readings, self.stems))
        ways = list(readings[0])
        for reading, (row, cell) in zip(readings, self.examples, strict=True):
            if not reading:
                raise UnreadableTime(row, not_a_time(cell))
            if not (ways := [way for way in ways if way in reading]):
                raise UnreadableTime(
                    row,
                    f"is {cell!r}, which differs in form from those above. Write all times "
                    f"alike, {_EXAMPLES}.",
                )
        if not re.search(r"\d{4}", next(iter(self.stems))):
            # In 24/03/01 and 24/03/02, what changes is the day and not the year.
            steps = {way: np.diff([reading[way] for reading in readings]) for way in ways}
            ways = [way for way in ways if (abs(steps[way]) < 364 * DAY).all()] or ways
        for reading, (row, cell) in zip(readings, self.examples, strict=True):
            if len({reading[way] - readings[0][way] for way in ways}) > 1:
                has_year = _NUMERIC_DATE.search(cell)
                doubt = "have the day or the month first" if has_year else "be in a leap year"
                raise UnreadableTime(
                    row, f"is {cell!r}, which could {doubt}. Write the times {_EXAMPLES}."
                )
        starts = np.array([reading[ways[0]] for reading in readings])
        if isinstance(ways[0], tuple):  # nanoseconds since 1970 are too many for a float
            starts -= starts[0]
        stems, nanoseconds = np.hstack(self.blocks)
        return ways[0], starts[stems.astype(int)] * 1e9 + nanoseconds

    def _counts_minutes(self, nanoseconds: Float[np.ndarray, " rows"]) -> bool:
        """Whether `10:30` is minutes and seconds, and not hours and minutes."""
        unit = self.unit.lower()
        if (nanoseconds % 1e9).any() or unit.startswith("m") or "." in self.examples[0][1]:
            return True
        if unit.startswith("h"):
            return False
        raise UnreadableTime(
            0,
            f"is {self.examples[0][1]!r}, which could be hours and minutes, or minutes and "
            "seconds. Put (hh:mm) or (mm:ss) after its heading.",
        )


def not_a_time(cell: str) -> str:
    """The end of a sentence on a cell that should hold a time stamp."""
    if not cell:
        return "is empty. Fill the cell or remove the row."
    return (
        f"is {cell[:60]!r}, not seconds such as 1.5 or a date such as 2024-03-01 10:00:00. "
        "Correct it or remove the row."
    )


def _unwrapped(times: Float[np.ndarray, " rows"], period: float) -> Float[np.ndarray, " rows"]:
    """Let a clock pass midnight, unless that leaves a gap which looks more like a new recording."""
    steps = np.diff(times)
    if times.max() > period:
        return times
    longest = min(max(period / 4, steps.max(initial=0)), period / 2)
    return times + period * np.append(0, np.cumsum(steps + period <= longest))


def _split(cell: str) -> tuple[str, float]:
    """A cell with its minutes and seconds set to zero, and the nanoseconds that this takes off."""
    parts = _CLOCK.split(cell.strip(), 1)
    if len(parts) == 1:
        return parts[0], 0
    before, hours, minutes, seconds, fraction, after = parts
    part = int((fraction + "00000000")[:9]) if fraction else 0
    if not seconds and not before and not after:
        return _SHORT, (int(hours) * 60 + int(minutes)) * 1e9 + part
    if fraction and not seconds:
        return "", 0
    stem, start = _stem(before, hours, after)
    return stem, (start + int(minutes) * 60 + int(seconds or 0)) * 1e9 + part


@functools.lru_cache(maxsize=64)
def _stem(before: str, hours: str, after: str) -> tuple[str, int]:
    """The stem for the text around a clock, and the seconds that it leaves out."""
    if not before and not after:
        return _LONG, int(hours) * 3600
    if not after and (days := _DAYS.fullmatch(before)):
        return _WITH_DAYS, int(days[1]) * DAY + int(hours) * 3600
    return f"{before}{hours}:00:00{after}", 0


@functools.lru_cache(maxsize=1024)
def _readings(stem: str) -> dict[Any, float]:
    """The seconds that a stem stands for, for each way in which it can be read.

    The ways of a date are tuples. dateutil swaps day and month where one order fails, which
    suits a single date but not a column, so a reading counts only if it keeps its order.
    """
    if stem in _PLAIN:
        return dict.fromkeys(_PLAIN[stem], 0.0)
    if len(stem) > 80 or not re.search(r"\d", stem):
        return {}
    if not (numeric := _NUMERIC_DATE.search(stem)):
        return _worded_readings(stem, "") | _worded_readings(stem, "year")
    readings = {}
    written = [int(field) % 100 for field in numeric.group(1, 3, 4)]
    for order in _orders(numeric):
        moment, zone = _parse(stem, _DEFAULTS[0], order[0])
        if moment and written == [getattr(moment, field) % 100 for field in order]:
            readings[order, zone] = moment.timestamp()
    return readings


def _worded_readings(stem: str, leading: str) -> dict[Any, float]:
    """`_readings` for `01-Mar-2024`, `20240301T100000` or `10:00:00 PM`."""
    (first, zone), (second, _) = (_parse(stem, default, leading) for default in _DEFAULTS)
    if not first or not second:
        return {}
    if (first.date(), second.date()) == (_DEFAULTS[0].date(), _DEFAULTS[1].date()):
        midnight = _DEFAULTS[0].replace(tzinfo=datetime.UTC)
        return {"clock": (first - midnight).total_seconds()} if _CLOCK_ALONE.fullmatch(stem) else {}
    if (first.month, first.day) != (second.month, second.day) or not _OTHER_DATE.search(stem):
        return {}
    return {(leading, zone, n): moment.timestamp() for n, moment in enumerate((first, second))}


def _orders(numeric: re.Match[str]) -> Sequence[tuple[str, ...]]:
    """The orders in which people write the three numbers of a date like this one."""
    day_first, month_first, year_first = _ORDERS
    if len(numeric[1]) > 2:
        return [year_first]
    # Nobody puts the month first between points, or writes a year with one digit.
    orders = [day_first] if numeric[2] == "." else [day_first, month_first]
    return orders * (len(numeric[4]) > 1) + [year_first] * (len(numeric[1]) == len(numeric[4]) == 2)


def _parse(
    text: str, default: datetime.datetime, first: str
) -> tuple[datetime.datetime | None, str | None]:
    """A moment, if any, and the name of its time zone: None if its offset from UTC is known."""
    from dateutil import parser

    zones = []

    def offset_of(name: str | None, offset: int | None) -> int:
        zones.append(name or "" if offset is None else None)
        return offset or 0

    # dateutil reads UTC+1 as POSIX does, an hour behind.
    text = re.sub(r"(?:UTC|GMT)(?=[+-])", "", text)
    orders = {"dayfirst": first == "day", "yearfirst": first == "year"}
    try:
        moment = parser.parse(text, default=default, tzinfos=offset_of, **orders)  # type: ignore[arg-type]
        moment.utcoffset()
    except (ValueError, ArithmeticError):
        return None, None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC), zones[0] if zones else ""
