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
# In order of preference. Beside any other time, `T` is a temperature.
_TIME_NAMES = """
    time t tout simtime simulationtime elapsedtime elapsed timestamp seconds datetime zeit temps
    tiempo timestamps times timeelapsed date/time timeofday milliseconds millis microseconds micros
    uhrzeit zeitstempel tempo tijd czas время 时间 時間 T date datum fecha
""".split()  # noqa: SIM905
# A bracket that holds only digits is an index, as in `x[1]`.
_UNIT = re.compile(
    r"(.+?)(?:\s*[(\[](?![\d, ]*[)\]](?:$|\s*[(\[]|, | / ))(.*)[)\]]|(?:, | / )(\S+))", re.DOTALL
)
_BARE_TIME_UNITS = (
    re.compile(r"(.+?)(?:[ _]in)?[ _/,.-]+(\w+)"),
    re.compile(r"(.*?[a-z])(?:In)?([A-Z]+[a-z]*)"),
    re.compile(r"(.*(?:time(?:stamp)?|elapsed))(\w\w+)", re.IGNORECASE),
)
_WORD = re.compile(r"\d*[A-Z]?[^\W\dA-Z_]+|\d*[A-Z]+")
# Words that are more often something else than the unit of a column.
_EVERYDAY_WORDS = ("d", "h", "s", "min", "day", "hour", "minute", "second")
_ELEMENT = re.compile(r"(.+)\[([1-9]\d{0,8})\]", re.DOTALL)
_STARTS_FORMULA = re.compile(r"'*\s*[=+\-@]")


def fold(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as `speed (km/h)` into its name and its unit, which may be empty."""
    match = _UNIT.fullmatch(heading)
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def split_time_unit(heading: str) -> tuple[str, str]:
    """`split_unit` that also knows `time_ms`, `t/ms`, `timeMs` and `time in ms`."""
    for pattern in _BARE_TIME_UNITS:
        bare = pattern.fullmatch(heading)
        if bare and seconds_in(bare[2]) and not fold(heading).endswith("ofday"):
            return bare[1], bare[2]
    return split_unit(heading)


def time_unit(heading: str) -> str:
    """The unit in the time column's heading, wherever it stands, as in `ms since start`."""
    if unit := split_time_unit(heading)[1]:
        return unit
    if seconds_in(heading):
        return heading
    # A multiple such as 10ms is returned too, and so is not taken for seconds.
    words = (word for word in _WORD.findall(heading) if is_time_unit(word.lstrip("0123456789")))
    return next(words, "")


def is_time_unit(word: str) -> bool:
    """Whether a word among others is surely a unit of time."""
    return bool(seconds_in(word)) and fold(word) not in _EVERYDAY_WORDS


def seconds_in(unit: str) -> Fraction | None:
    """The length of a unit of time, or None if it is not one."""
    return _SECONDS.get(fold(unit.strip(" ()[]").removeprefix("in ")))


def time_columns(headings: Sequence[str], signals: Sequence[str], chosen: str | None) -> list[int]:
    """The columns with the best claim to hold the time, or those that match the `chosen` one."""
    if chosen is not None:
        return matching_columns(headings, chosen)
    ranks = {}
    for index, heading in enumerate(headings):
        name, unit = split_time_unit(heading)
        # A unit such as hh:mm:ss or UTC tells of a clock, which needs none.
        unknown_unit = bool(unit) and not seconds_in(unit) and not re.search(":|UTC", unit)
        is_temperature = name == "T" and (unknown_unit or "T" in signals or heading in signals)
        if fold(name) in _TIME_NAMES and not is_temperature:
            preference = _TIME_NAMES.index(name if name == "T" else fold(name))
            if unit and heading.isalpha():  # `tH` and `timeHour` are often no time stamps
                preference = max(preference, _TIME_NAMES.index("T") - 1)
            ranks[index] = (unknown_unit, preference, heading not in _TIME_NAMES)
    return [index for index, rank in ranks.items() if rank == min(ranks.values())]


def names_a_date(heading: str) -> bool:
    """Whether a heading is that of a column of dates."""
    return fold(split_unit(heading)[0]) in ("date", "day", "datum", "tag", "fecha", "jour")


def split_element(name: str) -> tuple[str, int] | None:
    """The array and the index, from 1, in a name such as `y[2]`."""
    element = _ELEMENT.fullmatch(name.strip())
    return (element[1], int(element[2])) if element else None


def has_signal(headings: Sequence[str], name: str) -> bool:
    """Whether some column is a signal's, or that of the array to which it belongs."""
    array = split_element(name)
    return any(matching_columns(headings, each) for each in [name, *(array or ())[:1]])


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
