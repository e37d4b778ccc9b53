"""Numbers and instants as they are spelled in the cells of a table."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

_TRUTH = {"true": 1.0, "false": 0.0}
# Minus signs, the full-width point, and the no-break and thin spaces that group digits.
_TYPOGRAPHY = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f\u2009", "--.   ")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019])\d{3}(\1\d{3})*(,\d*)?"),
}
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_LOCAL_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4}),? +(\d\d?:.*)")


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark, or None if it holds none."""
    cell = cell.translate(_TYPOGRAPHY).strip()
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if "_" in cell or ("," if decimal == "." else ".") in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return _TRUTH.get(cell.lower())


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_instant(cell: str) -> bool:
    """Whether a cell holds a time stamp of any kind."""
    return is_number(cell) or clock_reader(cell) is not None


def parse_numbers(cells: Sequence[str], decimal: str) -> Float[np.ndarray, " cells"]:
    """`parse_number` for a whole column, with NaN where a cell holds no number."""
    joined = "\0".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
    parsed = {cell: parse_number(cell, decimal) for cell in set(cells)}
    return np.array([parsed[cell] for cell in cells], np.float64)


def decimal_marks(cell: str) -> str:
    """The decimal marks that make a cell a number: both for `1,234`, and none for `12` or text."""
    if "." not in cell and "," not in cell:
        return ""
    return "".join(mark for mark in ".," if parse_number(cell, mark) is not None)


def clock_reader(first: str) -> Callable[[str], float | None] | None:
    """For a column of dates or clock times, a function from a cell to seconds since `first`.

    It gives None for a cell that is no such instant, or whose distance from `first` depends on
    whether the day or the month comes first.
    """
    if not (origins := _readings(first)):
        return None

    def seconds(cell: str) -> float | None:
        instants = _readings(cell)
        try:
            distances = {instants[way] - origins[way] for way in instants if way in origins}
        except TypeError:  # only one of the two has a time zone
            return None
        return distances.pop().total_seconds() if len(distances) == 1 else None

    return seconds


def _readings(cell: str) -> dict[str, Any]:
    """The instant in a cell, for each way in which it can be read."""
    cell = cell.strip()
    if clock := _CLOCK.fullmatch(cell):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups())
        return {"clock": datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)}
    if _ISO_DATE.match(cell):
        spellings = {"year first": cell}
    elif date := _LOCAL_DATE.fullmatch(cell):
        first, mark, second, third, time = date.groups()
        time = "0" * (time[1:2] == ":") + time
        if len(first) == 4:
            spellings = {"year first": f"{first}-{second:0>2}-{third:0>2} {time}"}
        else:
            spellings = {"day first": f"{third}-{second:0>2}-{first:0>2} {time}"}
            if mark != ".":  # nobody puts the month first between points
                spellings["month first"] = f"{third}-{first:0>2}-{second:0>2} {time}"
    else:
        return {}
    readings = {}
    for way, spelling in spellings.items():
        with contextlib.suppress(ValueError):
            readings[way] = datetime.datetime.fromisoformat(spelling)
    return readings
