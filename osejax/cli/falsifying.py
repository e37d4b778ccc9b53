"""`osejax falsify`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import osejax
from osejax.cli import options, streams
from osejax.cli.loading import open_method
from osejax.cli.models import open_job, parse_parameters
from osejax.cli.options import option
from osejax.errors import InputError
from osejax.results.result import Result
from osejax.search import METHODS, Method

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_METHOD_OPTIONS = {
    "outputs": "--explore",
    "levels": "--levels",
    "crossover": "--crossover",
    "scale": "--scale",
}


def falsify(
    model_name: options.ModelName,
    specs: Annotated[
        list[str] | None,
        option("--spec", "S", "A formula, file or requirement's name. Repeatable. Default: all."),
    ] = None,
    method: Annotated[
        str,
        option("--method", "M", f"One of {', '.join(METHODS)}, or file.py:name. Default: auto."),
    ] = "auto",
    budget: Annotated[
        int | None,
        option(
            "--budget",
            "N",
            "Simulations in each run. Default: 10,000. hill-climb, de, cmaes and gradient get "
            "them for each requirement, by default 2,500.",
        ),
    ] = None,
    runs: Annotated[int, option("--runs", "R", "Independent runs. Default: 1.")] = 1,
    seed: Annotated[int, option("--seed", "K", "The first run's seed. Default: 0.")] = 0,
    batch: Annotated[int | None, option("--batch", "B", "Inputs proposed at once.")] = None,
    out: Annotated[
        Path | None, option("--out", "DIR", "Store the run here, or resume the one stored here.")
    ] = None,
    json: options.Json = False,
    check: options.Check = False,
    simplify: Annotated[
        bool, option("--simplify", None, "Give counterexamples fewer changes and rounder numbers.")
    ] = False,
    explain: Annotated[bool, option("--explain", None, "Say what decides each verdict.")] = False,
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw the result in a .png, .svg or .pdf file.")
    ] = None,
    quiet: Annotated[bool, option("--quiet", None, "Show no progress.")] = False,
    inputs: options.Inputs = None,
    horizon: options.Horizon = None,
    segments: options.Segments = None,
    output_step: options.OutputStep = None,
    interpolation: options.Interpolation = None,
    parameters: options.Parameters = None,
    search: Annotated[
        list[str] | None,
        option("--search", "NAME=LOW:HIGH", "Search a parameter or initial condition. Repeatable."),
    ] = None,
    timeout: options.Timeout = None,
    workers: options.Workers = None,
    explore: Annotated[
        list[str] | None, option("--explore", "OUTPUT", "An output to explore. Repeatable.")
    ] = None,
    levels: Annotated[
        str | None,
        option("--levels", "P1,P2,...", "The probability of an OSE target with 1, 2, ... points."),
    ] = None,
    crossover: Annotated[
        float | None, option("--crossover", "P", "The probability that a value changes.")
    ] = None,
    scale: Annotated[
        float | None, option("--scale", "SHARE", "The Cauchy step, as a share of an input's range.")
    ] = None,
    capacity: Annotated[
        int | None, option("--capacity", "N", "The traces that each run's library holds.")
    ] = None,
    start: Annotated[
        Path | None, option("--start", "DIR", "Start from the library of a stored run.")
    ] = None,
    step: options.Step = None,
    strict: Annotated[
        bool, option("--strict", None, "As --check, and also if a simulation fails or ends early.")
    ] = False,
    repeat: Annotated[
        int, option("--repeat", "N", "Simulate a black box's counterexamples N more times.")
    ] = 0,
    worst: Annotated[
        bool, option("--worst", None, "Go on minimising the robustness after a violation.")
    ] = False,
) -> int:
    """Search for inputs that make a model violate its requirements."""
    method_settings = options.given(
        outputs=explore or None,
        levels=options.parse_numbers("--levels", levels),
        crossover=crossover,
        scale=scale,
    )
    model_settings = options.given(
        inputs=options.parse_bounds("--input", inputs),
        horizon=horizon,
        segments=options.parse_segments(segments),
        output_step=output_step,
        step=step,
        interpolation=interpolation,
        parameters=parse_parameters(model_name, parameters),
        search=options.parse_bounds("--search", search),
        timeout=timeout,
        workers=workers,
    )
    chosen = _method(method, method_settings)
    if plot is not None:
        _check_plot_path(plot, out)
    with streams.prints_diverted():
        result = osejax.falsify(
            *open_job(model_name, model_settings, specs),
            chosen,
            key=seed,
            budget=budget,
            runs=runs,
            batch_size=batch,
            start=None if start is None else osejax.load(start),
            capacity=capacity,
            simplify=simplify,
            out=out,
            progress=not quiet,
            repeat=repeat,
            worst=worst,
        )
    for notice in result.notices:
        streams.notify(notice)
    if json:
        streams.write_json(_as_json(result, explain))
    else:
        _print(result, explain)
    if plot is not None:
        _save_plot(result, plot)
    if strict and any(run.failed or run.ended_early for run in result.runs):
        return 1
    check |= strict
    if check and not result.falsified and (unjudged := [v.name for v in result if v.trace is None]):
        raise InputError(f"no simulation could be judged against {unjudged[0]}. Mend the model.")
    return int(check and bool(result.falsified))


def _method(name: str, settings: dict[str, Any]) -> Method:
    def takes(method: Any, setting: str) -> bool:
        return setting in {field.name for field in dataclasses.fields(method)}

    method = open_method(name)
    for setting in settings:
        if not takes(method, setting):
            takers = [taker for taker, kind in METHODS.items() if takes(kind, setting)]
            raise InputError(
                f"{name} has no {_METHOD_OPTIONS[setting]}. Remove it, or choose a method that "
                f"has: {', '.join(takers)}."
            )
    return method.replace(**settings)


def _as_json(result: Result, explain: bool) -> dict[str, Any]:
    printed = result.to_dict()
    for run, entries in zip(result.runs, printed["runs"], strict=True) if explain else ():
        for verdict, entry in zip(run, entries["requirements"], strict=True):
            entry["explanation"] = verdict.explain()
    return printed


def _print(result: Result, explain: bool) -> None:
    result = dataclasses.replace(result, notices=())  # they went to standard error
    if sys.stdout is not None and sys.stdout.isatty():
        from rich.console import Console

        Console().print(result)
    else:
        streams.write_result(str(result))
    for verdict in result if explain else ():
        streams.write_result(f"\n{verdict.name}: {verdict.explain()}")


def _check_plot_path(path: Path, out: Path | None) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot needs a file that ends in .png, .svg or .pdf, not {path}.")
    if path.parent != out:  # which the run makes
        options.check_output_path("--plot", path)


def _save_plot(result: Result, path: Path) -> None:
    verdicts = list(result)
    drawn = verdicts[0] if len(verdicts) == 1 and verdicts[0].trace is not None else result
    drawn.plot().savefig(path)
