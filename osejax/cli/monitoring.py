"""`osejax monitor`."""

import osejax
from osejax.cli import commands, options, streams


def monitor(given: commands.Monitor) -> int:
    """Judge a recorded trace against requirements."""
    result = osejax.monitor(
        given.spec,
        options.input_path(given.trace),
        parameters=options.parse_values("--param", given.parameters),
        delimiter=given.delimiter,
        decimal=given.decimal,
        time_column=given.time_column,
        hold=given.hold,
        sheet=given.sheet,
    )
    if given.json:
        streams.write_json(result.to_dict())
    else:
        streams.write_result(str(result))
    return int(given.check and not result.satisfied)
