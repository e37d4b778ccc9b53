"""`osejax report`."""

from pathlib import Path
from typing import Annotated

import osejax
from osejax.cli import options, streams
from osejax.cli.options import argument, option
from osejax.errors import InputError


def report(
    folder: Annotated[Path, argument("DIR", "A stored run, from falsify --out DIR.")],
    output: Annotated[
        Path | None, option("--output", "FILE", "Where to write. Default: DIR/report.html.")
    ] = None,
) -> None:
    """Write a stored run as one self-contained HTML page."""
    result = osejax.load(folder)
    output = output or folder / "report.html"
    options.check_output_path("--output", output)
    if output.suffix in (".json", ".npz", ".csv"):
        raise InputError(f"the report is a web page, so name it {output.with_suffix('.html')}.")
    result.report(output)
    streams.write_result(str(output))
