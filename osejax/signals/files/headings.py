"""Column headings: which one is the time, which one a signal, and how to write them."""

import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction

_SPELLINGS = {
    Fraction(1): "s sec secs second seconds",
    Fraction(1, 10**3): "ms msec msecs millis millisecond milliseconds",
    Fraction(1, 10**6): "us \u03bcs usec micros microsecond microseconds",
    Fraction(1, 10**9): "ns nsec nanos nanosecond nanoseconds",
    Fraction(60): "min mins minute minutes",
    Fraction(3600): "h hr hrs hour hours",
    Fraction(86400): "d day days",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
# In order of preference, since `T` beside `time` is a temperature.
_TIME_NAMES = (
    "time",
    "t",
    "tout",
    "simtime",
    "simulationtime",
    "elapsedtime",
    "elapsed",
    "timestamp",
    "seconds",
    "datetime",
    "zeit",
    "temps",
    "tiempo",
)
# A bracket that holds only digits is an index, as in `x[1]`.
_UNIT = re.compile(r"(.+?)(?:\s*[(\[](?![\d, ]*[)\]]$)(.*)[)\]]|(?:, | / )(\S+))", re.DOTALL)
_BARE_TIME_UNIT = re.compile(r"(.+?)(?:[ _]in)?[ _/,.-]+(\w+)")
_STARTS_FORMULA = re.compile(r"'*\s*[=+\-@]")


def fold(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as `speed (km/h)` into its name and its unit, which may be empty."""
    match = _UNIT.fullmatch(heading)
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def split_time_unit(heading: str) -> tuple[str, str]:
    """`split_unit` that also knows `time_ms`, `t/ms` and `time in ms`."""
    bare = _BARE_TIME_UNIT.fullmatch(heading)
    return (bare[1], bare[2]) if bare and seconds_in(bare[2]) else split_unit(heading)


def seconds_in(unit: str) -> Fraction | None:
    """The length of a unit of time, or None if it is not one."""
    return _SECONDS.get(fold(unit.strip(" ()[]").removeprefix("in ")))


def time_columns(headings: Sequence[str], signals: Sequence[str]) -> list[int]:
    """The columns with the best claim to hold the time."""
    ranks = {}
    for index, heading in enumerate(headings):
        name, unit = split_time_unit(heading)
        unknown_unit = bool(unit) and not seconds_in(unit)
        is_temperature = name == "T" and (unknown_unit or "T" in signals)
        if fold(name) in _TIME_NAMES and not is_temperature:
            preference = _TIME_NAMES.index(fold(name))
            ranks[index] = (unknown_unit, preference, heading not in _TIME_NAMES)
    return [index for index, rank in ranks.items() if rank == min(ranks.values())]


def matching_columns(headings: Sequence[str], name: str) -> list[int]:
    """The columns that match a name most closely: exactly, else but for the unit or the case."""
    name = name.strip()
    if exact := [index for index, heading in enumerate(headings) if heading == name]:
        return exact
    bare = [split_unit(heading)[0] for heading in headings]
    for candidates, wanted in (
        (bare, name),
        (map(fold, headings), fold(name)),
        (map(fold, bare), fold(name)),
    ):
        if found := [index for index, candidate in enumerate(candidates) if candidate == wanted]:
            return found
    return []


def to_cell(text: str) -> str:
    """Text as one CSV cell that a spreadsheet shows and does not compute."""
    if _STARTS_FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text


def from_cell(cell: str) -> str:
    """The heading in a cell, without stray spaces or the apostrophe that `to_cell` adds."""
    cell = cell.strip()
    return cell[1:].strip() if cell.startswith("'") and _STARTS_FORMULA.match(cell) else cell
