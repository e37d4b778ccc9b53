"""Where the table in a text file starts, and what separates its cells."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from osejax.errors import InputError
from osejax.signals.files import notes
from osejax.signals.files.cells import is_number
from osejax.signals.files.clocks import is_instant
from osejax.signals.files.headings import (
    from_cell,
    has_signal,
    names_a_date,
    seconds_in,
    time_columns,
)

# The comma comes late, since it also occurs inside names and numbers.
DELIMITERS = ("\t", ";", "|", ",", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MAX_PREAMBLE = 1000
_BLOCK = 1 << 20
# Spreadsheet errors such as #N/A and #DIV/0! start like comments, but stand for numbers.
COMMENT = re.compile(r"\s*(```|//|%(?!\s*$)|#(?!N/A|NV\b|#+\s*$|[A-Z/0]+[!?]))")


@dataclasses.dataclass(frozen=True)
class TextLayout:
    """How a table lies in its file. Lines count from 1, and columns from 0."""

    delimiter: str
    headings: list[str]
    header_line: int
    time_columns: list[int]  # more than one if the header is ambiguous
    time_units: list[tuple[int, str]]  # those stated around the header, each with its line
    body_line: int  # the first line below the header and its units
    has_data: bool  # whether a time stamp comes next

    @property
    def is_dated_only(self) -> bool:
        """Whether its time is only a date, as in the small tables that often precede the data."""
        return names_a_date(self.headings[self.time_columns[0]])


def lines_of(text: str) -> Iterator[str]:
    """The lines of a text with their ends, without a copy of it all in memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from [line + "\n" for line in text[start:end].removesuffix("\n").split("\n")]
        start = end


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader that forgives spaces before a cell. A space stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def is_filler(row: Sequence[str], time_column: int, width: int, delimiter: str) -> bool:
    """Whether a row is empty or a comment. One that fits the table may be data with a # first."""
    if not "".join(row).strip():
        return True
    if not COMMENT.match(row[0]):
        return False
    is_bare_mark = delimiter == " " and not row[0].strip("#%/")
    return not time_column or is_bare_mark or len(row) < width or not is_instant(row[time_column])


def find_layout(
    text: str, path: str, signals: Sequence[str], delimiter: str | None, time_column: str | None
) -> TextLayout:
    """Find the header: the first line that names the time and the signals, with data below it."""
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    delimiters = DELIMITERS if delimiter is None else (_check_delimiter(delimiter),)
    lines = _first_lines(text)
    best, best_score = None, (False, -1, False)
    for index, line in enumerate(lines):
        # A lone column is split at semicolons, which leaves its decimal commas whole.
        for candidate in [each for each in delimiters if each in line] or [delimiter or ";"]:
            candidate = _check_delimiter(candidate)
            layout = _layout_at(lines, index, candidate, signals, time_column)
            if layout is None:
                continue
            found = sum(has_signal(layout.headings, name) for name in signals)
            score = layout.has_data, found, time_column is not None or not layout.is_dated_only
            if score == (True, len(signals), True):
                return layout
            if score > best_score:
                best, best_score = layout, score
    if best is None:
        raise _no_header(lines, path, time_column)
    return best


def _check_delimiter(delimiter: str) -> str:
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"the delimiter must be one character, tab or space, not {delimiter!r}.")
    return delimiter


def _first_lines(text: str) -> list[str]:
    lines, counted = [], 0
    for line in lines_of(text):
        lines.append(line)
        counted += line.lstrip('" ')[:1] not in "#\n"
        if counted > _MAX_PREAMBLE:
            break
    return lines


def _layout_at(
    lines: list[str], index: int, delimiter: str, signals: Sequence[str], time_column: str | None
) -> TextLayout | None:
    """The layout if the header is at `index`, or None if no time column is named there."""
    # NumPy and MATLAB users write the header as a comment.
    header = re.sub(r"^\s*(#+|%|//)(?!\s*[,;|])[ ]*(?!\t)", "", lines[index])
    below = (lines[later] for later in range(index + 1, len(lines)))
    reader = split_rows(itertools.chain([header], below), delimiter)
    try:
        headings = [from_cell(cell) for cell in next(reader)]
        while headings and not headings[-1]:
            headings.pop()
        if not (times := time_columns(headings, signals, time_column)):
            return None
        time, header_end = times[0], reader.line_num
        rows = (row for row in reader if not is_filler(row, time, len(headings), delimiter))
        first: list[str] = next(rows, [])
        units = []
        if _is_units(first, time, signals, time_column):
            header_end = reader.line_num
            units = [(index + header_end, "".join(first[time : time + 1]))]
            first = next(rows, [])
        has_data = len(first) > max(time, len(headings) > 1) and is_instant(first[time])
        if has_data and time_column is None and names_a_date(headings[time]):
            has_data = not any(map(is_instant, headings))  # not a line such as Date,2024-03-01
        if has_data:
            around = itertools.chain(range(index), range(index + 1, index + reader.line_num - 1))
            units += notes.time_units(lines, around, index, delimiter, headings, time)
    except csv.Error:
        return None
    return TextLayout(
        delimiter, headings, index + 1, times, units, index + header_end + 1, has_data
    )


def _is_units(row: list[str], time: int, signals: Sequence[str], time_column: str | None) -> bool:
    """Whether the row below a header gives the units, and is neither data nor the real header."""
    if time < len(row) and seconds_in(row[time]):
        return not signals or not all(has_signal(row, name) for name in signals)
    is_header = time_columns(list(map(from_cell, row)), signals, time_column)
    return bool(row) and not is_header and not any(map(is_instant, row))


def _no_header(lines: list[str], path: str, time_column: str | None) -> InputError:
    filled = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    header = filled[0]
    for number, line in filled:
        if sum(map(is_number, cells := re.split(r'[\s,;|"]+', line))) * 2 >= len(cells):
            break
        header = number, line
    wanted = "'time' or 't'" if time_column is None else repr(time_column)
    return InputError(
        f"{path}, line {header[0]}: no column is named {wanted} in {header[1][:100]!r}. Start the "
        "table with a row of names, or choose the column with time_column= (--time-column) and "
        "the separator with delimiter= (--delimiter)."
    )
