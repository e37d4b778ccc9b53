"""The comment lines in which an input file carries the settings for its replay."""

import difflib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from osejax.errors import InputError, check_positive, unknown_name
from osejax.signals.files.cells import decimal_marks, parse_number
from osejax.signals.files.headings import to_cell
from osejax.signals.files.layout import lines_of
from osejax.signals.inputs import GivenRows, Input
from osejax.signals.interpolation import INTERPOLATIONS
from osejax.signals.space import InputSpace

_EXAMPLES = {
    "horizon": "# horizon = 30",
    "output_step": "# output_step = 0.1",
    "step": "# step = 0.01",
    "interpolation": "# interpolation = linear",
    "parameter": "# parameter k = 1.25",
}
# The settings of single inputs, by the argument of `Input` that each gives.
_OF_INPUTS = {"interpolation_of": "interpolation", "control_points_of": "segments"}
# What a spreadsheet puts around a line, or in place of its spaces.
_PADDING = " \t\n,;|"
_OPENING = re.compile(r"(#*)[\s,;|]*(output[ -]step|\w+)(.*)", re.IGNORECASE)


def format_settings(
    space: InputSpace,
    output_step: float,
    parameters: Mapping[str, Any],
    step: float | None = None,
    record: Iterable[str] = (),
) -> list[str]:
    """The lines that `parse_settings` reads."""
    lines = [
        f"# horizon = {_shortest(space.horizon)}",
        f"# output_step = {_shortest(output_step)}",
        *([] if step is None else [f"# step = {_shortest(step)}"]),
        f"# interpolation = {space.interpolation}",
        *(f"# recorded_signal = {_writable('signal', name)}" for name in record),
    ]
    for name, form in zip(space.names, space._rows.forms, strict=True) if space._is_shaped else ():
        lines.append(f"# interpolation_of {_writable('input', name)} = {form.interpolation}")
        if form.interpolation == "cubic":
            times = space.times[space._rows.own(form)].tolist()
            lines.append(f"# control_points_of {name} = {json.dumps(times)}")
    for name, value in parameters.items():
        text = json.dumps(np.asarray(value).tolist()) if np.ndim(value) else _shortest(value)
        lines.append(f"# parameter {_writable('parameter', name)} = {text}")
    return [to_cell(line) for line in lines]


def _writable(kind: str, name: str) -> str:
    if not name.isprintable() or name != name.strip(_PADDING):
        raise InputError(f"the {kind} name {name!r} cannot be written to a file; rename it.")
    return name


def parse_settings(text: str, path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a file, as arguments for `Model.replace`. Other comments are ignored."""
    settings: dict[str, Any] = {}
    for number, line in enumerate(lines_of(text), 1):
        if "#" not in line and "=" not in line:
            continue
        try:
            _add_setting(settings, _unquote(line))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return settings


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _unquote(line: str) -> str:
    if line.lstrip(_PADDING).startswith('"'):
        line = re.sub(r'"((?:[^"]|"")*)"', lambda quoted: quoted[1].replace('""', '"'), line)
    return line.strip(_PADDING)


def _add_setting(settings: dict[str, Any], line: str) -> None:
    if not (opening := _OPENING.fullmatch(line)):
        return
    is_comment, key, rest = opening[1], re.sub("[ -]", "_", opening[2].lower()), opening[3]
    # "Step" also opens titles and remarks, such as "# Step 2: gain = 5".
    if key == "step" and not (is_comment and rest.lstrip(_PADDING).startswith("=")):
        return
    if key == "recorded_signal":
        settings.setdefault("record", []).append(rest.partition("=")[2].strip(_PADDING))
        return
    if key in _OF_INPUTS:
        name, _, value = (part.strip(_PADDING) for part in rest.rpartition("="))
        _add_shape(settings.setdefault("inputs", {}), name, _OF_INPUTS[key], value)
        return
    if key not in _EXAMPLES:
        # Too many words are one letter from "step" to be taken for slips.
        slips = difflib.get_close_matches(key, _EXAMPLES.keys() - {"step"}, cutoff=0.8)
        if is_comment and "=" in rest and slips:
            raise unknown_name("setting", key, _EXAMPLES)
        return
    name, equals, value = (part.strip(_PADDING) for part in rest.rpartition("="))
    if not equals or bool(name) != (key == "parameter"):
        raise InputError(f"cannot read the setting {line!r}. Write it like {_EXAMPLES[key]!r}.")
    # Only the spaces, since a leading comma may be a decimal one.
    if rest.rpartition("=")[2].startswith(" "):
        value = rest.rpartition("=")[2].strip()
    parsed = _parse_value(key, name or key, value)
    target = settings.setdefault("parameters", {}) if name else settings
    if not np.array_equal(target.setdefault(name or key, parsed), parsed):
        raise InputError(f"{name or key} is set twice, to different values. Remove one line.")


def _add_shape(inputs: dict[str, Input], name: str, argument: str, text: str) -> None:
    shape = inputs.get(name, Input())._shape
    value = _parse_value(argument if argument == "interpolation" else "parameter", name, text)
    if not np.array_equal(shape.setdefault(argument, value), value):
        raise InputError(f"{name} is set twice, to different values. Remove one line.")
    inputs[name] = GivenRows(**shape)


def _parse_value(key: str, name: str, value: str) -> Any:
    if key == "interpolation":
        if value.lower() not in INTERPOLATIONS:
            raise unknown_name("interpolation", value, INTERPOLATIONS)
        return value.lower()
    if key == "parameter" and value.startswith("["):
        try:
            if np.isfinite(array := np.array(json.loads(value), np.float64)).all():
                return array
        except (TypeError, ValueError, RecursionError):
            pass
        raise InputError(f"{name} must be an array such as [1.25, 0], not {value!r}.")
    number = parse_number(value, "," if "," in value else ".")
    if (
        number is None
        or not math.isfinite(number)
        or ("," in value and decimal_marks(value) != ",")
    ):
        raise InputError(f"{name} must be a number such as 1.25 or 1000, not {value!r}.")
    return number if key == "parameter" else check_positive(name, number)
