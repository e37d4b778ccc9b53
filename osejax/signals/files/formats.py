"""Reading and writing trace files and input files."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from osejax.errors import InputError
from osejax.signals.files.headings import to_cell
from osejax.signals.files.settings import format_settings, parse_settings
from osejax.signals.files.table import parse_table
from osejax.signals.space import InputSpace
from osejax.signals.text import read_text
from osejax.signals.trace import Trace


class InputFile(NamedTuple):
    """One input, as read from a file.

    Attributes:
        times: The time of each row in seconds, starting at 0.
        rows: The values, with the columns in the model's order.
        settings: Those of `horizon`, `output_step`, `step`, `interpolation` and `parameters`
            that the file gives, for `model.replace(segments=times, **settings)`.
    """

    times: Float[np.ndarray, " rows"]
    rows: Float[np.ndarray, "rows inputs"]
    settings: dict[str, Any]


def read_trace(
    path: str | os.PathLike[str],
    signals: Iterable[str] | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
) -> Trace:
    """Read a recorded trace from a CSV file or another text table, in float64.

    The encoding, the separator, the decimal mark, the header and the unit of time are found from
    the file. Columns of whole numbers are marked as integer signals.

    Args:
        path: The file.
        signals: The signals to read, which keep these names. A heading matches exactly, or else
            but for letter case, spaces and a unit such as `(km/h)`. Other columns may hold
            anything. Default: every column of numbers.
        delimiter: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        time_column: The heading of the time stamps, if it is not one such as `time` or `t`.

    Raises:
        InputError: With the line and the cause, if the file is ambiguous, time does not increase
            or a needed cell holds no finite number.
    """
    if signals is not None:
        signals = [signals] if isinstance(signals, str) else list(dict.fromkeys(signals))
    table = parse_table(read_text(path), path, signals, delimiter, decimal, time_column)
    integer = [name for name, values in table.columns.items() if (values == values.round()).all()]
    return Trace(table.time, table.columns, integer=integer)


def read_input(
    path: str | os.PathLike[str],
    input_names: Iterable[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
) -> InputFile:
    """Read an input and its settings: a `time` column, and one for each of the model's inputs.

    The options and the errors are those of `read_trace`.
    """
    return parse_input(read_text(path), path, input_names, delimiter, decimal, time_column)


def parse_input(
    text: str,
    path: str | os.PathLike[str],
    input_names: Iterable[str],
    delimiter: str | None,
    decimal: str | None,
    time_column: str | None,
) -> InputFile:
    """`read_input` for a file that has been read already."""
    names, settings = list(input_names), parse_settings(text, path)
    table = parse_table(text, path, names, delimiter, decimal, time_column)
    if table.time[0] != 0:
        raise InputError(
            f"{path}, line {table.lines[0]}: an input must start at time 0, not "
            f"{table.time[0]:g}. Add a row for time 0, or shift the times."
        )
    rows = np.array(list(table.columns.values())).reshape(len(names), table.time.size).T
    return InputFile(table.time, rows, settings)


def format_input(
    space: InputSpace,
    rows: Float[np.ndarray, "segments inputs"],
    output_step: float,
    parameters: Mapping[str, float],
    *,
    step: float | None = None,
) -> str:
    """An input as CSV at full precision, with all that its replay needs in leading comments.

    `step` is the solver's step or an FMU's communication step, if it is not the model's own.
    """
    rows = np.asarray(rows, np.float64)
    if rows.shape != space.shape:
        raise InputError(f"the input has shape {rows.shape}, but the model takes {space.shape}.")
    settings = format_settings(space.horizon, output_step, space.interpolation, parameters, step)
    columns = [_format_numbers(column) for column in (space.times, *rows.T)]
    return "\n".join(settings) + "\n" + _format_table(space.names, columns)


def format_trace(trace: Trace) -> str:
    """One trace as CSV at full precision, with integer signals written as integers."""
    if trace.batch_shape:
        raise InputError("a file holds one trace; pick one from the batch with trace.select(i).")
    columns = [
        _format_numbers(values, name in trace.integer) for name, values in trace.signals.items()
    ]
    return _format_table(trace.names, [_format_numbers(trace.time), *columns])


def _format_numbers(values: Any, integer: bool = False) -> Iterable[str]:
    numbers = np.asarray(values, np.float64).tolist()
    if integer:
        return (str(int(number)) if number.is_integer() else repr(number) for number in numbers)
    return map(repr, numbers)


def _format_table(names: Sequence[str], columns: Sequence[Iterable[str]]) -> str:
    header = ",".join(["time", *map(to_cell, names)])
    return "\n".join([header, *map(",".join, zip(*columns, strict=True)), ""])
