"""Numbers and instants as they are spelled in the cells of a table."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

_TRUTH = {"true": 1.0, "false": 0.0}
# The minus sign, and the no-break and thin spaces that group digits.
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009", "-   ")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019])\d{3}(\1\d{3})*(,\d*)?"),
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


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
    """For a column of ISO dates or clock times, a function from a cell to seconds since `first`."""
    for parse in (_parse_clock, _parse_date):
        if (origin := parse(first)) is None:
            continue

        def seconds(cell: str, parse: Callable = parse, origin: object = origin) -> float | None:
            try:
                return (parse(cell) - origin).total_seconds()
            except TypeError:  # not an instant, or only one of the two has a time zone
                return None

        return seconds
    return None


def _parse_clock(cell: str) -> datetime.timedelta | None:
    if not (clock := _CLOCK.fullmatch(cell.strip())) or len(clock[1]) > 6:
        return None
    seconds = float(clock[3].replace(",", "."))
    return datetime.timedelta(hours=int(clock[1]), minutes=int(clock[2]), seconds=seconds)


def _parse_date(cell: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(cell.strip()) if _DATE.search(cell) else None
    except ValueError:
        return None
