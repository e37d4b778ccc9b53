"""The time column of a table, in seconds."""

from fractions import Fraction

import numpy as np
from jaxtyping import Float

from osejax.signals.files import cells, clocks
from osejax.signals.files.clocks import DAY, Clock, UnreadableTime
from osejax.signals.files.dates import Dates
from osejax.signals.files.headings import fold, names_a_date, seconds_in, time_unit
from osejax.signals.files.raw import Cells, RawTable
from osejax.signals.trace import as_seconds

_EPOCH_IN_SMALL_UNITS = 1e11  # as seconds since 1970, later than the year 5000
# The years 2000 to 2100, as days since 1900 and since the year 0.
_DAY_COUNTS = {"a spreadsheet's date": (36526, 73051), "MATLAB's datenum": (730486, 767011)}
_ON_A_NEW_DATE = (
    "could be the time of day on a new date, or the time since the start. Write the date and the "
    "time in one column, or rename this one 'elapsed'."
)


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
        time = table.time_columns[0]
        self.table, self.heading, head = table, table.headings[time], table.head(time)
        self.dates = Dates(table, named_only=True)
        self.columns = [time, *self.dates.columns]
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
        self.dates.add(columns[1:], self.size)
        self.size += numbers.size

    def seconds(self) -> Float[np.ndarray, " rows"]:
        """All the time stamps."""
        seconds = np.concatenate(self.blocks)
        if 0 < seconds[0] <= seconds[-1] < DAY and (row := self.dates.first_change()):
            raise UnreadableTime(row, _ON_A_NEW_DATE)
        return seconds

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
        counts = [name for name, (low, high) in _DAY_COUNTS.items() if low < start < high]
        if _EPOCH_IN_SMALL_UNITS < start < np.inf:
            other, unit = "milliseconds, microseconds or nanoseconds since 1970", "ms"
        elif names_a_date(self.heading):  # such as 20240301, or a count of days
            raise UnreadableTime(0, f"{cell!r} is not a date such as 2024-03-01. Write it so.")
        elif counts and fold(self.heading) in ("timestamp", "timestamps", "datetime", "date/time"):
            other, unit = f"{counts[0]} in days", "d"
        else:
            return
        raise UnreadableTime(
            0,
            f"{cell!r} could be seconds, or {other}. Put the unit in the heading, as in "
            f"'{self.heading} ({unit})' or '{self.heading} (s)'.",
        )


class Moments:
    """Dates, clock times or durations. The dates of clock times may have a column of their own."""

    def __init__(self, table: RawTable) -> None:
        time = table.time_columns[0]
        self.dates = Dates(table, named_only=False)
        self.columns = [time, *self.dates.columns]
        stated = [time_unit(table.headings[time]), *(unit for _, unit in table.time_units)]
        self.clock = Clock("".join(stated).strip(" -[]()"))
        self.typed: np.ndarray | None = None
        self.size = 0

    def numerals(self, column: Cells) -> Cells:
        """No cell shows the decimal mark."""
        return [""] * len(column) if isinstance(column, list) else column

    def add(self, columns: list[Cells], decimal: str) -> None:
        """Take the next cells."""
        if isinstance(columns[0], np.ndarray):
            self.typed = columns[0]
        else:
            self.clock.add(columns[0])
        self.dates.add(columns[1:], self.size)
        self.size += len(columns[0])

    def seconds(self) -> Float[np.ndarray, " rows"]:
        """All the time stamps."""
        if self.typed is not None and (gaps := np.flatnonzero(np.isnat(self.typed))).size:
            raise UnreadableTime(gaps[0], clocks.not_a_time(""))
        if change := self.dates.first_change():
            clock = self.clock.time_of_day() if self.typed is None else as_seconds(self.typed)
            if clock is not None and clock.max() <= DAY:
                if clock[0] == 0 and clock[change] > clock[change - 1]:
                    raise UnreadableTime(change, _ON_A_NEW_DATE)
                return np.round(self.dates.seconds(self.size) + clock - clock[0], 9)
        return self.clock.seconds() if self.typed is None else as_seconds(self.typed)
