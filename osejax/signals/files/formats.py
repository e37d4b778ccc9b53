"""Reading and writing trace files and input files."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from osejax.errors import InputError
from osejax.signals.files.headings import to_cell
from osejax.signals.files.raw import Options, RawTable
from osejax.signals.files.recordings import Recording, Source, open_recording
from osejax.signals.files.settings import format_settings, parse_settings
from osejax.signals.files.table import read_table
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace


class InputFile(NamedTuple):
    """One input, as read from a file.

    Attributes:
        times: The time of each row in seconds, starting at 0.
        rows: The values, with the columns in the model's order.
        settings: Those of `horizon`, `output_step`, `step`, `interpolation`, `inputs`, `record`
            and `parameters` that the file gives, for `model.replace(segments=times, **settings)`.
    """

    times: Float[np.ndarray, " rows"]
    rows: Float[np.ndarray, "rows inputs"]
    settings: dict[str, Any]


def read_trace(
    path: Source,
    signals: Iterable[str] | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
    hold: bool = False,
    sheet: str | None = None,
) -> Trace:
    """Read a recorded trace from a file or a pandas frame.

    The format, the encoding, the separator, the decimal mark, the header and the unit of time are
    found from the file. Values are float64, unless stored as float32. Columns of whole numbers are
    marked as integer signals.

    Args:
        path: A CSV file or another text table, perhaps compressed; a Parquet, `.xlsx` or `.mat`
            file; or a pandas frame, with the time as a column or as the index.
        signals: The signals to read, which keep these names. A heading matches exactly, or else
            but for letter case, spaces and a unit such as `(km/h)`. Other columns may hold
            anything. Default: every column of numbers.
        delimiter: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        time_column: The heading of the time stamps, if it is not one such as `time` or `t`.
        hold: Whether an empty cell keeps the last value, as for signals logged at different rates.
        sheet: The name of a workbook's sheet, if several hold a table.

    Raises:
        InputError: With the line and the cause, if the file is ambiguous, time runs backwards or a
            needed cell holds no finite number.
    """
    if signals is not None:
        signals = [signals] if isinstance(signals, str) else list(dict.fromkeys(signals))
    options = Options(delimiter, decimal, time_column, hold, sheet)
    return trace_of(open_recording(path, options).table(signals or ()), signals, options)


def trace_of(raw: RawTable, signals: list[str] | None, options: Options) -> Trace:
    """`read_trace` for a table that has been opened already."""
    table = read_table(raw, signals, options)
    integer = [name for name, values in table.columns.items() if (values == values.round()).all()]
    return Trace(table.time, table.columns, integer=integer)


def read_input(
    path: Source,
    input_names: Iterable[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
    hold: bool = False,
    sheet: str | None = None,
) -> InputFile:
    """Read an input and its settings: a `time` column, and one for each of the model's inputs.

    The formats, the options and the errors are those of `read_trace`, but time may not repeat.
    """
    options = Options(delimiter, decimal, time_column, hold, sheet)
    return parse_input(open_recording(path, options), input_names)


def parse_input(recording: Recording, input_names: Iterable[str]) -> InputFile:
    """`read_input` for a file that has been opened already."""
    names, settings = list(input_names), parse_settings(recording.text, recording.name)
    raw = recording.table(names)
    time, columns, lines = read_table(raw, names, recording.options)
    if time[0] != 0:
        raise raw.error(
            lines[0],
            f"an input must start at time 0, not {time[0]:g}. Add a row for time 0, or shift the "
            "times.",
        )
    if (repeats := np.flatnonzero(np.diff(time) == 0)).size:
        row = repeats[0]
        raise raw.error(
            lines[row + 1],
            f"the time {time[row]} s repeats that of {raw.row_word} {lines[row]}, with other "
            "values, but an input has one value at an instant. For a jump, remove the earlier row, "
            "or between interpolated rows move it a little earlier.",
        )
    rows = np.array(list(columns.values()), np.float64).reshape(len(names), time.size).T
    return InputFile(time, rows, settings)


def format_input(
    space: InputSpace,
    rows: Float[np.ndarray, "segments inputs"],
    output_step: float,
    parameters: Mapping[str, float],
    *,
    step: float | None = None,
    record: Sequence[str] = (),
    times: Float[np.ndarray, " segments"] | None = None,
) -> str:
    """An input as CSV at full precision, with all that its replay needs in leading comments.

    `step` is the solver's step or an FMU's communication step, if it is not the model's own.
    `record` has the signals to record beside the declared outputs. `times` are those of the rows,
    such as a verdict's; by default the space's.
    """
    rows, times = np.asarray(rows, np.float64), space.times if times is None else times
    if rows.shape != (shape := (len(times), len(space.names))):
        raise InputError(f"the input has shape {rows.shape}, but the model takes {shape}.")
    settings = format_settings(space, output_step, parameters, step, record)
    wholes = [False, *(bool(choice and choice._is_whole) for choice in space._choices)]
    columns = list(map(_format_numbers, (times, *rows.T), wholes))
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
