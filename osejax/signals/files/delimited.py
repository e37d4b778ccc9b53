"""The rows of a text table."""

import csv
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence

from osejax.signals.files.cells import is_number
from osejax.signals.files.clocks import is_instant
from osejax.signals.files.layout import COMMENT, find_layout, is_filler, lines_of, split_rows
from osejax.signals.files.raw import HEAD, Cells, Chunk, Options, RawTable

_Rows = tuple[list[int], list[list[str]]]  # line numbers and rows
_MAY_OPEN_COMMENT = frozenset("#%/`")


class TextTable(RawTable):
    """A CSV file or another table in text."""

    row_word = "line"

    def __init__(self, text: str, name: str, signals: Sequence[str], options: Options) -> None:
        layout = find_layout(text, name, signals, options.delimiter, options.time_column)
        self.text, self.name, self.layout = text, name, layout
        self.headings, self.header_line = layout.headings, layout.header_line
        self.time_columns, self.time_units = layout.time_columns, layout.time_units
        if layout.delimiter == "," and '"' not in text:
            self.usual_decimal = None
        elif layout.delimiter == ";":
            # Points never group digits outside the countries that separate cells by semicolons.
            self.usual_decimal = ","

    def head(self, column: int) -> Cells:
        """The first cells of a column."""
        return [row[column] for row in self._first_rows]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Some columns, a few rows at a time: more only keeps the garbage collector busy."""
        for lines, rows in self._rows():
            yield lines, [list(map(operator.itemgetter(index), rows)) for index in columns]

    @functools.cached_property
    def _first_rows(self) -> list[list[str]]:
        return next(self._rows(), ([], []))[1]

    def _rows(self) -> Iterator[_Rows]:
        """The rows of data, each at least as wide as the header."""
        skipped, width = self.layout.body_line - 1, len(self.headings)
        body = itertools.islice(lines_of(self.text), skipped, None)
        reader = split_rows(body, self.layout.delimiter)
        time, line, count = self.time_columns[0], skipped, 0
        lines: list[int] = []
        rows: list[list[str]] = []
        row: list[str] = []
        short: dict[int, list[int]] = {}  # by their width, the lines of some rows that lack cells
        marked: list[int] = []  # the lines of the rows that start like a comment
        try:
            for row in reader:
                start, line = line + 1, reader.line_num + skipped
                if line > start:
                    self._check_quotes(start, row)
                if (
                    len(row) != width
                    or not row[time][:1].isdigit()
                    or (time and row[0][:1] in _MAY_OPEN_COMMENT)
                ):
                    if is_filler(row, time, width, self.layout.delimiter):
                        continue
                    if COMMENT.match(row[0]):
                        marked.append(start)
                    if len(row) < width and len(short.setdefault(len(row), [])) < 2:
                        short[len(row)].append(start)
                    row = self._fit_to_header(start, row)
                lines.append(start)
                rows.append(row)
                if len(rows) == HEAD:
                    yield lines, rows
                    lines, rows, count = [], [], count + HEAD
        except csv.Error:
            raise self.error(line + 1, "a cell is too long. Is a closing quote missing?") from None
        if rows:
            yield lines, rows
        if 0 < len(marked) < count + len(rows):
            raise self.error(
                marked[0],
                "this row could be data or a comment. Remove the row, or the mark at its start.",
            )
        if row and row[-1].endswith("\n") and not self.text.rstrip().endswith('"'):
            raise self.error(line, "the file ends within a quoted cell. Was it cut off?")
        if short and len(narrowest := short[min(short)]) == 1:
            self._check_not_cut_off(narrowest[0], min(short), narrowest[0] == line)

    def _check_not_cut_off(self, line: int, width: int, is_last: bool) -> None:
        """Refuse the one row with fewest cells, unless it only leaves out remarks.

        Some programs drop the empty cells at the end of a row, but then other rows lack them too.
        """
        lacks_numbers = any(is_number(cell) for row in self._first_rows for cell in row[width:])
        if lacks_numbers or (is_last and not self.text.endswith("\n")):
            raise self.error(
                line,
                f"this row has {width} cells, but the header on line {self.header_line} has "
                f"{len(self.headings)}. If it was cut off, remove it. If not, add the separators.",
            )

    def _check_quotes(self, line: int, row: list[str]) -> None:
        """Refuse a cell of several lines that has swallowed rows of data."""
        time = self.time_columns[0]
        for inner in (inner for cell in row for inner in cell.split("\n")[1:]):
            parts = inner.split(self.layout.delimiter)
            if len(parts) > max(time, 1) and is_instant(parts[time]):
                break
        else:
            if self.layout.delimiter != " ":
                return
        raise self.error(line, "a quote opens here and takes in the rows below. Close it.")

    def _fit_to_header(self, line: int, row: list[str]) -> list[str]:
        width, delimiter = len(self.headings), self.layout.delimiter
        # Between spaces an empty cell leaves no mark, so a short row may have shifted.
        if "".join(row[width:]).strip() or (delimiter == " " and len(row) < width):
            fix = (
                "If numbers or text hold commas, quote them or separate the cells by semicolons."
                if delimiter == ","
                else "Give every column one name and one value."
            )
            raise self.error(
                line,
                f"this row has {len(row)} cells, but the header on line {self.header_line} has "
                f"{width}. {fix}",
            )
        return row + [""] * (width - len(row))
