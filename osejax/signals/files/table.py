"""The time and the wanted columns of a text table, as numbers."""

import csv
import dataclasses
import itertools
import operator
import os
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from osejax.errors import InputError, unknown_name
from osejax.signals.files import cells
from osejax.signals.files.headings import (
    fold,
    matching_columns,
    seconds_in,
    split_time_unit,
    split_unit,
)
from osejax.signals.files.layout import Layout, find_layout, is_filler, lines_of, split_rows

_CHUNK = 500  # rows held as Python objects at once; more only keeps the garbage collector busy
_EPOCH_IN_SMALL_UNITS = 1e11  # as seconds since 1970, later than the year 5000
_SPREADSHEET_DAYS = 36526, 73051  # the years 2000 to 2100
_Chunk = tuple[list[int], list[list[str]]]  # line numbers and rows


class Table(NamedTuple):
    """Increasing time stamps in seconds, finite values by name, and the line of each row."""

    time: Float[np.ndarray, " rows"]
    columns: dict[str, Float[np.ndarray, " rows"]]
    lines: Int[np.ndarray, " rows"]


def parse_table(
    text: str,
    path: str | os.PathLike[str],
    signals: Sequence[str] | None,
    delimiter: str | None,
    decimal: str | None,
    time_column: str | None,
) -> Table:
    """Read the named columns of a table, or all that hold numbers. `path` is for messages."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}.")
    layout = find_layout(text, str(path), signals or (), delimiter, time_column)
    return _Reader(text, str(path), layout).read(signals, decimal)


@dataclasses.dataclass(frozen=True)
class _Reader:
    text: str
    path: str
    layout: Layout

    @property
    def time_column(self) -> int:
        return self.layout.time_columns[0]

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def read(self, signals: Sequence[str] | None, decimal: str | None) -> Table:
        self.check_one_time_column(signals or ())
        columns = {} if signals is None else self.named_columns(signals)
        first_lines, first_rows = next(self.chunks(), ([], []))
        if not first_rows:
            raise self.error(self.layout.header_line, "there are no rows below the header.")
        if signals is None:
            columns = self.numeric_columns(first_rows)
        others = {name: index for name, index in columns.items() if index != self.time_column}
        decimal = decimal or self.decimal_mark([self.time_column, *others.values()])
        clock = cells.clock_reader(first_rows[0][self.time_column])
        unit = Fraction(1) if clock else self.time_unit()
        if unit is None:
            self.check_could_be_seconds(first_lines[0], first_rows[0][self.time_column], decimal)
            unit = Fraction(1)

        blocks, all_lines = [], []
        for lines, rows in self.chunks():
            block = np.empty((1 + len(others), len(rows)))
            for place, index in enumerate([self.time_column, *others.values()]):
                column = list(map(operator.itemgetter(index), rows))
                if clock and place == 0:
                    block[place] = np.array(list(map(clock, column)), np.float64)
                else:
                    block[place] = cells.parse_numbers(column, decimal)
            block[0] = block[0] * unit.numerator / unit.denominator
            self.check_finite(block, (lines, rows), others, decimal)
            blocks.append(block)
            all_lines.append(np.array(lines))
        values, kept_lines = self.in_order(np.hstack(blocks), np.concatenate(all_lines))
        by_name = dict(zip(others, values[1:], strict=True))
        return Table(
            values[0], {name: by_name.get(name, values[0]) for name in columns}, kept_lines
        )

    def check_one_time_column(self, signals: Sequence[str]) -> None:
        first, *rivals = (self.layout.headings[index] for index in self.layout.time_columns)
        # A model may have a signal named `time`, which is then written second.
        if rivals and not (rivals == [first] and first in signals):
            raise self.error(
                self.layout.header_line,
                f"both {first!r} and {rivals[0]!r} could be the time. Rename one, or choose with "
                "time_column= (--time-column).",
            )

    def time_unit(self) -> Fraction | None:
        """The unit that the header gives the time, in seconds."""
        heading = self.layout.headings[self.time_column]
        below = "".join(self.layout.units[self.time_column : self.time_column + 1]).strip(" -[]()")
        lengths = set()
        for line, unit in (
            (self.layout.header_line, split_time_unit(heading)[1]),
            (self.layout.body_line - 1, below),
        ):
            if unit and not seconds_in(unit):
                raise self.error(
                    line,
                    f"{unit!r} in the column {heading!r} is neither a number nor a known unit of "
                    "time. Use s, ms, us, ns, min, h or d, as in 'time (ms)'.",
                )
            lengths.add(seconds_in(unit))
        known = [length for length in lengths if length]
        if len(known) > 1:
            raise self.error(
                self.layout.body_line - 1,
                f"the unit {below!r} contradicts the heading {heading!r}. Remove one of the two.",
            )
        return known[0] if known else None

    def check_could_be_seconds(self, line: int, cell: str, decimal: str) -> None:
        """Refuse a first time stamp that looks like a date counted in another unit."""
        heading, start = self.layout.headings[self.time_column], cells.parse_number(cell, decimal)
        if start is not None and _EPOCH_IN_SMALL_UNITS < start < np.inf:
            other, unit = "milliseconds, microseconds or nanoseconds since 1970", "ms"
        elif (
            start is not None
            and _SPREADSHEET_DAYS[0] < start < _SPREADSHEET_DAYS[1]
            and fold(heading) in ("timestamp", "datetime")
        ):
            other, unit = "a spreadsheet's date in days", "d"
        else:
            return
        raise self.error(
            line,
            f"the time {cell.strip()!r} could be seconds, or {other}. Put the unit in the "
            f"heading, as in '{heading} ({unit})' or '{heading} (s)'.",
        )

    def named_columns(self, signals: Sequence[str]) -> dict[str, int]:
        headings, line = self.layout.headings, self.layout.header_line
        time_heading = headings[self.time_column]
        free = [*headings[: self.time_column], "", *headings[self.time_column + 1 :]]
        columns: dict[str, int] = {}
        # Exact names go first, so that `V` never takes the column of `v`.
        for name in sorted(signals, key=lambda name: name.strip() not in headings):
            found = matching_columns(free, name)
            if not found and name in ("time", time_heading, split_time_unit(time_heading)[0]):
                found = [self.time_column]
            if not found:
                raise self.error(line, str(unknown_name("column", name, filter(None, headings))))
            if len(found) > 1:
                raise self.error(
                    line,
                    f"columns {found[0] + 1} ({headings[found[0]]!r}) and {found[1] + 1} "
                    f"({headings[found[1]]!r}) could both be {name!r}. Rename one.",
                )
            columns[name], free[found[0]] = found[0], ""
        return {name: columns[name] for name in signals}

    def numeric_columns(self, first_rows: list[list[str]]) -> dict[str, int]:
        headings = self.layout.headings
        numeric = [
            heading
            for index, heading in enumerate(headings)
            if heading
            and index != self.time_column
            and any(cells.is_number(row[index]) for row in first_rows)
        ]
        bare = [fold(split_unit(heading)[0]) for heading in headings]
        columns = {}
        for heading, index in self.named_columns(numeric).items():
            name = split_unit(heading)[0]
            # Without the space, the bracket is part of the name, as in `der(x)`.
            has_unit = heading.startswith(name + " ") and bare.count(fold(name)) == 1
            columns[name if has_unit else heading] = index
        return columns

    def chunks(self) -> Iterator[_Chunk]:
        """The rows of data, each at least as wide as the header."""
        skipped, width = self.layout.body_line - 1, len(self.layout.headings)
        body = itertools.islice(lines_of(self.text), skipped, None)
        reader = split_rows(body, self.layout.delimiter)
        time, line = self.time_column, skipped
        lines: list[int] = []
        rows: list[list[str]] = []
        try:
            for row in reader:
                start, line = line + 1, reader.line_num + skipped
                if line > start:
                    self.check_quotes(start, row)
                if len(row) != width or not row[time][:1].isdigit() or row[0] == "#":
                    if is_filler(row, time):
                        continue
                    row = self.fit_to_header(start, row)
                lines.append(start)
                rows.append(row)
                if len(rows) == _CHUNK:
                    yield lines, rows
                    lines, rows = [], []
        except csv.Error:
            raise self.error(line + 1, "a cell is too long. Is a closing quote missing?") from None
        if rows:
            yield lines, rows

    def check_quotes(self, line: int, row: list[str]) -> None:
        """Refuse a cell of several lines that has swallowed rows of data."""
        for inner in (inner for cell in row for inner in cell.split("\n")[1:]):
            parts = inner.split(self.layout.delimiter)
            if len(parts) > max(self.time_column, 1) and cells.is_instant(parts[self.time_column]):
                break
        else:
            if self.layout.delimiter != " ":
                return
        raise self.error(line, "a quote opens here and takes in the rows below. Close it.")

    def fit_to_header(self, line: int, row: list[str]) -> list[str]:
        width, delimiter = len(self.layout.headings), self.layout.delimiter
        # Between spaces an empty cell leaves no mark, so a short row may have shifted.
        if "".join(row[width:]).strip() or (delimiter == " " and len(row) < width):
            fix = (
                "If numbers or text hold commas, quote them or separate the cells by semicolons."
                if delimiter == ","
                else "Give every column one name and one value."
            )
            raise self.error(
                line,
                f"this row has {len(row)} cells, but the header on line "
                f"{self.layout.header_line} has {width}. {fix}",
            )
        return row + [""] * (width - len(row))

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The mark shown by the first number that can be read in only one way."""
        delimiter = self.layout.delimiter
        if delimiter == "," and '"' not in self.text:
            return "."
        # Points never group digits outside the countries that separate cells by semicolons.
        usual = "," if delimiter == ";" else "."
        doubt = None
        for lines, rows in self.chunks():
            joined = "".join([row[index] for index in columns for row in rows])
            if "." not in joined and "," not in joined:
                continue
            for (line, row), index in itertools.product(zip(lines, rows, strict=True), columns):
                marks = cells.decimal_marks(row[index])
                if len(marks) == 1:
                    return marks
                if marks and usual not in row[index]:
                    doubt = doubt or (line, row[index].strip())
        if doubt:
            line, cell = doubt
            raise self.error(
                line,
                f"{cell!r} could be {cell.replace(',', '.')} or "
                f"{cell.replace(',', '').replace('.', '')}. Give the decimal mark with "
                "decimal='.' or decimal=',' (--decimal).",
            )
        return usual

    def check_finite(
        self,
        block: Float[np.ndarray, "columns rows"],
        chunk: _Chunk,
        columns: dict[str, int],
        decimal: str,
    ) -> None:
        if np.isfinite(block).all():
            return
        row, place = np.argwhere(~np.isfinite(block.T))[0]
        name, index = [("", self.time_column), *columns.items()][place]
        cell = chunk[1][row][index].strip()
        subject = f"{name!r} at time {block[0, row]:.12g} s" if place else "the time"
        if not cell:
            cause = "is empty. Fill the cell or remove the row."
        elif cells.parse_number(cell, decimal) is not None:
            value = "NaN" if "nan" in cell.lower() else repr(cell)
            cause = f"is {value}, not a finite number. Correct the cell or remove the row."
        elif not place and cells.clock_reader(cell):
            cause = (
                f"is {cell!r}, which differs in form from the first row's, or could have the day "
                "or the month first. Write all times alike, as seconds or as 2024-03-01 10:00:00."
            )
        elif not place and not cells.is_number(cell):
            cause = (
                f"is {cell[:60]!r}, not seconds such as 1.5 or a date such as 2024-03-01 10:00:00. "
                "Correct it or remove the row."
            )
        elif cells.is_number(cell):
            cause = (
                f"is {cell!r}, but the decimal mark is {decimal!r}. Use one mark throughout, or "
                "give it with decimal= (--decimal)."
            )
        else:
            cause = f"is {cell[:60]!r}, not a number such as -1.5. Correct it or remove the row."
        raise self.error(chunk[0][row], f"{subject} {cause}")

    def in_order(
        self, values: Float[np.ndarray, "columns rows"], lines: Int[np.ndarray, " rows"]
    ) -> tuple[Float[np.ndarray, "columns kept"], Int[np.ndarray, " kept"]]:
        """Drop rows that only repeat the one above, and refuse any other break in the time."""
        is_new = np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0))
        if not is_new.all():
            values, lines = values[:, is_new], lines[is_new]
        if (breaks := np.flatnonzero(np.diff(values[0]) <= 0)).size:
            row = breaks[0]
            before, after = values[0, row : row + 2].tolist()
            raise self.error(
                lines[row + 1],
                f"time runs backwards, to {after} s from {before} s on line {lines[row]}. Sort "
                "the rows, or keep one recording in a file."
                if after < before
                else f"the time {after} s repeats that of line {lines[row]}, with other values. "
                "Keep one of the two rows, or save the time with more digits.",
            )
        return values, lines
