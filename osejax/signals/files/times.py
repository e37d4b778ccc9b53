"""The time column of a table, in seconds."""

from fractions import Fraction

import numpy as np
from jaxtyping import Float

from osejax.signals.files import cells, clocks
from osejax.signals.files.clocks import DAY, Clock, UnreadableTime
from osejax.signals.files.headings import fold, names_a_date, seconds_in, time_unit
from osejax.signals.files.raw import Cells, RawTable
from osejax.signals.trace import as_seconds

_EPOCH_IN_SMALL_UNITS = 1e11  # as seconds since 1970, later than the year 5000
# The years 2000 to 2100, as days since 1900 and since the year 0.
_DAY_COUNTS = {"a spreadsheet's date": (36526, 73051), "MATLAB's datenum": (730486, 767011)}


def time_reader(table: RawTable) -> "Numbers | Moments":
    """The reader that suits the first time stamps of a table."""
    head = table.head(table.time_columns[0])
    is_moment = (
        head.dtype.kind in "mM" if isinstance(head, np.ndarray) else clocks.is_clock(head[0])
    )
    return Moments(table) if is_moment else Numbers(table)


class Numbers:
    """Time stamps that count seconds, or another unit that the header or each cell gives."""

    def __init__(self, table: RawTable) -> None:
        self.table, self.columns = table, table.time_columns[:1]
        self.heading, head = table.headings[self.columns[0]], table.head(self.columns[0])
        self.has_units = isinstance(head, list) and any(clocks.split_unit(c)[1] for c in head)
        self.unit = None if self.has_units else self._stated_unit()
        self.blocks: list[Float[np.ndarray, " rows"]] = []
        self.size = 0

    def numerals(self, column: Cells) -> Cells:
        """The cells, as far as they show the decimal mark."""
        return [clocks.split_unit(cell)[0] for cell in column] if self.has_units else column

    def add(self, columns: list[Cells], decimal: str) -> None:
        """Take the next cells."""
        column, numerals = columns[0], self.numerals(columns[0])
        if isinstance(numerals, np.ndarray):
            numbers = numerals.astype(np.float64)
        else:
            numbers = cells.parse_numbers(numerals, decimal)
        if self.has_units:
            units = [seconds_in(clocks.split_unit(cell)[1]) for cell in column]
            ratios = np.array([unit.as_integer_ratio() if unit else (np.nan, 1) for unit in units])
            numbers = np.where(numbers == 0, 0, numbers * ratios[:, 0] / ratios[:, 1])
        elif self.unit:
            numbers = numbers * self.unit.numerator / self.unit.denominator
        elif not self.blocks:
            self._check_could_be_seconds(numbers[0], str(column[0]).strip())
        if (bad := np.flatnonzero(~np.isfinite(numbers))).size:
            raise UnreadableTime(self.size + bad[0], self._fault(column[bad[0]], decimal))
        self.blocks.append(numbers)
        self.size += numbers.size

    def seconds(self) -> Float[np.ndarray, " rows"]:
        """All the time stamps."""
        return np.concatenate(self.blocks)

    def _fault(self, value: str | float, decimal: str) -> str:
        cell = str(value).strip()
        if clocks.is_clock(cell) or (bool(clocks.split_unit(cell)[1]) != self.has_units and cell):
            return f"is {cell!r}, which differs in form from the others. Write all times alike."
        number = clocks.split_unit(cell)[0]
        return cells.fault(number, decimal) if cells.is_number(number) else clocks.not_a_time(cell)

    def _stated_unit(self) -> Fraction | None:
        table, known, source = self.table, None, ""
        for line, unit in [(table.header_line, time_unit(self.heading)), *table.time_units]:
            if not (unit := unit.strip(" -[]()")):
                continue
            if not (length := seconds_in(unit)):
                raise table.error(
                    line,
                    f"{unit!r} in the column {self.heading!r} is neither a number nor a known unit "
                    "of time. Use s, ms, us, ns, min, h or d, as in 'time (ms)'.",
                )
            if known not in (None, length):
                raise table.error(
                    line, f"the unit {unit!r} contradicts {source}. Remove one of the two."
                )
            is_heading = line == table.header_line
            source = f"the heading {self.heading!r}" if is_heading else f"{unit!r} on line {line}"
            known = length
        return known

    def _check_could_be_seconds(self, start: float, cell: str) -> None:
        """Refuse a first time stamp that looks like a date counted in another unit."""
        others = []
        if _EPOCH_IN_SMALL_UNITS < start < np.inf:
            others = [("milliseconds, microseconds or nanoseconds since 1970", "ms")]
        elif names_a_date(self.heading):
            others = [("a date in days", "d")]
        elif fold(self.heading) in ("timestamp", "timestamps", "datetime", "date/time"):
            others = [(f"{n} in days", "d") for n, (a, b) in _DAY_COUNTS.items() if a < start < b]
        for other, unit in others:
            raise UnreadableTime(
                0,
                f"{cell!r} could be seconds, or {other}. Put the unit in the heading, as in "
                f"'{self.heading} ({unit})' or '{self.heading} (s)'.",
            )


class Moments:
    """Dates, clock times or durations. The dates of clock times may have a column of their own."""

    def __init__(self, table: RawTable) -> None:
        time = table.time_columns[0]
        self.table, self.columns = table, [time, *_date_column(table)]
        stated = [time_unit(table.headings[time]), *(unit for _, unit in table.time_units)]
        self.clock = Clock("".join(stated).strip(" -[]()"))
        self.typed: np.ndarray | None = None
        self.size = 0
        self.dates: list[tuple[int, str]] = []  # the row at which each takes over

    def numerals(self, column: Cells) -> Cells:
        """No cell shows the decimal mark."""
        return [""] * len(column) if isinstance(column, list) else column

    def add(self, columns: list[Cells], decimal: str) -> None:
        """Take the next cells."""
        if isinstance(columns[0], np.ndarray):
            self.typed = columns[0]
        else:
            self.clock.add(columns[0])
        for dates in columns[1:]:
            for row, date in enumerate(_as_text(dates), self.size):
                if not self.dates or date not in ("", self.dates[-1][1]):
                    self.dates.append((row, date))
        self.size += len(columns[0])

    def seconds(self) -> Float[np.ndarray, " rows"]:
        """All the time stamps."""
        time_of_day = None
        if self.typed is not None:
            if (missing := np.flatnonzero(np.isnat(self.typed))).size:
                raise UnreadableTime(missing[0], clocks.not_a_time(""))
            seconds = as_seconds(self.typed)
            time_of_day = seconds if seconds.max() <= DAY else None
        elif len(self.dates) > 1:
            time_of_day = self.clock.time_of_day()
        if time_of_day is None or len(self.dates) < 2:
            return self.clock.seconds() if self.typed is None else seconds
        days = self._days()
        skips = np.flatnonzero((np.diff(days) > 0) & (np.diff(time_of_day) > 0))
        if time_of_day[0] == 0 and skips.size and (np.diff(time_of_day) >= 0).all():
            raise UnreadableTime(
                skips[0] + 1,
                "could be the time of day on a new date, or the time since the start. Write both "
                "in one column, or remove the dates.",
            )
        return np.round(days + time_of_day - time_of_day[0], 9)

    def _days(self) -> Float[np.ndarray, " rows"]:
        """The seconds from the first date to each row's."""
        rows, dates = zip(*self.dates, strict=True)
        counts = cells.parse_numbers(dates, ".")
        if (counts < 1e6).all():
            starts = np.floor(counts) * DAY
        else:
            calendar = Clock()
            calendar.add(list(map(clocks.without_clock, dates)))
            try:
                starts = calendar.seconds()
            except UnreadableTime as error:
                index, problem = error.args
                raise UnreadableTime(rows[index], f"has a date that {problem}") from None
        return np.repeat(starts - starts[0], np.diff([*rows, self.size]))


def _date_column(table: RawTable) -> list[int]:
    """The column that dates the clock times in the time column, if there is one."""
    time = table.time_columns[0]
    firsts = [_as_text(table.head(index)[:1])[0] for index in range(len(table.headings))]
    if clocks.is_date(firsts[time]) or "elapsed" in fold(table.headings[time]):
        return []
    dated = [index for index, cell in enumerate(firsts) if clocks.is_date(cell)]
    named = [index for index, heading in enumerate(table.headings) if names_a_date(heading)]
    found = [index for index in named if index in dated] or dated or named
    if len(found := [index for index in found if index != time]) > 1:
        first, second = (table.headings[index] for index in found[:2])
        raise table.error(
            table.header_line,
            f"both {first!r} and {second!r} could be the date of {table.headings[time]!r}. Name "
            "only the right one 'date', or choose another time with time_column= (--time-column).",
        )
    return found


def _as_text(column: Cells) -> list[str]:
    if isinstance(column, list):
        return column
    if column.dtype.kind == "M":
        return [date.replace("NaT", "") for date in np.datetime_as_string(column, "D").tolist()]
    return [str(value).removesuffix(".0").replace("nan", "") for value in column]
