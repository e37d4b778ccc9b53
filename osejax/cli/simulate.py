"""`osejax simulate`."""

from typing import Annotated

import numpy as np
from jaxtyping import Float

import osejax
from osejax.cli import options, streams
from osejax.cli.models import open_model, parse_parameters
from osejax.cli.options import argument
from osejax.errors import InputError
from osejax.results.collect import FAILURE_REASONS
from osejax.signals.files import format_trace
from osejax.signals.files.formats import parse_input
from osejax.signals.files.raw import Options
from osejax.signals.files.recordings import open_recording
from osejax.signals.files.settings import parse_settings
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.systems.model import HostModel, Model


def simulate(
    model_name: options.ModelName,
    file: Annotated[
        str, argument("INPUT.csv", "A time column and one for each input, or - for standard input.")
    ],
    horizon: options.Horizon = None,
    segments: options.Segments = None,
    output_step: options.OutputStep = None,
    interpolation: options.Interpolation = None,
    parameters: options.Parameters = None,
    inputs: options.Inputs = None,
    timeout: options.Timeout = None,
    workers: options.Workers = None,
    delimiter: options.Delimiter = None,
    decimal: options.DecimalMark = None,
    time_column: options.TimeColumn = None,
    step: options.Step = None,
    hold: options.Hold = False,
    sheet: options.Sheet = None,
) -> None:
    """Simulate one input in float64, and print the outputs as CSV.

    Options override the settings in the file's comments, and those override the model's.
    """
    reading = Options(delimiter, decimal, time_column, hold, sheet)
    recording = open_recording(options.input_path(file), reading)
    in_file = parse_settings(recording.text, recording.name)
    settings = in_file | options.given(
        inputs=options.parse_bounds("--input", inputs),
        horizon=horizon,
        output_step=output_step,
        step=step,
        interpolation=interpolation,
        parameters=in_file.get("parameters", {}) | parse_parameters(model_name, parameters),
        timeout=timeout,
        workers=workers,
    )
    with streams.prints_diverted():
        model = open_model(model_name, settings, needs_bounds=False)
        times, rows, _ = parse_input(recording, model.space.names)
        if options.parse_segments(segments) not in (None, len(times), times.tolist()):
            raise InputError(
                f"--segments {segments} does not match the {len(times)} rows of {file}. "
                "Leave it out: the file gives the times."
            )
        if not np.array_equal(times, model.replace(segments=len(times)).space.times):
            model = model.replace(segments=times.tolist())
        else:  # as the search had it
            model = model.replace(segments=len(times))
        _notify_oddities(model.space, rows)
        trace = _replay(model, rows)
    streams.write_result(format_trace(trace))


def _notify_oddities(space: InputSpace, rows: Float[np.ndarray, "segments inputs"]) -> None:
    if space.times[-1] > space.horizon * (1 + 1e-9):
        streams.notify(
            f"The input goes on to {space.times[-1]:g} s, but the simulation ends at "
            f"{space.horizon:g} s. --horizon changes that."
        )
    for (name, (lower, upper)), column in zip(space.inputs.items(), rows.T, strict=True):
        if lower < upper and not lower <= column.min() <= column.max() <= upper:
            streams.notify(
                f"{name} leaves the model's bounds, {lower:g} to {upper:g}. It is used as given."
            )


def _replay(model: Model, rows: Float[np.ndarray, "segments inputs"]) -> Trace:
    if isinstance(model, HostModel):  # which knows the reason for a failure
        traces, (reason,) = model.run_batch(rows[None], {})
        trace = traces.select(0)
    else:
        trace = osejax.replay(model, rows)
        reason = f"{FAILURE_REASONS.get(Status(int(trace.status)))}."
    if trace.status != Status.OK:
        raise InputError(f"the simulation failed: {reason}")
    return trace
