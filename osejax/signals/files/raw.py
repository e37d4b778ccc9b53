"""What every kind of file becomes before its cells are read: headings, and columns of cells."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from osejax.errors import InputError
from osejax.signals.files.headings import time_columns

Cells: TypeAlias = list[str] | np.ndarray  # text, or else floats, durations or dates
Chunk: TypeAlias = tuple[Sequence[int], list[Cells]]  # the number of each row, and some columns
HEAD = 500  # the rows that show what kind a column is


class Options(NamedTuple):
    """What a reader is told about a file. See `read_trace`."""

    delimiter: str | None = None
    decimal: str | None = None
    time_column: str | None = None
    hold: bool = False
    sheet: str | None = None


class RawTable(abc.ABC):
    """A table whose header has been found.

    Attributes:
        name: What messages call it.
        time_columns: The columns with the best claim to hold the time.
        time_units: The units that it gives the time outside the heading, each with its line.
        usual_decimal: The decimal mark if no number shows it, or None if it can only be a point.
    """

    name: str
    headings: list[str]
    time_columns: list[int]
    time_units: Sequence[tuple[int | None, str]] = ()
    usual_decimal: str | None = "."
    header_line: int | None = None
    row_word = "row"

    @abc.abstractmethod
    def head(self, column: int) -> Cells:
        """The first cells of a column."""

    @abc.abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Some columns, a run of rows at a time."""

    def error(self, row: int | None, message: str) -> InputError:
        """An error at a row, or in the whole table."""
        place = self.name if row is None else f"{self.name}, {self.row_word} {row}"
        return InputError(f"{place}: {message}")


class ArrayTable(RawTable):
    """Columns that a library has read. `column` gives one by its index, when it is needed."""

    def __init__(
        self,
        name: str,
        headings: list[str],
        column: Callable[[int], Cells],
        signals: Sequence[str],
        time_column: str | None,
    ) -> None:
        self.name, self.headings, self._column = name, headings, functools.cache(column)
        self.time_columns = time_columns(headings, signals, time_column)
        if not self.time_columns:
            wanted = "'time' or 't'" if time_column is None else repr(time_column)
            listed = ", ".join(map(repr, headings[:12])) + ", ..." * (len(headings) > 12)
            raise self.error(
                None,
                f"no column is named {wanted} among {listed or 'none'}. Name the time stamps, or "
                "choose them with time_column= (--time-column).",
            )

    def head(self, column: int) -> Cells:
        """The first cells of a column."""
        return self._column(column)[:HEAD]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Some columns, whole."""
        cells = list(map(self._column, columns))
        yield range(1, len(cells[0]) + 1), cells
