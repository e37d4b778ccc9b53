"""Co-simulation FMUs as black boxes."""

import importlib.util
import itertools
import math
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from osejax.errors import InputError, check_positive, unknown_name
from osejax.signals.space import Bounds
from osejax.signals.trace import Trace, check_names
from osejax.systems.hosts.blackbox import DEFAULT_TIMEOUT, BlackBox
from osejax.systems.hosts.call import SimulationFailure

if TYPE_CHECKING:
    from osejax.systems.hosts.cosimulation import Variable

_MAX_DEFAULT_SAMPLES = 10_000


class Fmu(BlackBox):
    """The black box that `load_fmu` returns."""

    if TYPE_CHECKING:  # mypy would otherwise make up a dataclass's constructor

        def __init__(self, function: Any, **settings: Any) -> None: ...

    def run_batch(
        self,
        inputs: Float[np.ndarray, "batch segments inputs"],
        parameters: Mapping[str, Float[np.ndarray, " batch"]],
    ) -> tuple[Trace, list[str]]:
        """Simulate each input exactly once, after checking that the FMU can take the steps."""
        stepper: Any = self.function
        try:
            stepper.communication_points(self.time, self.space.times, self.space.interpolation)
        except SimulationFailure as error:
            raise InputError(str(error)) from None
        return super().run_batch(inputs, parameters)


def load_fmu(
    path: str | os.PathLike[str],
    *,
    inputs: Bounds | None = None,
    outputs: Iterable[str] | None = None,
    horizon: float | None = None,
    segments: int | Sequence[float] | None = None,
    interpolation: str | None = None,
    output_step: float | None = None,
    step: float | None = None,
    parameters: Mapping[str, float] | None = None,
    search: Bounds | Iterable[str] | None = None,
    requirements: Any = None,
    require_bounds: bool = True,
    timeout: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> BlackBox:
    """Load an FMI 2 or FMI 3 co-simulation FMU as a model. Needs the `fmu` extra.

    An FMU holds native code, so load only those that you would run as a program.

    Args:
        path: The `.fmu` file.
        inputs: Bounds that replace or complete those in the FMU, as in `{"u": (0, 1)}`. Integer,
            Boolean and enumeration inputs are rounded to the nearest value that they can take.
        outputs: The variables to record, local ones included. Default: the FMU's outputs.
        horizon: Seconds to simulate. Default: the length of the FMU's default experiment.
        segments: The number of rows in an input, or the time of each row. Default: 10.
        interpolation: `"constant"` (the default), `"linear"` or `"cubic"` between the rows.
        output_step: Seconds between output samples. Default: the FMU's step, or the multiple
            of it that gives at most 10,000 samples, else a hundredth of the horizon.
        step: The longest communication step. Default: the FMU's own, else the output step.
            Steps also end at each input jump and each output sample.
        parameters: Values for the FMU's parameters and exact start values.
        search: The bounds of those that a search may choose, or only their names if the FMU
            has bounds for them.
        requirements: What `falsify` checks when it is given no requirements.
        require_bounds: Whether to refuse an input without bounds. Only a search needs them, so
            pass False to replay a given input; such an input is then bounded to its start value.
        timeout: Seconds for each simulation. Default: 60.
        workers: The number of worker processes, as for `BlackBox`.
        executor: Where to run the simulations, as for `BlackBox`.
    """
    description = _read_description(Path(path))
    from osejax.systems.hosts.cosimulation import Cosimulation

    numeric = [
        (entry, _variable(entry, description.fmiVersion))
        for entry in description.modelVariables
        if entry.type not in ("String", "Binary", "Clock") and not entry.clocks
    ]
    driven = [variable for entry, variable in numeric if entry.causality == "input"]
    settable = [variable for entry, variable in numeric if _is_settable(entry) and variable.start]
    if outputs is None:
        outputs = _by_name(variable for entry, variable in numeric if entry.causality == "output")
        if not outputs:
            raise InputError(f"{path} declares no outputs. Name variables to record with outputs=.")
    everything = _by_name(variable for _, variable in numeric)
    outputs = _check_known("variable", check_names("output", outputs), everything)

    defaults = {name: v.start[i] for v in settable for i, name in enumerate(v.names)}
    _check_known("parameter", parameters or {}, defaults)
    start, stop, own_step, tolerance = _default_experiment(description)
    if horizon is None and (stop is None or stop <= start):
        raise InputError(f"{path} gives no stop time. Pass horizon= (--horizon SECONDS).")
    horizon = check_positive("horizon", stop - start if horizon is None else horizon)
    step = own_step if step is None else check_positive("step", step)
    has_fixed_step = not description.coSimulation.canHandleVariableCommunicationStepSize
    if output_step is None:
        output_step = _default_output_step(horizon, step if has_fixed_step else own_step)
    input_bounds = _input_bounds(_by_name(driven), inputs or {}, require_bounds)
    search_bounds = _search_bounds(_by_name(settable), search or {})
    try:
        function = Cosimulation(
            path=os.path.abspath(path),
            inputs=tuple(driven),
            outputs=tuple(dict.fromkeys(everything[name] for name in outputs)),
            parameters=tuple(settable),
            step=step,
            has_fixed_step=has_fixed_step,
            start_time=start,
            tolerance=tolerance,
        )
    except Exception as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
    return Fmu(
        function,
        inputs=input_bounds,
        outputs=outputs,
        integer_outputs=[name for name in outputs if everything[name].is_integer],
        horizon=horizon,
        segments=10 if segments is None else segments,
        interpolation=interpolation or "constant",
        output_step=output_step,
        parameters={**defaults, **(parameters or {})},
        search=search_bounds,
        requirements=requirements,
        name=Path(path).stem,
        timeout=DEFAULT_TIMEOUT if timeout is None else timeout,
        workers=workers,
        executor=executor,
    )


def _read_description(path: Path) -> Any:
    if importlib.util.find_spec("fmpy") is None:
        raise InputError("FMUs need FMPy. Install the extra osejax[fmu], or: pip install fmpy")
    import fmpy

    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name and the folder.")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an FMU, or is damaged: an FMU is a ZIP archive.")
    try:
        # Exporters often break rules of the schema that do not matter here.
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:
        raise InputError(f"{path} has no readable modelDescription.xml: {error}") from None
    if description.fmiVersion.startswith("1") or description.coSimulation is None:
        raise InputError(
            f"{path} is not an FMI 2 or FMI 3 co-simulation FMU. Export it again as one."
        )
    native = f"binaries/{fmpy.platform_tuple}/"
    with zipfile.ZipFile(path) as archive:
        has_native = any(name.startswith(native) for name in archive.namelist())
    if fmpy.platform not in platforms and not has_native:
        raise InputError(
            f"{path} has no binary for {fmpy.platform}, only: {', '.join(platforms) or 'none'}. "
            "Export it for this platform, or build its C code with `fmpy compile`."
        )
    return description


def _variable(entry: Any, version: str) -> "Variable":
    from osejax.systems.hosts.cosimulation import Variable

    indices = itertools.product(*(range(1, size + 1) for size in entry.shape or ()))
    names = tuple(
        f"{entry.name}[{','.join(map(str, index))}]" if index else entry.name for index in indices
    )
    words = str("" if entry.start is None else entry.start).lower().split()
    start = tuple(float({"true": "1", "false": "0"}.get(word, word)) for word in words)
    levels = tuple(sorted(int(item.value) for item in getattr(entry.declaredType, "items", ())))
    lower, upper = _limit(entry, "min"), _limit(entry, "max")
    if extremes := (0, 1) if entry.type == "Boolean" else levels:
        lower = extremes[0] if lower is None else lower
        upper = extremes[-1] if upper is None else upper
    enumeration = "Integer" if version.startswith("2") else "Int64"
    return Variable(
        names=names,
        reference=entry.valueReference,
        accessor=enumeration if entry.type == "Enumeration" else entry.type,
        start=start * len(names) if len(start) == 1 else start,
        bounds=(lower, upper),
        levels=levels,
        is_continuous=entry.type in ("Real", "Float32", "Float64")
        and entry.variability in (None, "continuous"),
    )


def _limit(entry: Any, side: str) -> float | None:
    """A variable's own bound, or its type's. The ends of the number range stand for none."""
    text = getattr(entry, side)
    if text is None:
        text = getattr(entry.declaredType, side, None)
    largest = 2**31 - 1 if "Int" in entry.type else 1e30
    return None if text is None or abs(float(text)) >= largest else float(text)


def _is_settable(entry: Any) -> bool:
    if entry.causality in ("local", "output"):
        return entry.initial == "exact" and entry.variability != "constant"
    return entry.causality == "parameter"


def _by_name(variables: Iterable["Variable"]) -> dict[str, "Variable"]:
    return {name: variable for variable in variables for name in variable.names}


def _check_known(kind: str, names: Iterable[str], known: Mapping[str, Any]) -> list[str]:
    names = list(names)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)
    return names


def _default_experiment(description: Any) -> tuple[float, Any, float | None, float | None]:
    """The start time, stop time, step and tolerance that the FMU suggests."""
    start, stop, step, tolerance = (
        float(getattr(description.defaultExperiment, name, None) or 0)
        for name in ("startTime", "stopTime", "stepSize", "tolerance")
    )
    step = step or float(description.coSimulation.fixedInternalStepSize or 0)
    return start, stop or None, step or None, tolerance or None


def _default_output_step(horizon: float, step: float | None) -> float | None:
    """The least multiple of the FMU's step that divides the horizon into few enough samples."""
    steps = horizon / step if step else math.nan
    if not 1 <= steps < math.inf or abs(steps - round(steps)) > 1e-6:
        return None
    counts = range(min(round(steps), _MAX_DEFAULT_SAMPLES), 0, -1)
    samples = next(count for count in counts if round(steps) % count == 0)
    return horizon / samples if samples >= min(round(steps), 100) else None


def _input_bounds(variables: dict[str, "Variable"], given: Bounds, required: bool) -> Bounds:
    if not isinstance(given, Mapping):
        raise InputError("inputs maps names to bounds, as in {'throttle': (0, 100)}.")
    _check_known("input", given, variables)
    bounds: dict[str, Any] = {name: variable.bounds for name, variable in variables.items()}
    missing = [name for name in bounds if None in bounds[name] and name not in given]
    if missing and required:
        example = ", ".join(f"{name!r}: (LOW, HIGH)" for name in missing)
        raise InputError(
            f"the FMU gives no bounds for {', '.join(map(repr, missing))}. Pass "
            f"inputs={{{example}}}, or --input NAME=LOW:HIGH for each, as in "
            f"--input {missing[0]}=0:1. Equal bounds hold an input constant."
        )
    for name in missing:
        start = dict(zip(variables[name].names, variables[name].start, strict=False)).get(name, 0)
        bounds[name] = start, start
    return bounds | dict(given)


def _search_bounds(variables: dict[str, "Variable"], search: Bounds | Iterable[str]) -> Bounds:
    if isinstance(search, Mapping):
        return search
    bounds: dict[str, Any] = {}
    for name in _check_known("parameter", check_names("searched parameter", search), variables):
        bounds[name] = variables[name].bounds
        if None in bounds[name]:
            raise InputError(
                f"the FMU gives no bounds for {name!r}. Pass search={{{name!r}: (LOW, HIGH)}}, "
                f"or --search {name}=LOW:HIGH."
            )
    return bounds
