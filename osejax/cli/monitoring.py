"""`osejax monitor`."""

from typing import Annotated

import osejax
from osejax.cli import options, streams
from osejax.cli.options import argument


def monitor(
    spec: Annotated[str, argument("SPEC", "A formula, or a file of requirements.")],
    trace: Annotated[
        str, argument("TRACE.csv", "CSV, Parquet, .xlsx or .mat, or - for standard input.")
    ],
    json: options.Json = False,
    check: options.Check = False,
    delimiter: options.Delimiter = None,
    decimal: options.DecimalMark = None,
    time_column: options.TimeColumn = None,
    hold: options.Hold = False,
    sheet: options.Sheet = None,
) -> int:
    """Judge a recorded trace against requirements."""
    result = osejax.monitor(
        spec,
        options.input_path(trace),
        delimiter=delimiter,
        decimal=decimal,
        time_column=time_column,
        hold=hold,
        sheet=sheet,
    )
    if json:
        streams.write_json(result.to_dict())
    else:
        streams.write_result(str(result))
    return int(check and not result.satisfied)
