"""`osejax simulate`."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from osejax.cli import commands, options, streams
from osejax.cli.models import open_model, parse_parameters
from osejax.errors import InputError
from osejax.search.step import FAILURE_REASONS
from osejax.signals.files import format_trace
from osejax.signals.files.formats import parse_input
from osejax.signals.files.raw import Options
from osejax.signals.files.recordings import open_recording
from osejax.signals.files.settings import parse_settings
from osejax.signals.inputs import Choice, GivenRows, Input
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl.semantics.endings import ended_early, produced
from osejax.systems.blackbox.fmu import Fmu
from osejax.systems.model import Model
from osejax.systems.replaying import Replayer, replayer_for


def simulate(given: commands.Simulate) -> None:
    """Simulate one input in float64, and print the outputs as CSV."""
    reading = Options(given.delimiter, given.decimal, given.time_column, given.hold, given.sheet)
    recording = open_recording(options.input_path(given.file), reading)
    in_file = parse_settings(recording.text, recording.name)
    assigned = parse_parameters(given.model_name, given.parameters)
    settings = in_file | options.given(
        horizon=given.horizon,
        output_step=given.output_step,
        step=given.step,
        interpolation=given.interpolation,
        parameters=in_file.get("parameters", {}) | assigned,
        timeout=given.timeout,
        workers=given.workers,
    )
    from_file = {n: v for n, v in in_file.get("parameters", {}).items() if n not in assigned}
    compare = functools.partial(
        _notify_overrides, from_file, None if given.step else in_file.get("step")
    )
    with streams.prints_diverted():
        model = open_model(given.model_name, settings, needs_bounds=False, as_written=compare)
        if inputs := options.parse_inputs(given.inputs):
            model = model.replace(inputs=inputs)
        times, rows, _ = parse_input(recording, model.space.names)
        if options.parse_segments(given.segments) not in (None, len(times), times.tolist()):
            raise InputError(
                f"--segments {given.segments} does not match the {len(times)} rows of "
                f"{given.file}. Leave it out: the file gives the times."
            )
        model = _with_rows(model, times, in_file.get("inputs", {}), settings.get("interpolation"))
        _notify_oddities(model.space, rows)
        replayer = replayer_for(model)
        trace = replayer.trace(rows, {})
    _print(trace, replayer)


def _with_rows(
    model: Model, times: Float[np.ndarray, " rows"], in_file: Mapping[str, Input], kind: str | None
) -> Model:
    """The model whose inputs pass through a file's rows, each with its interpolation.

    That is its own in the file, or else the `kind` for all, or else its own in the model.
    """
    space, shapes = model.space, {}
    for name, form in zip(space.names, space._rows.forms, strict=True) if space._is_shaped else ():
        points = in_file.get(name, Input()).segments
        if points and not np.isclose(np.array(points)[:, None], times, 1e-12, 0).any(1).all():
            raise InputError(f"some control points of {name} have no row in the file. Add them.")
        is_own = name in in_file or (isinstance(model, Fmu) and space._choice(name))
        own = form.interpolation if is_own or not kind else kind
        shapes[name] = GivenRows(segments=points, interpolation=own)
    if not shapes and np.array_equal(times, model.replace(segments=len(times)).space.times):
        return model.replace(segments=len(times))  # as the search had it
    return model.replace(segments=times.tolist(), inputs=shapes)


def _notify_overrides(parameters: dict[str, Any], step: float | None, model: Model) -> None:
    """A counterexample's file holds the values of its day, which would hide a fix to the model."""
    own = model._settings()
    for name, value in parameters.items():
        default = own["parameters"].get(name, value)
        if name not in model.space.searched and np.any(default != value):
            streams.notify(
                f"The file sets {name} to {value}, but the model has {default}. The file's value "
                f"is used; --param {name}={default} takes the model's."
            )
    if step is not None and own.get("step", step) != step:
        streams.notify(
            f"The file sets the step to {step}, but the model has {own['step']}. The file's value "
            f"is used; --step {own['step']} takes the model's."
        )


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
        elif (choice := space._choice(name)) and lower < upper and not _are_in(choice, column):
            streams.notify(f"{name} has values that are not in the model's {choice}.")


def _are_in(choice: Choice, column: Float[np.ndarray, " segments"]) -> bool:
    return np.allclose(choice._at(choice._nearest(column)), column)


def _print(trace: Trace, replayer: Replayer) -> None:
    """Print the samples that were produced, which may hold a violation even if it then failed."""
    status, count = Status(int(trace.status)), int(produced(np, trace))
    if replayer.notice:
        streams.notify(replayer.notice)
    if count:
        signals = {name: values[:count] for name, values in trace.signals.items()}
        streams.write_result(
            format_trace(Trace(trace.time[:count], signals, integer=trace.integer))
        )
    reason = replayer.reason or f"{FAILURE_REASONS.get(status, status.name)}."
    if ended_early(status):
        held = " The last row holds its final values." * (status == Status.ENDED_OFF_GRID)
        streams.notify(f"The simulation ended early: {reason}{held}")
    elif status != Status.OK:
        raise InputError(f"the simulation failed: {reason}")
