"""One self-contained HTML page for a result."""

import base64
import io
import os
import secrets
import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from osejax.display import markup, summary
from osejax.errors import InputError
from osejax.results.result import Result, Verdict
from osejax.signals.trace import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI, _COLOURS, _MOST_REASONS, _MOST_CSV_VALUES = 130, 64, 10, 2000


class _Picture(NamedTuple):
    data: str
    width: int
    height: int


class _Entry(NamedTuple):
    number: int
    verdict: Verdict
    seed: int
    picture: _Picture | None
    csv: str


def write_report(result: Result, path: str | os.PathLike[str]) -> Path:
    """Write a page with the verdicts, the search, and each requirement's plot and explanation.

    It needs no network and runs no script. An older file is replaced only by a complete page.

    Raises:
        InputError: If the file cannot be written.
    """
    if not isinstance(result, Result) or not isinstance(path, str | os.PathLike):
        raise InputError("write_report takes a result and the path of the page to write.")
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file. Give a name such as report.html.")
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".report-{secrets.token_hex(4)}.tmp")
        try:
            with draft.open("x", encoding="utf-8", errors="backslashreplace") as file:
                file.write(_page(result))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None
    return path


def _page(result: Result) -> str:
    entries = [_entry(result, number, verdict) for number, verdict in enumerate(result, 1)]
    plottable = (
        number
        for number, run in enumerate(result.runs)
        if run.library.outputs and (np.asarray(run.library.status) == Status.OK).any()
    )
    run = next(plottable, None)
    return markup.render(
        "report.html",
        model=result.model,
        summary=summary.of_result(result),
        linked=True,
        convergence=_picture(result.plot_convergence()),
        library=None if run is None else _picture(result.plot_library(run=run)),
        falsified=[entry for entry in entries if entry.verdict.falsified],
        others=[entry for entry in entries if not entry.verdict.falsified],
        failures=Counter(failure.reason for failure in result.failures).most_common(_MOST_REASONS),
    )


def _entry(result: Result, number: int, verdict: Verdict) -> _Entry:
    from osejax.display.verdict_plot import plot_verdict

    seed = next(run.seed for run in result.runs if run[verdict.name] is verdict)
    picture = None if verdict.trace is None else _picture(plot_verdict(verdict, titled=False))
    return _Entry(number, verdict, seed, picture, _csv(result, verdict))


def _csv(result: Result, verdict: Verdict) -> str:
    if verdict.input is None or verdict.input.size > _MOST_CSV_VALUES:
        return ""
    return result._input_file(verdict)


def _picture(figure: "Figure") -> _Picture:
    """A PNG with a palette, which is a third of the size of one in full colour."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    figure.set_dpi(_DPI)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text has the name
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image, buffer = Image.frombytes("RGBA", size, pixels).convert("RGB"), io.BytesIO()
    image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    return _Picture(base64.b64encode(buffer.getvalue()).decode(), *size)
