"""`osejax report`."""

import osejax
from osejax.cli import commands, options, streams
from osejax.errors import InputError


def report(given: commands.Report) -> None:
    """Write a stored run as one self-contained HTML page."""
    result = osejax.load(given.folder)
    output = given.output or given.folder / "report.html"
    options.check_output_path("--output", output)
    if output.suffix in (".json", ".npz", ".csv"):
        raise InputError(f"the report is a web page, so name it {output.with_suffix('.html')}.")
    result.report(output)
    streams.write_result(str(output))
