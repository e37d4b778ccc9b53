"""The time and the wanted columns of a table, as numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from osejax.errors import InputError
from osejax.signals.files import cells
from osejax.signals.files.clocks import UnreadableTime
from osejax.signals.files.columns import check_one_time_column, named_columns, numeric_columns
from osejax.signals.files.raw import Cells, Options, RawTable
from osejax.signals.files.times import time_reader
from osejax.signals.trace import as_seconds


class Samples(NamedTuple):
    """Time stamps in seconds and in order, finite values by name, and the number of each row."""

    time: Float[np.ndarray, " rows"]
    columns: dict[str, Float[np.ndarray, " rows"]]
    lines: Int[np.ndarray, " rows"]


class _Fault(NamedTuple):
    """A cell that holds no finite number."""

    row: int
    signal: str
    cell: str


def read_table(raw: RawTable, signals: Sequence[str] | None, options: Options) -> Samples:
    """Read the named columns of a table, or all that hold numbers."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {options.decimal!r}.")
    check_one_time_column(raw, signals or ())
    return _Reader(raw, signals, options).read()


class _Reader:
    def __init__(self, raw: RawTable, signals: Sequence[str] | None, options: Options) -> None:
        self.raw, self.hold, time = raw, options.hold, raw.time_columns[0]
        self.wanted = numeric_columns(raw) if signals is None else named_columns(raw, signals)
        if not len(raw.head(time)):
            raise raw.error(raw.header_line, "there are no rows below the header.")
        self.signals = {name: c for name, c in self.wanted.items() if c.position != time}
        self.times = time_reader(raw)
        self.decimal = options.decimal or self.decimal_mark()
        self.fault: _Fault | None = None  # reported at the end, when its time is known

    def chunks(self) -> Iterator[tuple[Sequence[int], list[Cells], list[Cells]]]:
        """The numbers of some rows, the cells of their time, and those of each signal."""
        times, signals = self.times.columns, self.signals.values()
        for lines, columns in self.raw.chunks([*times, *(signal.position for signal in signals)]):
            picked = [s.pick(c) for s, c in zip(signals, columns[len(times) :], strict=True)]
            yield lines, columns[: len(times)], picked

    def read(self) -> Samples:
        numbers, size = [], 0
        blocks: dict[str, list[np.ndarray]] = {name: [] for name in self.signals}
        try:
            for lines, times, columns in self.chunks():
                numbers.append(np.fromiter(lines, int, len(lines)))
                self.times.add(times, self.decimal)
                for name, column in zip(self.signals, columns, strict=True):
                    blocks[name].append(self.values(name, column, size))
                size += len(lines)
            time = self.times.seconds()
        except UnreadableTime as error:
            row, problem = error.args
            raise self.raw.error(np.concatenate(numbers)[row], f"the time {problem}") from None
        values = {name: np.concatenate(blocks.pop(name)) for name in self.signals}
        table = Samples(time, values, np.concatenate(numbers))
        if self.fault:
            raise self.describe(self.fault, table)
        self.check_order(table)
        table = _without_copies(self.held(table) if self.hold else table)
        return table._replace(columns={n: table.columns.get(n, table.time) for n in self.wanted})

    def values(self, name: str, column: Cells, start: int) -> Float[np.ndarray, " rows"]:
        """Some cells as numbers, noting the first that is not finite and cannot be held over."""
        if isinstance(column, list):
            values = cells.parse_numbers(column, self.decimal)
        elif column.dtype.kind == "M":
            raise self.raw.error(None, f"{name!r} holds dates, and a signal must hold numbers.")
        else:
            values = column if column.dtype.kind == "f" else as_seconds(column)
        # Outside text, NaN is how an empty cell is stored.
        is_stored = isinstance(column, np.ndarray)
        suspects = np.isinf(values) if self.hold and is_stored else ~np.isfinite(values)
        for row in np.flatnonzero(suspects).tolist():
            cell = "" if is_stored and np.isnan(values[row]) else str(column[row]).strip()
            if cell or not self.hold:
                if not self.fault or start + row < self.fault.row:
                    self.fault = _Fault(start + row, name, cell)
                break
        return values

    def describe(self, fault: _Fault, table: Samples) -> InputError:
        row, name, cell = fault
        if not cell:
            cause = (
                f"is {'empty' if self.raw.row_word == 'line' else 'empty or NaN'}. Fill the cell, "
                "remove the row, or keep the last value with hold=True (--hold)."
            )
        elif size := self.signals[name].size if cell.startswith("[") else 0:
            cause = f"is in the array {cell[:60]}, but the first row's has {size} elements."
        elif cells.is_array(cell):
            cause = f'is the array {cell[:60]!r}. Name an element, as in "{name}[1]".'
        else:
            cause = cells.fault(cell, self.decimal)
        return self.raw.error(
            table.lines[row], f"{name!r} at time {table.time[row]:.12g} s {cause}"
        )

    def decimal_mark(self) -> str:
        """The mark shown by the first number that can be read in only one way."""
        if (usual := self.raw.usual_decimal) is None:
            return "."
        doubt = None
        for lines, times, signals in self.chunks():
            texts = [c for c in (self.times.numerals(times[0]), *signals) if isinstance(c, list)]
            joined = "".join(map("".join, texts))
            if "." not in joined and "," not in joined:
                continue
            for line, *row in zip(lines, *texts, strict=True):
                for cell in row:
                    if len(marks := cells.decimal_marks(cell)) == 1:
                        return marks
                    if marks and usual not in cell:
                        doubt = doubt or (line, cell.strip())
        if doubt:
            line, cell = doubt
            raise self.raw.error(
                line,
                f"{cell!r} could be {cell.replace(',', '.')} or "
                f"{cell.replace(',', '').replace('.', '')}. Give the decimal mark with "
                "decimal='.' or decimal=',' (--decimal).",
            )
        return usual

    def check_order(self, table: Samples) -> None:
        if (breaks := np.flatnonzero(np.diff(table.time) < 0)).size:
            row = breaks[0]
            before, after = table.time[row : row + 2].tolist()
            raise self.raw.error(
                table.lines[row + 1],
                f"time runs backwards, to {after} s from {before} s on {self.raw.row_word} "
                f"{table.lines[row]}. Sort the rows, or keep one recording in a file.",
            )

    def held(self, table: Samples) -> Samples:
        """Fill each empty cell from its own instant if that has a value, and else from above.

        Where each signal of an instant has its own row, no row then mixes old and new values.
        """
        time, columns = table.time, {}
        for name, values in table.columns.items():
            known = np.flatnonzero(~np.isnan(values))
            if not known.size or time[known[0]] > time[0]:
                start = [f", or start at {self.raw.row_word} {n}" for n in table.lines[known[:1]]]
                raise self.raw.error(
                    table.lines[0],
                    f"{name!r} is empty, and has no earlier value to hold. Fill the cell"
                    f"{''.join(start)}.",
                )
            above = np.searchsorted(known, np.arange(time.size), "right") - 1
            earlier, later = (
                known[np.maximum(above, 0)],
                known[np.minimum(above + 1, known.size - 1)],
            )
            comes_later = (time[later] == time) & (time[earlier] < time)
            columns[name] = values[np.where(comes_later, later, earlier)]
        return table._replace(columns=columns)


def _without_copies(table: Samples) -> Samples:
    """Drop the rows that only repeat the one above."""
    is_new = np.append(True, table.time[1:] != table.time[:-1])
    if is_new.all():
        return table
    for values in table.columns.values():
        is_new[1:] |= values[1:] != values[:-1]
    columns = {name: values[is_new] for name, values in table.columns.items()}
    return Samples(table.time[is_new], columns, table.lines[is_new])
