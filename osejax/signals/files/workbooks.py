"""Excel workbooks. A sheet becomes text, so that it may be laid out as freely as a CSV file."""

import csv
import datetime
import io
import warnings
from typing import Any

from osejax.errors import InputError, unknown_name
from osejax.signals.files.cells import as_cell
from osejax.signals.files.layout import find_layout
from osejax.signals.files.raw import Options


def read_sheet(data: bytes, name: str, options: Options) -> tuple[str, str]:
    """The title and the text of the chosen sheet, or else of the one that holds a table."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # on styles that it would not save
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None:
            if options.sheet not in sheets:
                raise InputError(f"{name}: {unknown_name('sheet', options.sheet, sheets)}")
            return options.sheet, _text(sheets[options.sheet])
        texts = {title: _text(s) for title, s in sheets.items() if s.sheet_state == "visible"}
    claims = {title: _claim(text, options) for title, text in texts.items()}
    tables = [title for title, claim in claims.items() if claim == max(1, *claims.values())]
    if len(tables) > 1:
        raise InputError(
            f"{name}: the sheets {tables[0]!r} and {tables[1]!r} both have a time column. Choose "
            "one with sheet= (--sheet)."
        )
    title = tables[0] if tables else max(texts, key=lambda title: len(texts[title]))
    return title, texts[title]


def _claim(text: str, options: Options) -> int:
    """2 for a sheet with time stamps, 1 for one with dates, such as a list of revisions, or 0."""
    try:
        layout = find_layout(text, "", (), options.delimiter, options.time_column)
    except InputError:
        return 0
    return layout.has_data * (1 if layout.is_dated_only else 2)


def _text(sheet: Any) -> str:
    """One line for each row, so that the lines in messages are the sheet's rows."""
    sheet.reset_dimensions()  # some programs store wrong ones, which would hide rows
    rows = [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
    if not any(any(row[1:]) for row in rows):  # CSV that the spreadsheet did not split
        return "".join(f"{''.join(row)}\n" for row in rows)
    width, text = max(map(len, rows)), io.StringIO()
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return text.getvalue()


def _cell(value: Any) -> str:
    # A time of more than a day comes as a date in January 1900.
    if isinstance(value, datetime.datetime) and value.year == 1900:
        value -= datetime.datetime(1899, 12, 31)
    return " ".join(value.splitlines()) if isinstance(value, str) else as_cell(value)
