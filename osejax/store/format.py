"""A `Result` as files, and back. Every later release must read what this writes."""

import functools
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from osejax.errors import InputError
from osejax.results.result import Result, Run
from osejax.results.verdict import Failure, History, Verdict, as_lists
from osejax.signals.space import InputSpace, as_numbers
from osejax.signals.text import json_number, read_text
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, parse
from osejax.stl.syntax.binding import bound
from osejax.store import arrays
from osejax.store.folder import Damaged, Folder, Writer, as_json, as_text
from osejax.store.names import file_stems
from osejax.store.spaces import describe_space, space_from
from osejax.systems.model import Model

RESULTS, TRACES = "results.json", "traces.npz"
MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, zipfile.error)
_ATTEMPTS = 5


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the run that `falsify(out=folder)` or `--out` stored. The model is not needed.

    A run that is unfinished gives its results so far, with a notice.

    Raises:
        InputError: If the folder holds no run, a newer format or a damaged file.
    """
    path = as_folder_path(folder)
    if not path.is_dir():
        fault = "is a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Name the folder of a stored run.")
    stored = Folder(path)
    if stored.manifest is None:
        raise InputError(f"{path} holds no stored run. Make one with --out, or falsify(out=...).")
    for _ in range(_ATTEMPTS - 1):
        try:
            return read_result(stored)
        except Damaged:
            before, stored = stored, Folder(path)
            if stored.manifest == before.manifest and stored.is_settled():
                raise
            # Otherwise a running search has saved in the meantime.
    return read_result(stored)


def as_folder_path(folder: Any) -> Path:
    """Refuse what is not the path of a folder."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"a stored run needs the path of a folder, not {folder!r}.")
    return Path(folder).expanduser()


def library_file(seed: int) -> str:
    """The name of a run's library."""
    return f"library-{seed}.npz"


def as_stored(model: Model, path: Path | None) -> Model:
    """The model with the space of the job in a folder, if 0.1 made that of the same settings."""
    if path is None or not path.is_dir() or not (manifest := Folder(path).manifest):
        return model
    return model._as_released(space_from(manifest["job"]))


def result_files(result: Result) -> Iterator[tuple[str, Writer]]:
    """The name of each file, and what writes it."""
    stems = file_stems(result.runs[0].verdicts)
    assumption = next(iter(result.runs[0])).assumption
    traces: list[Trace] = []
    runs = []
    for run in result.runs:
        entries = []
        for verdict in run:
            entries.append(entry := _verdict_entry(verdict))
            if verdict.trace is not None:
                entry["trace"] = len(traces)
                traces.append(verdict.trace)
            if verdict.falsified and verdict.input is not None:
                suffix = f".seed{run.seed}" if len(result.runs) > 1 else ""
                entry["file"] = f"counterexamples/{stems[verdict.name]}{suffix}.csv"
                yield entry["file"], as_text(result._input_file(verdict))
        runs.append(_run_entry(run) | {"requirements": entries})
        packed = functools.partial(arrays.pack_library, run.library)
        yield library_file(run.seed), arrays.as_archive(packed)
    yield TRACES, arrays.as_archive(lambda: arrays.pack_traces(traces))
    yield (
        RESULTS,
        as_json(
            {
                "model": result.model,
                "method": result.method,
                "budget": result.budget,
                "seconds": result.seconds,
                "notices": result.notices,
                "space": describe_space(result.library.space),
                "assumption": None if assumption is None else str(assumption),
                "settings": result.settings,
                "runs": runs,
            }
        ),
    )


def read_result(folder: Folder) -> Result:
    """Undo `result_files`."""
    try:
        top = json.loads(read_text(folder.locate(RESULTS)))
        space = space_from(top["space"])
        traces = arrays.unpack_traces(arrays.read_archive(folder.locate(TRACES)))

        def formula(text: str) -> Formula:
            return bound(parse(text), traces[0].names) if traces else parse(text)

        formulas = {v["name"]: formula(v["formula"]) for v in top["runs"][0]["requirements"]}
        assumption = formula(top["assumption"]) if top.get("assumption") else None
        read = functools.partial(_verdict_from, space, formulas, assumption, traces)
        runs = tuple(_run_from(entry, folder, space, read) for entry in top["runs"])
        job = (folder.manifest or {})["job"]
        settings = top.get("settings") or {
            name: job[name] for name in ("output_step", "parameters")
        }
        heading = top["model"], top["method"], top["budget"]
        return Result(*heading, runs, tuple(top["notices"]), top["seconds"], settings)
    except Damaged:
        raise
    except (*MALFORMED, FileNotFoundError) as error:
        raise Damaged(folder.path, f"holds results that cannot be read ({error})") from None


def _run_entry(run: Run) -> dict[str, Any]:
    failures = [
        {
            "status": failure.status.name,
            "reason": failure.reason,
            "input": failure.input.tolist(),
            "times": _own_times(failure, run.library.space),
            "parameters": as_lists(failure.parameters),
        }
        for failure in run.failures
    ]
    return {
        "seed": run.seed,
        "simulations": run.simulations,
        "backward_passes": run.backward_passes,
        "failed": run.failed,
        "ended_early": run.ended_early,
        "met_assumption": run.met_assumption,
        "rejected": run.rejected,
        "exhausted": run.exhausted,
        "counters": run.counters,
        "library": library_file(run.seed),
        "failures": failures,
    }


def _run_from(
    entry: dict[str, Any], folder: Folder, space: InputSpace, read: Callable[[Any], Verdict]
) -> Run:
    verdicts = list(map(read, entry["requirements"]))
    failures = [
        Failure(
            _input_from(f, space),
            as_numbers(f["parameters"]),
            Status[f["status"]],
            f["reason"],
            _times_from(f, space),
        )
        for f in entry["failures"]
    ]
    return Run(
        seed=entry["seed"],
        verdicts={verdict.name: verdict for verdict in verdicts},
        simulations=entry["simulations"],
        backward_passes=entry["backward_passes"],
        failed=entry["failed"],
        failures=tuple(failures),
        library=arrays.unpack_library(arrays.read_archive(folder.locate(entry["library"])), space),
        exhausted=entry["exhausted"],
        counters=entry["counters"],
        ended_early=entry.get("ended_early", 0),
        met_assumption=entry.get("met_assumption"),
        rejected=entry.get("rejected", 0),
    )


def _verdict_entry(verdict: Verdict) -> dict[str, Any]:
    history = verdict.history and [
        [int(n), json_number(v)] for n, v in zip(*verdict.history, strict=True)
    ]
    return {
        "name": verdict.name,
        "formula": str(verdict.formula),
        "falsified": bool(verdict.falsified),
        "robustness": json_number(verdict.robustness),
        "first_simulation": verdict.first_simulation,
        "simulations": verdict.simulations,
        "simplifying_simulations": verdict.simplifying_simulations,
        "marginal": bool(verdict.marginal),
        "by_cut": bool(verdict.by_cut),
        "repeatable": verdict.repeatable,
        "fragile": verdict.fragile,
        "input": None if verdict.input is None else verdict.input.tolist(),
        "times": _own_times(verdict, verdict.space),
        "parameters": as_lists(verdict.parameters),
        "history": history,
        "trace": None,
        "file": None,
    }


def _verdict_from(
    space: InputSpace,
    formulas: dict[str, Formula],
    assumption: Formula | None,
    traces: list[Trace],
    entry: dict[str, Any],
) -> Verdict:
    return Verdict(
        name=entry["name"],
        formula=formulas[entry["name"]],
        space=space,
        falsified=entry["falsified"],
        robustness=float(entry["robustness"]),
        first_simulation=entry["first_simulation"],
        simulations=entry["simulations"],
        input=None if entry["input"] is None else _input_from(entry, space),
        times=None if entry["input"] is None else _times_from(entry, space),
        assumption=assumption,
        parameters=as_numbers(entry["parameters"]),
        trace=None if entry["trace"] is None else traces[entry["trace"]],
        marginal=entry["marginal"],
        by_cut=entry["by_cut"],
        simplifying_simulations=entry["simplifying_simulations"],
        repeatable=entry.get("repeatable"),
        fragile=entry.get("fragile"),
        history=None if entry.get("history") is None else History.of(entry["history"]),
    )


def _own_times(found: Verdict | Failure, space: InputSpace) -> list[float] | None:
    """The times of an input's rows, unless they are the space's."""
    return found.times.tolist() if space._steps and found.times is not None else None


def _times_from(entry: dict[str, Any], space: InputSpace) -> np.ndarray:
    return np.array(entry["times"], np.float64) if entry.get("times") else space.times


def _input_from(entry: dict[str, Any], space: InputSpace) -> np.ndarray:
    shape = len(_times_from(entry, space)), len(space.names)
    return np.array(entry["input"], np.float64).reshape(shape)
