"""What makes a job the same job: all that decides its results, but for the budget."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from osejax.results.collect import method_name
from osejax.results.store.fingerprint import fingerprint
from osejax.results.store.results import describe_space, plain_parameters
from osejax.search.library import Library
from osejax.search.loop import Search
from osejax.systems.hosts import BlackBox
from osejax.systems.hosts.fmu import Fmu
from osejax.systems.model import Model

# For the entries whose values would tell a reader nothing.
_DIFFERENCES = {
    "model_code": "the model's code has changed, or a value that it reads",
    "parameter_digest": "a parameter of the model differs",
    "method_digest": "the method's settings or code differ",
    "start": "it began with another starting library, or without one",
}


def describe_job(search: Search, start: Sequence[Library] | None) -> dict[str, Any]:
    """The job as JSON values, with the entries that say most about a difference first."""
    model, (method,) = search.model, search.methods
    settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    plain = plain_parameters(model)
    job = {
        "model": model.name,
        "method": method_name(method),
        "seeds": search.seeds,
        **describe_space(model.space),
        "output_step": model.output_step,
        "outputs": model.outputs,
        "integer_outputs": model.integer_outputs,
        "parameters": plain,
        "requirements": [{"name": n, "formula": str(f)} for n, f in search.requirements.items()],
        "method_settings": {n: np.asarray(v).tolist() for n, v in settings.items() if _is_plain(v)},
        "precision": search.jobs.library.values.dtype.name,
        "capacity": search.jobs.library.capacity * search.count // len(search.seeds),
        "keep": search.jobs.library.outputs,
        "stop_early": bool(search.stop_early),
        "start": start and fingerprint([np.asarray(lib.points)[lib.slots] for lib in start]),
        "model_code": _code_digest(model),
        "parameter_digest": fingerprint(
            {n: v for n, v in model.parameters.items() if n not in plain}
        ),
        "method_digest": fingerprint(method),
    }
    return json.loads(json.dumps(job))


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first way in which two jobs differ, in words."""
    for name, new in wanted.items():
        if (old := stored.get(name)) != new:
            return _DIFFERENCES.get(name) or _in_words(name.replace("_", " "), old, new)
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


def _code_digest(model: Model) -> str:
    if isinstance(model, Fmu):
        with open(getattr(model.function, "path", ""), "rb") as archive:
            return fingerprint((model.function, hashlib.file_digest(archive, "sha256").digest()))
    if isinstance(model, BlackBox):  # how it is run may change
        return fingerprint((model.function, model.batched))
    described = {field.name for field in dataclasses.fields(Model)}
    own = [field.name for field in dataclasses.fields(model) if field.name not in described]
    return fingerprint((type(model), [getattr(model, name) for name in own]))
