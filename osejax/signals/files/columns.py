"""Which column of a table holds each signal."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osejax.errors import unknown_name
from osejax.signals.files import cells
from osejax.signals.files.headings import (
    fold,
    matching_columns,
    split_element,
    split_time_unit,
    split_unit,
)
from osejax.signals.files.raw import Cells, RawTable


class Column(NamedTuple):
    """A column, and if its cells are arrays, which `element` of how many, counting from 1."""

    position: int
    element: int = 0
    size: int = 0

    def pick(self, column: Cells) -> Cells:
        """The signal's cells. An array of another size is marked, so that it is no number."""
        if not self.element or isinstance(column, np.ndarray):
            return column
        return [self._element_of(cells.elements(cell)) for cell in column]

    def _element_of(self, parts: list[str]) -> str:
        if len(parts) == self.size:
            return parts[self.element - 1]
        return f"[{' '.join(parts)}]" if parts else ""


def check_one_time_column(table: RawTable, signals: Sequence[str]) -> None:
    """Refuse a header in which two columns have the same claim to be the time."""
    first, *rivals = (table.headings[index] for index in table.time_columns)
    # A model may have a signal named `time`, which is then written second.
    if rivals and not (rivals == [first] and first in signals):
        raise table.error(
            table.header_line,
            f"both {first!r} and {rivals[0]!r} could be the time. Rename one, or choose with "
            "time_column= (--time-column).",
        )


def named_columns(table: RawTable, signals: Sequence[str]) -> dict[str, Column]:
    """The column of each signal."""
    headings, time = table.headings, table.time_columns[0]
    free = [*headings[:time], "", *headings[time + 1 :]]
    exact, columns = set(headings), {}
    # Exact names go first, so that `V` never takes the column of `v`.
    for name in sorted(signals, key=lambda name: name.strip() not in exact):
        if (index := _only(table, matching_columns(free, name), name)) is not None:
            columns[name], free[index] = Column(index), ""
        elif name in ("time", headings[time], split_time_unit(headings[time])[0]):
            columns[name] = Column(time)
        else:
            columns[name] = _element(table, name)
    return {name: columns[name] for name in signals}


def numeric_columns(table: RawTable) -> dict[str, Column]:
    """Every column of numbers but the time, by its heading without the unit."""
    heads = {
        index: table.head(index)
        for index, heading in enumerate(table.headings)
        if heading and index != table.time_columns[0]
    }
    sizes = {index: _array_size(head) for index, head in heads.items() if _has_arrays(head)}
    numeric = [index for index, head in heads.items() if index in sizes or _has_numbers(head)]
    bare = Counter(fold(split_unit(heading)[0]) for heading in table.headings)
    columns: dict[str, Column] = {}
    for index in numeric:
        heading = table.headings[index]
        name = split_unit(heading)[0]
        if bare[fold(name)] > 1:
            _only(table, [other for other in heads if table.headings[other] == heading], heading)
        # Without the space, the bracket is part of the name, as in `der(x)`.
        name = name if heading.startswith(name + " ") and bare[fold(name)] == 1 else heading
        if size := sizes.get(index):
            columns |= {f"{name}[{n}]": Column(index, n, size) for n in range(1, size + 1)}
        else:
            columns[name] = Column(index)
    return columns


def _only(table: RawTable, found: list[int], name: str) -> int | None:
    if len(found) > 1:
        first, second = (f"{index + 1} ({table.headings[index]!r})" for index in found[:2])
        raise table.error(
            table.header_line, f"columns {first} and {second} could both be {name!r}. Rename one."
        )
    return found[0] if found else None


def _element(table: RawTable, name: str) -> Column:
    array, element = split_element(name) or (name, 0)
    index = _only(table, matching_columns(table.headings, array), array) if element else None
    if index is None:
        unknown = unknown_name("column", name, filter(None, table.headings))
        raise table.error(table.header_line, str(unknown))
    if element > (size := _array_size(table.head(index))):
        raise table.error(
            table.header_line,
            f"there is no {name!r}: the cells of {array!r} end at element {size}, counting from 1.",
        )
    return Column(index, element, size)


def _array_size(head: Cells) -> int:
    if isinstance(head, np.ndarray):
        return 1
    return next(filter(None, (len(cells.elements(cell)) for cell in head)), 1)


def _has_arrays(head: Cells) -> bool:
    if isinstance(head, np.ndarray) or not any(map(cells.is_array, head)):
        return False
    return len({len(cells.elements(cell)) for cell in head} - {0}) == 1


def _has_numbers(head: Cells) -> bool:
    if isinstance(head, np.ndarray):
        return head.dtype.kind != "M" and not np.isnan(head).all()
    return any(map(cells.is_number, head))
