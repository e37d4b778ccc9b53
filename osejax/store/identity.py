"""What makes a job the same job: all that decides its results, but for the budget."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np

from osejax.search.driver import Search
from osejax.search.memory import job_capacity
from osejax.search.methods import method_name
from osejax.stl.syntax.binding import digest_of_functions
from osejax.store.digests import digest_of_code, digest_of_values
from osejax.store.spaces import describe_space

_DIGESTS = {
    "start": "it began with another starting library, or other inputs",
    "model": "the model's code has changed, or a value that it reads",
    "parameters": "a parameter of the model differs",
    "method": "the method's settings or code differ",
    "functions": "a Python function within a formula has changed",
}
_GROWING = ("parameters", "method_settings")  # a later release may know more of these
_SINCE_ADDED = {"worst": False, "vectors": [], "jump_steps": 0, "narrowed": []}


def describe_job(search: Search) -> dict[str, Any]:
    """The job as JSON values, with the entries that say most about a difference first."""
    task, start = search.task, search.start
    model, (method,) = task.model, task.methods
    (values, code), version = model._identity(), search.backend.version
    starts = [np.asarray(library.points)[library.slots] for library in start.libraries]
    settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    assumed = [] if task.assumption is None else [task.assumption]
    job = {
        "model": model.name,
        "method": method_name(method),
        "seeds": search.seeds,
        "assumption": None if task.assumption is None else str(task.assumption),
        **describe_space(model.space),
        "output_step": model.output_step,
        "outputs": model.outputs,
        "integer_outputs": model.integer_outputs,
        "parameters": model._settings()["parameters"],
        "requirements": [{"name": n, "formula": str(f)} for n, f in task.requirements.items()],
        "method_settings": {n: np.asarray(v).tolist() for n, v in settings.items() if _is_plain(v)},
        "precision": search.jobs.library.values.dtype.name,
        "capacity": job_capacity(task) * task.jobs_per_run,
        "keep": task.keep,
        "worst": task.worst,
        "stop_early": task.stop_early,
        "start": bool(start.libraries or start.points),
        "digests": {
            "start": digest_of_values([*starts, *start.points]),
            "model": digest_of_values((version and version.digest, values, digest_of_code(code))),
            "parameters": digest_of_values(model.parameters),
            "method": digest_of_values((method, digest_of_code((method, settings)))),
            "functions": digest_of_functions([*task.formulas, *assumed]),
        },
    }
    return json.loads(json.dumps(job))


def difference(stored: dict[str, Any], wanted: dict[str, Any], same_versions: bool) -> str | None:
    """The first way in which two jobs differ, in words.

    Digests are compared only if the same package versions made them.
    """
    for name, new in wanted.items():
        old: Any = stored.get(name, _SINCE_ADDED.get(name))
        if name == "start":
            if bool(old) != new:
                return f"it began with{'out' * new} a starting library"
        elif name == "digests":
            changed = (
                key for key in _DIGESTS if old and same_versions and old.get(key) != new[key]
            )
            return next((_DIGESTS[key] for key in changed), None)
        elif name in _GROWING and not same_versions:
            if any(new.get(key, value) != value for key, value in old.items()):
                return _in_words(name, old, {key: new.get(key, old[key]) for key in old})
        elif old != new:
            return _in_words(name.replace("_", " "), old, new)
    return None


def _in_words(name: str, old: Any, new: Any) -> str:
    if name in ("requirements", "inputs", "searched") and isinstance(old, list):
        old, new = ({e["name"]: _details(e) for e in entries} for entries in (old, new))
        if list(old) != list(new):
            old, new = list(old), list(new)
    if isinstance(old, dict) and isinstance(new, dict):
        name = next((key for key in old | new if old.get(key) != new.get(key)), name)
        old, new = old.get(name), new.get(name)
    return f"it has {name} = {_brief(old)}, not {_brief(new)}"


def _details(entry: dict[str, Any]) -> list[Any]:
    plain = ("formula", "lower", "upper")
    return [v if key in plain else f"{key} {v}" for key, v in entry.items() if key != "name"]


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
