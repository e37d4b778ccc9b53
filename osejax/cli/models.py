"""From the MODEL argument and its options to a model."""

import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import numpy as np

from osejax.cli import options
from osejax.cli.loading import load_model_file
from osejax.errors import InputError, unknown_name
from osejax.models import BENCHMARKS
from osejax.stl import load_requirements
from osejax.systems.blackbox import BlackBox, load_fmu
from osejax.systems.blackbox.fmu import Fmu
from osejax.systems.model import Model
from osejax.systems.ode.system import System

# A string may hold an equals sign, and so may a quoted part of a Modelica name.
_ASSIGNMENT = re.compile(r"((?:'[^']*'|[^='])+)=(.*)", re.DOTALL)


def parse_parameters(model_name: str, entries: Iterable[str] | None) -> dict[str, Any]:
    """The values of `--param`. For an FMU they stay text, which it reads by each one's type."""
    if not _is_fmu(model_name):
        return options.parse_values("--param", entries)
    values: dict[str, str] = {}
    for entry in entries or ():
        if not (parts := _ASSIGNMENT.fullmatch(entry)):
            raise InputError(f"--param takes NAME=VALUE, as in k=1.5, not {entry!r}.")
        name, text = parts[1].strip(), parts[2].strip()
        if values.setdefault(name, text) != text:
            raise InputError(f"--param gives {name!r} twice, with different values. Remove one.")
    return values


def open_job(name: str, settings: dict[str, Any], specs: list[str] | None) -> tuple[Model, Any]:
    """The model and the requirements to check. An FMU records the variables that they name."""
    if not specs or not _is_fmu(name):
        return open_model(name, settings), specs or None
    requirements = load_requirements(specs)  # once, as a file may be a pipe
    return open_model(name, settings | {"requirements": requirements}), requirements


def open_model(
    name: str,
    settings: dict[str, Any],
    *,
    needs_bounds: bool = True,
    as_written: Callable[[Model], None] = lambda model: None,
) -> Model:
    """The model that `name` stands for, with `settings` for its `replace` applied.

    `as_written` is shown the model with its own parameters and step.
    """
    parameters, search = settings.get("parameters", {}), settings.get("search", {})
    for both in parameters.keys() & search.keys():
        raise InputError(f"{both!r} is given to both --param and --search. Remove one.")
    settings = dict(settings)
    if _is_fmu(name):
        fused, record = settings.pop("fused", False), settings.pop("record", ())
        fmu: Any = load_fmu(name, require_bounds=needs_bounds, **settings)
        as_written(fmu.as_exported())
        return fmu.replace(fused=fused, record=record)
    as_written(model := _find(name))
    for setting in ("timeout", "workers"):
        if setting in settings and not isinstance(model, BlackBox):
            raise InputError(
                f"--{setting} is for black boxes and FMUs, and {model.name} is neither. Remove it."
            )
    if "step" in settings and not isinstance(model, System | Fmu):
        raise InputError(
            f"--step is for a System or an FMU, and {model.name} is neither. Remove it, or the "
            "step in the input file."
        )
    for parameter in (*parameters, *search):
        default, shape = model.parameters.get(parameter, 0), np.shape(parameters.get(parameter, 0))
        if shape and shape != (own := np.shape(model._defaults().get(parameter, 0))):
            raise InputError(f"{parameter!r} has shape {own} in {model.name}, not {shape}.")
        if not shape and not needs_bounds and eqx.is_array(default) and default.ndim:
            # As in the search that an input file repeats.
            parameters[parameter] = np.full(default.shape, parameters[parameter])
        elif not shape and (np.size(default) > 1 or not _is_number(default)):
            raise InputError(f"{parameter!r} is not a single number, so set it in Python.")
    if search:
        own = {key: box for key, box in model.space.search.items() if key not in parameters}
        settings = settings | {"search": own | search}
    return model.replace(**settings) if settings else model


def _is_fmu(name: str) -> bool:
    return name.lower().endswith(".fmu")


def _find(name: str) -> Model:
    if name in BENCHMARKS:
        return BENCHMARKS[name]()
    if name.endswith(".py") or ":" in name:
        return load_model_file(name)
    ways = "Your own model is given as file.py:name or file.fmu."
    if os.path.isfile(name):
        raise InputError(f"{name} is not a model. {ways}")
    raise InputError(f"{unknown_name('model', name, BENCHMARKS)} {ways}")


def _is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"
