"""Co-simulation FMUs as black boxes."""

import dataclasses
import hashlib
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from osejax.errors import InputError, Notice, check_positive, unknown_name
from osejax.signals.space import Bounds, InputSpace
from osejax.signals.trace import Trace, check_names
from osejax.signals.vectors import expanded
from osejax.stl import load_requirements
from osejax.stl.syntax.binding import bound
from osejax.systems.blackbox import fmu_values as values
from osejax.systems.blackbox.call import SimulationFailure
from osejax.systems.blackbox.fmu_description import Description, by_name, read_description
from osejax.systems.blackbox.model import DEFAULT_TIMEOUT, BlackBox
from osejax.systems.model import as_leaves
from osejax.trees import replaced

_MAX_DEFAULT_SAMPLES = 10_000


class Fmu(BlackBox):
    """The black box that `load_fmu` returns."""

    function: Any = eqx.field(static=True)
    _description: Description = eqx.field(static=True)
    _samples_before_jumps: ClassVar[bool] = True

    def __init__(self, function: Any, *, description: Description, **settings: Any) -> None:
        self._description = description
        BlackBox.__init__(self, function, **settings)
        self._check_values()
        self.space = self._with_choices(self.space)

    @property
    def settable(self) -> tuple[str, ...]:
        """The names that `parameters=` and `search=` accept. A string has no default."""
        return tuple(self._description.settable)

    def check_settable(self, names: Iterable[str]) -> None:
        """Refuse any name that is not in `settable`."""
        super().check_settable(name for name in names if name not in self._description.settable)

    @property
    def notices(self) -> list[str]:
        """Where the FMU will not do just what the settings say."""
        found = []
        for name, variable in by_name(self.function.inputs).items():
            (lower, upper), (least, most) = self.space.inputs[name], values.declared_range(variable)
            if lower < least or upper > most:
                found.append(
                    f"The bounds of {name} go beyond the FMU's range for it, {least:g} to {most:g}."
                )
        for name, value in self.parameters.items():
            variable = self._description.settable[name]
            if variable.is_integer and (nearest := variable.nearest([value])[0]) != value:
                found.append(f"{name} cannot be {value:g}, so the FMU gets {nearest}.")
        if internal := self._description.internal_step:
            found += _between_steps("output samples", self.time, internal, "--output-step")
            rows = self.space._rows
            for form in (form for form in rows.forms if form.interpolation == "constant"):
                jumps = rows.grid if form.dwell else form.times(rows.horizon)
                found += _between_steps("input jumps", jumps, internal, "--segments")
        return list(dict.fromkeys(found))

    @property
    def recorded(self) -> list[str]:
        """The outputs that the FMU does not declare as such."""
        declared = by_name(self._description.outputs)
        return [name for name in self.outputs if name not in declared]

    def replace(self, *, step: float | None = None, **settings: Any) -> Self:
        """Return a copy with another step, or with the settings of `BlackBox.replace`."""
        description = self._description
        settings["inputs"] = values.without_aliases(description, settings.get("inputs") or {})
        given = settings.get("parameters") or {}
        settings["parameters"] = values.parse_parameters(description, given)
        changed = super().replace(**settings)
        changed._check_values()
        changed = replaced(changed, space=changed._with_choices(changed.space))
        if step is None:
            return changed
        function = dataclasses.replace(self.function, step=check_positive("step", step))
        return replaced(changed, function=function)

    def _signals(self) -> dict[str, list[str]]:
        return {n: ["a variable"] for n in (*self.outputs, *by_name(self._description.recordable))}

    def _repeats_input(self, name: str) -> bool:
        return True  # a variable has one name

    def _recording(self, names: Iterable[str]) -> Self:
        names = [name for name in names if name not in self.outputs]
        outputs = expanded([*self.outputs, *names], self._signals()) if names else self.outputs
        if outputs == self.outputs:
            return self
        variables, integer_outputs = _recorded(self._description, outputs)
        function = dataclasses.replace(self.function, outputs=variables)
        return replaced(self, function=function, outputs=outputs, integer_outputs=integer_outputs)

    def run_batch(
        self,
        inputs: Float[np.ndarray, "batch segments inputs"],
        parameters: Mapping[str, Float[np.ndarray, " batch"]],
    ) -> tuple[Trace, list[str]]:
        """Simulate each input exactly once, after checking that the FMU can take it."""
        space = self.space
        try:
            self.function.communication_points(self.time, space.times, space._rows.interpolation)
        except SimulationFailure as error:
            raise InputError(str(error)) from None
        if np.shape(inputs)[1:] == space.shape:
            self._check_inputs(np.moveaxis(inputs, -1, 0))
        values.check_parameters(self._description, self.parameters, parameters)
        self._notify()
        model = self
        if self.workers == 0 and self.function.library.needs_process:
            model = replaced(self, workers=1, timeout=math.inf)
        return BlackBox.run_batch(model, inputs, parameters)

    def as_exported(self) -> Self:
        """Return a copy with the FMU's own start values, and no step chosen."""
        function = dataclasses.replace(self.function, step=None)
        return replaced(
            self, function=function, parameters=as_leaves(_start_values(self._description))
        )

    def _settings(self) -> dict[str, Any]:
        own = {"record": self.recorded, "step": self.function.step}
        return super()._settings() | {name: value for name, value in own.items() if value}

    def _notices(self) -> list[str]:
        return [*super()._notices(), *self.notices]

    def _as_released(self, space: InputSpace) -> Self:
        names = space.names, space.searched
        is_own = names == (self.space.names, self.space.searched) and not any(space._choices)
        is_own = is_own and self._with_choices(space) == self.space
        return replaced(self, space=space._whole()) if is_own else self

    def _with_choices(self, space: InputSpace) -> InputSpace:
        """The space with a `Choice` for each integer, Boolean and enumeration."""
        inputs, settable = by_name(self.function.inputs), self._description.settable
        return space._changed(
            {n: values.as_choice(n, inputs[n], extent) for n, extent in space.inputs.items()},
            horizon=space.horizon,
            segments=space.spacing,
            interpolation=space.interpolation,
            search={n: values.as_choice(n, settable[n], box) for n, box in space.search.items()},
            output_step=self.output_step,
        )

    def _identity(self) -> tuple[object, object]:
        with open(self.function.path, "rb") as archive:
            return (hashlib.file_digest(archive, "sha256").digest(), self.function.step), None

    def _check_values(self) -> None:
        self._check_inputs(self.space.inputs.values())
        values.check_parameters(self._description, self.parameters, self.space.search)

    def _check_inputs(self, columns: Iterable[Any]) -> None:
        variables = by_name(self.function.inputs)
        for name, column in zip(self.space.names, columns, strict=True):
            values.check_range(name, variables[name], column, declared=False)

    def _notify(self) -> None:
        for notice in self.notices:
            warnings.warn(notice, Notice, stacklevel=1)  # one place, so Python shows each once


def _start_values(description: Description) -> dict[str, float]:
    return {
        name: float(start)
        for variable in description.parameters
        for name, start in zip(variable.names, variable.start, strict=False)
    }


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
    parameters: Mapping[str, Any] | None = None,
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
        inputs: Bounds that replace or complete those in the FMU, as in `{"u": (0, 1)}`; or a
            `Choice` or an `Input`. Integers, Booleans and enumerations become choices.
        outputs: The variables to record, local ones included. Default: the FMU's outputs.
            A search also records those that its formulas name.
        horizon: Seconds to simulate. Default: the length of the FMU's default experiment.
        segments: The number of rows in an input, or the time of each row. Default: 10.
        interpolation: `"constant"` (the default), `"linear"` or `"cubic"` between the rows.
        output_step: Seconds between output samples. Default: the FMU's step, or the multiple
            of it that gives at most 10,000 samples, else a hundredth of the horizon.
        step: The longest communication step. Default: the output step, or the FMU's own if it
            takes only fixed steps. Steps also end at each input jump and each output sample.
        parameters: Values for the FMU's parameters and exact start values: numbers, strings, the
            names of an enumeration's items, or whole arrays.
        search: The bounds of those that a search may choose, or only their names if the FMU
            has bounds for them.
        requirements: What `falsify` checks when it is given no requirements.
        require_bounds: Whether to refuse an input without bounds. Only a search needs them, so
            pass False to replay a given input; such an input is then bounded to its start value.
        timeout: Seconds for each simulation. Default: 60.
        workers: The number of worker processes, as for `BlackBox`.
        executor: Where to run the simulations, as for `BlackBox`.
    """
    description, given = _describe(Path(path), parameters or {})
    from osejax.systems.blackbox.cosimulation import Cosimulation
    from osejax.systems.blackbox.fmu_library import open_library

    known = by_name(description.recordable)
    formulas = {} if requirements is None else load_requirements(requirements, signals=known)
    named = [name for formula in formulas.values() for name in bound(formula, known).signals]
    listed = by_name(description.outputs) if outputs is None else check_names("output", outputs)
    recorded = expanded([*listed, *named], known)
    if not recorded and outputs is None and not require_bounds:
        recorded = tuple(by_name(v for v in description.locals if v.name != "time"))
    if not recorded and outputs is None:
        raise InputError(
            f"{path} declares no outputs. Name variables to record with outputs=, or give "
            "requirements on them (--spec)."
        )
    variables, integer_outputs = _recorded(description, recorded)

    if horizon is None:
        if description.stop_time is None:
            raise InputError(f"{path} gives no stop time. Pass horizon= (--horizon SECONDS).")
        horizon = description.stop_time - description.start_time
    horizon = check_positive("horizon", horizon)
    step = None if step is None else check_positive("step", step)
    if output_step is None:
        fixed_step = step if description.has_fixed_step else None
        output_step = _default_output_step(horizon, fixed_step or description.step)

    driven: dict[Any, Any] = {}
    for variable in description.inputs:
        driven.setdefault(variable.key, variable)
    bounds = values.without_aliases(description, inputs or {})
    bounds = values.input_bounds(driven.values(), bounds, require_bounds)
    searched = values.search_bounds(description, search or {})
    try:
        with open(path, "rb") as archive:
            digest = hashlib.file_digest(archive, "sha256").hexdigest()
        library = open_library(os.path.abspath(path), digest, description.interface)
    except Exception as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
    function = Cosimulation(
        path=os.path.abspath(path),
        library=library,
        inputs=tuple(driven.values()),
        outputs=variables,
        parameters=description.parameters,
        step=step,
        own_step=description.step,
        has_fixed_step=description.has_fixed_step,
        start_time=description.start_time,
        tolerance=description.tolerance,
    )
    model = Fmu(
        function,
        description=description,
        inputs=bounds,
        outputs=recorded,
        integer_outputs=integer_outputs,
        horizon=horizon,
        segments=10 if segments is None else segments,
        interpolation=interpolation or "constant",
        output_step=output_step,
        parameters=_start_values(description) | given,
        search=searched,
        requirements=requirements,
        name=Path(path).stem,
        timeout=DEFAULT_TIMEOUT if timeout is None else timeout,
        workers=workers,
        executor=executor,
    )
    if require_bounds:  # else the segments are yet to come, with the input
        model._notify()
    return model


def _describe(path: Path, parameters: Mapping[str, Any]) -> tuple[Description, dict[str, Any]]:
    """The description with its arrays at the sizes that `parameters` give, and those parsed."""
    description, sizes = read_description(path), {}
    for name, value in parameters.items():
        variable = description.settable.get(name)
        if variable and variable.is_structural and variable.reference in description.sizes:
            size = values.parse_parameters(description, {name: value})[name]
            if variable.changes({name: size}):
                values.check_range(name, variable, size, declared=True)
                (sizes[variable.reference],) = variable.nearest([size])
    if sizes:
        description = read_description(path, sizes)
    return description, values.parse_parameters(description, parameters)


def _recorded(
    description: Description, names: Sequence[str]
) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """The variables that hold these names, and the names that are integers."""
    known = by_name(description.recordable)
    for name in names:
        if name not in known:
            raise unknown_name("variable", name, known)
    variables = tuple(dict.fromkeys(known[name] for name in names))
    return variables, tuple(name for name in names if known[name].is_integer)


def _between_steps(what: str, instants: Any, internal_step: float, option: str) -> list[str]:
    steps = np.asarray(instants) / internal_step
    if (abs(steps - np.rint(steps)) <= 1e-6 + 1e-9 * steps).all():
        return []
    return [
        f"The FMU computes in fixed internal steps of {internal_step:g} s, and some {what} fall "
        f"between them, where its values are stale. {option} can put them on whole steps."
    ]


def _default_output_step(horizon: float, step: float | None) -> float | None:
    """The least multiple of the FMU's step that divides the horizon into few enough samples."""
    steps = horizon / step if step else math.nan
    if not 1 <= steps < math.inf or abs(steps - round(steps)) > 1e-6:
        return None
    counts = range(min(round(steps), _MAX_DEFAULT_SAMPLES), 0, -1)
    samples = next(count for count in counts if round(steps) % count == 0)
    return horizon / samples if samples >= min(round(steps), 100) else None
