"""From the MODEL argument and its options to a model."""

import os
from typing import Any

import numpy as np

from osejax.errors import InputError, unknown_name
from osejax.models import BENCHMARKS
from osejax.systems.hosts import BlackBox, load_fmu
from osejax.systems.loading import load_model_file
from osejax.systems.model import Model


def open_model(name: str, settings: dict[str, Any], *, needs_bounds: bool = True) -> Model:
    """The model that `name` stands for, with `settings` for its `replace` applied."""
    parameters, search = settings.get("parameters", {}), settings.get("search", {})
    for both in parameters.keys() & search.keys():
        raise InputError(f"{both!r} is given to both --param and --search. Remove one.")
    if name.lower().endswith(".fmu"):
        return load_fmu(name, require_bounds=needs_bounds, **settings)
    model = _find(name)
    for setting in ("timeout", "workers"):
        if setting in settings and not isinstance(model, BlackBox):
            raise InputError(
                f"--{setting} is for black boxes and FMUs, and {model.name} is neither. Remove it."
            )
    for parameter in (*parameters, *search):
        if np.size(default := model.parameters.get(parameter, 0)) > 1 or not _is_number(default):
            raise InputError(f"{parameter!r} is not a single number, so set it in Python.")
    if search:
        own = {key: box for key, box in model.space.search.items() if key not in parameters}
        settings = settings | {"search": own | search}
    return model.replace(**settings) if settings else model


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
