"""Dates that have columns of their own, beside the time."""

import numpy as np
from jaxtyping import Float

from osejax.signals.files import cells, clocks
from osejax.signals.files.clocks import DAY, Clock, UnreadableTime
from osejax.signals.files.headings import fold, names_a_date
from osejax.signals.files.raw import Cells, RawTable

_FIELDS = ("year", "month", "day")


class Dates:
    """Follows the columns that may date a table's time. Only one whose date changes matters.

    Args:
        table: The table.
        named_only: Whether a column needs both dates and a heading such as `date`, and not just
            one of the two.
    """

    def __init__(self, table: RawTable, named_only: bool) -> None:
        self.table, time = table, table.time_columns[0]
        folded = list(map(fold, table.headings))
        self.has_fields = set(_FIELDS) <= set(folded)
        others = [index for index in range(len(folded)) if index != time]
        named = [index for index in others if names_a_date(table.headings[index])]
        if "elapsed" in folded[time] or self._holds_dates(time):
            self.columns = []
        elif self.has_fields:
            self.columns = list(map(folded.index, _FIELDS))
        else:
            self.columns = list(filter(self._holds_dates, named))
            if not named_only:
                self.columns = self.columns or list(filter(self._holds_dates, others)) or named
        self.changes: dict[int, list[tuple[int, str]]] = {}  # the row at which each date begins

    def add(self, columns: list[Cells], start: int) -> None:
        """Take the cells of `self.columns` from the row `start` on. An empty one keeps the date."""
        texts = list(map(_as_text, columns))
        if self.has_fields and texts:
            texts = [["-".join(map(str.strip, fields)) for fields in zip(*texts, strict=True)]]
        for column, dates in zip(self.columns, texts, strict=False):
            changes = self.changes.setdefault(column, [])
            for row, cell in enumerate(dates, start):
                date = clocks.without_clock(cell) if ":" in cell else cell.strip()
                if not changes or date not in ("", changes[-1][1]):
                    changes.append((row, date))

    def first_change(self) -> int | None:
        """The first row that has another date than the one above."""
        return min((dates[1][0] for dates in self.changes.values() if dates[1:]), default=None)

    def seconds(self, size: int) -> Float[np.ndarray, " rows"]:
        """The seconds from the first date to that of each row, if the date changes."""
        column, *rivals = (column for column, dates in self.changes.items() if dates[1:])
        if rivals:
            headings = self.table.headings
            raise self.table.error(
                self.table.header_line,
                f"both {headings[column]!r} and {headings[rivals[0]]!r} could date the time. Name "
                "only the right one 'date', or choose another time with time_column= "
                "(--time-column).",
            )
        rows, dates = zip(*self.changes[column], strict=True)
        counts = cells.parse_numbers(dates, ".")
        if (counts < 1e6).all():  # the day of a test, or a spreadsheet's count of days
            starts = np.floor(counts) * DAY
        else:
            calendar = Clock()
            calendar.add(dates)
            try:
                starts = calendar.seconds()
            except UnreadableTime as error:
                index, problem = error.args
                raise UnreadableTime(rows[index], f"has a date that {problem}") from None
        return np.repeat(starts - starts[0], np.diff([*rows, size]))

    def _holds_dates(self, column: int) -> bool:
        return clocks.is_date(_as_text(self.table.head(column)[:1])[0])


def _as_text(column: Cells) -> list[str]:
    if isinstance(column, list):
        return column
    if column.dtype.kind == "M":
        return [date.replace("NaT", "") for date in np.datetime_as_string(column, "D").tolist()]
    return [str(value).removesuffix(".0").replace("nan", "") for value in column]
