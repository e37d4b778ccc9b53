"""What makes a job the same job: all that decides its results, but for the budget."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from osejax.results.collect import fixed_settings, method_name
from osejax.search.driver import Search
from osejax.search.library import Library
from osejax.store.digests import digest_of_code, digest_of_values
from osejax.store.format import describe_space
from osejax.systems.blackbox import BlackBox
from osejax.systems.blackbox.fmu import Fmu
from osejax.systems.model import JaxModel, Model

_DIGESTS = {
    "start": "it began with another starting library",
    "model": "the model's code has changed, or a value that it reads",
    "parameters": "a parameter of the model differs",
    "method": "the method's settings or code differ",
}
_GROWING = ("parameters", "method_settings")  # a later release may know more of these


def describe_job(search: Search, start: Sequence[Library] | None) -> dict[str, Any]:
    """The job as JSON values, with the entries that say most about a difference first."""
    model, (method,) = search.model, search.methods
    settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    job = {
        "model": model.name,
        "method": method_name(method),
        "seeds": search.seeds,
        **describe_space(model.space),
        "output_step": model.output_step,
        "outputs": model.outputs,
        "integer_outputs": model.integer_outputs,
        "parameters": fixed_settings(model)["parameters"],
        "requirements": [{"name": n, "formula": str(f)} for n, f in search.requirements.items()],
        "method_settings": {n: np.asarray(v).tolist() for n, v in settings.items() if _is_plain(v)},
        "precision": search.jobs.library.values.dtype.name,
        "capacity": search.capacity,
        "keep": search.jobs.library.outputs,
        "stop_early": bool(search.stop_early),
        "start": bool(start),
        "digests": {
            "start": digest_of_values([np.asarray(lib.points)[lib.slots] for lib in start or ()]),
            "model": _model_digest(search),
            "parameters": digest_of_values(model.parameters),
            "method": digest_of_values((method, digest_of_code((method, settings)))),
        },
    }
    return json.loads(json.dumps(job))


def difference(stored: dict[str, Any], wanted: dict[str, Any], same_versions: bool) -> str | None:
    """The first way in which two jobs differ, in words.

    Digests are compared only if the same package versions made them.
    """
    for name, new in wanted.items():
        old: Any = stored.get(name)
        if name == "start":
            if bool(old) != new:
                return f"it began with{'out' * new} a starting library"
        elif name == "digests":
            changed = (key for key in _DIGESTS if old and same_versions and old[key] != new[key])
            return next((_DIGESTS[key] for key in changed), None)
        elif name in _GROWING and not same_versions:
            if any(new.get(key, value) != value for key, value in old.items()):
                return _in_words(name, old, {key: new.get(key, old[key]) for key in old})
        elif old != new:
            return _in_words(name.replace("_", " "), old, new)
    return None


def _in_words(name: str, old: Any, new: Any) -> str:
    if name in ("requirements", "inputs", "searched") and isinstance(old, list):
        old, new = ({e["name"]: [*e.values()][1:] for e in entries} for entries in (old, new))
        if list(old) != list(new):
            old, new = list(old), list(new)
    if isinstance(old, dict) and isinstance(new, dict):
        name = next((key for key in old | new if old.get(key) != new.get(key)), name)
        old, new = old.get(name), new.get(name)
    return f"it has {name} = {_brief(old)}, not {_brief(new)}"


def _brief(value: Any) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
    return "none" if value in (None, []) else text if len(text) <= 80 else f"{text[:77]}..."


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.size <= 100 and value.dtype.kind in "biuf" and bool(np.isfinite(value).all())
    if isinstance(value, tuple):
        return all(isinstance(entry, str) for entry in value)
    return value is None or isinstance(value, str | int) or _is_finite_float(value)


def _is_finite_float(value: Any) -> bool:
    return isinstance(value, float) and bool(np.isfinite(value))


def _model_digest(search: Search) -> str:
    model: Any = search.model
    if isinstance(model, Fmu):
        stepper: Any = model.function
        with open(stepper.path, "rb") as archive:
            return digest_of_values((hashlib.file_digest(archive, "sha256").digest(), stepper.step))
    if isinstance(model, BlackBox):  # how it is run may change
        return digest_of_values((digest_of_code(model.function), model.batched))
    described = {field.name for field in dataclasses.fields(Model)}
    own = [getattr(model, f.name) for f in dataclasses.fields(model) if f.name not in described]
    if isinstance(model, JaxModel):
        return digest_of_values((search.work.version, own))
    return digest_of_code((type(model), own))
