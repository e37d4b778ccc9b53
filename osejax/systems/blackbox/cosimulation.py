"""Stepping a co-simulation FMU through one scenario.

Worker processes load this file without the rest of osejax, so that they start without JAX.
Of the package it may import only `call`.
"""

import ctypes
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from jaxtyping import Float

from osejax.systems.blackbox.call import TIME_TOLERANCE, Scenario, SimulationFailure

if TYPE_CHECKING:
    from osejax.systems.blackbox.fmu_library import Binary

MAX_STEPS = 10_000_000
_STRUCTURE = "structure"  # stands for all structural parameters, which are set together


@dataclasses.dataclass(frozen=True)
class Variable:
    """A variable of an FMU. An array has a name and a start value for each element."""

    name: str
    names: tuple[str, ...]
    reference: int
    accessor: str  # what follows `get` and `set` in the name of the FMI function
    start: tuple[float, ...]  # empty for a string, and where the description does not say
    limits: tuple[float, float]  # `min` and `max`, or infinite
    items: tuple[tuple[str, int], ...]  # the names and values of an enumeration
    is_continuous: bool
    is_structural: bool

    @property
    def key(self) -> tuple[str, int]:
        """What a variable shares with its aliases."""
        return self.accessor, self.reference

    @property
    def is_integer(self) -> bool:
        """Whether the variable takes whole numbers only."""
        return self.accessor not in ("Real", "Float32", "Float64", "String")

    @property
    def levels(self) -> tuple[int, ...]:
        """The values of a Boolean or an enumeration, in order."""
        return (0, 1) if self.accessor == "Boolean" else tuple(sorted(v for _, v in self.items))

    def nearest(self, values: Any) -> list[Any]:
        """The closest values that the variable can take, as Python objects."""
        if self.accessor == "String":
            return list(values)
        values = np.asarray(values, np.float64)
        if levels := self.levels:
            return np.take(levels, abs(values[..., None] - levels).argmin(-1)).tolist()
        if not self.is_integer:
            return values.tolist()
        whole = np.floor(values)
        return np.frompyfunc(int, 1, 1)(whole + (values - whole >= 0.5)).tolist()

    def changes(self, parameters: Mapping[str, Any]) -> dict[int, Any]:
        """By index, the elements to which `parameters` give another value than their start."""
        changed = {i: parameters[name] for i, name in enumerate(self.names) if name in parameters}
        for index, start in enumerate(map(float, self.start)):
            value = changed.get(index, start)
            if value == start or (math.isnan(value) and math.isnan(start)):
                changed.pop(index, None)
        return changed


@dataclasses.dataclass(eq=False, repr=False)
class Cosimulation:
    """The function of an FMU's black box. Each simulation has a new instance of the FMU."""

    path: str
    library: "Binary"
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    step: float | None  # as the user asked
    own_step: float | None  # as the FMU suggests
    has_fixed_step: bool
    start_time: float
    tolerance: float | None

    def __post_init__(self) -> None:
        self._refused: set[Hashable] = set()

    def __repr__(self) -> str:
        return f"Cosimulation({self.path!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_refused": set()}

    def communication_points(
        self,
        grid: Float[np.ndarray, " time"],
        row_times: Float[np.ndarray, " segments"],
        interpolation: str,
    ) -> Float[np.ndarray, " points"]:
        """The ends of the steps: every output sample, every input jump, and enough between."""
        horizon = float(grid[-1])
        tolerance = horizon * TIME_TOLERANCE
        jumps = interpolation in ("constant", "mixed")
        jumps = jumps or not all(v.is_continuous for v in self.inputs)
        rows = row_times[row_times < horizon]
        if not self.inputs or (self.has_fixed_step and not jumps):
            rows = rows[:1]
        off_grid = abs(rows - grid[np.rint(rows / grid[1]).astype(int)]) > tolerance
        needed = np.union1d(grid, rows[off_grid])
        if self.has_fixed_step:
            step = self.step or self.own_step or _common_step(needed)
        else:
            step = self.step or grid[1]
        if horizon / step > MAX_STEPS:
            raise SimulationFailure(
                f"the FMU would take {horizon / step:.3g} steps of {step:g} s, and the limit is "
                f"{MAX_STEPS:,}. Use a larger step (--step), a shorter horizon or evenly spaced "
                "segments."
            )
        if self.has_fixed_step:
            if (missed := needed[abs(needed - np.rint(needed / step) * step) > tolerance]).size:
                raise SimulationFailure(
                    f"the FMU takes only fixed steps of {step:g} s, and none ends at "
                    f"{missed[0]:g} s, where an input jumps or an output is sampled. Choose "
                    "segments (--segments) and an output step (--output-step) that are whole "
                    "numbers of steps, or another step (--step)."
                )
            return np.arange(round(horizon / step) + 1) * horizon / round(horizon / step)
        counts = np.maximum(np.ceil(np.diff(needed) / step - 1e-6), 1)
        ends = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(ends[-1] + 1), ends, needed)

    def __call__(self, scenario: Scenario) -> dict[str, Any]:
        """Simulate one scenario, and return the outputs as far as the FMU went."""
        while True:
            try:
                answer, reason, refused = self.library.isolated(
                    _Simulation(self, scenario, self._refused).run
                )
            except ChildProcessError as error:
                raise SimulationFailure(str(error), "CRASHED") from None
            if refused is None:
                break
            # Some FMUs let nobody set a variable. That is no failure while it is to keep its start.
            self._refused.add(refused)
        if reason:
            raise SimulationFailure(reason, answer=answer)
        return answer


class _Simulation:
    """The calls on one instance."""

    def __init__(self, model: Cosimulation, scenario: Scenario, refused: set[Hashable]) -> None:
        self.model, self.scenario, self.refused = model, scenario, refused
        self.is_fmi2 = model.library.interface.is_fmi2
        self.points = model.communication_points(
            scenario.time, scenario.row_times, scenario.interpolation
        )
        self.clock: list[float] = (model.start_time + self.points).tolist()
        self.tolerance = max(scenario.horizon * TIME_TOLERANCE, 4 * math.ulp(self.clock[-1]))
        self.stamps: list[float] = []
        self.samples: list[list[float]] = []
        self.stepping_from: float | None = None
        self.setting_to_start: Hashable = None

    def run(self) -> tuple[Any, str, Hashable]:
        """The outputs, the reason for a failure, and what refused its own start value."""
        reason = ""
        try:
            with self.model.library.instance() as self.fmu:
                self._simulate()
        except Exception as error:
            when = "" if self.stepping_from is None else f"at time {self.stepping_from:g} s, "
            log = " / ".join(self.model.library.last_messages())
            reason = f"{when}{error}" + (f" The FMU logged: {log}" if log else "")
        if not self.samples:
            return None, reason, self.setting_to_start
        names = [(name, v.accessor) for v in self.model.outputs for name in v.names]
        columns = zip(names, np.array(self.samples, np.float64).T, strict=True)
        # Any number but zero is true.
        answer = {name: x != 0 if kind == "Boolean" else x for (name, kind), x in columns}
        return answer | {"time": np.array(self.stamps)}, reason, None

    def _simulate(self) -> None:
        fmu, points, grid = self.fmu, self.points, self.scenario.time
        at_samples = np.searchsorted(points, grid - self.scenario.horizon * TIME_TOLERANCE)
        stamps = dict(zip(at_samples.tolist(), grid.tolist(), strict=True))
        # An FMU holds its inputs over a step, and the middle value makes that second order.
        instants = np.append(0.0, (points[:-1] + points[1:]) / 2)
        schedule = [
            (getattr(fmu, f"set{v.accessor}"), [v.reference], _values(v, self.scenario, instants))
            for v in self.model.inputs
        ]
        self.getters = [self._getter(variable) for variable in self.model.outputs]
        self._initialise(schedule)
        self._record(0.0)
        for index, self.stepping_from in enumerate(points[:-1].tolist(), 1):
            for set_values, reference, values in schedule:
                if values[index] != values[index - 1]:
                    set_values(reference, values[index])
            ended = self._step(self.clock[index - 1], self.clock[index])
            if ended is None or ended >= self.clock[index] - self.tolerance:
                if index in stamps or ended is not None:
                    self._record(stamps.get(index) or points[index].item())
            elif ended - self.model.start_time > self.stamps[-1] + self.tolerance:
                self._record(ended - self.model.start_time)
            if ended is not None:
                break
        self.stepping_from = None
        fmu.terminate()

    def _initialise(self, schedule: Sequence[Any]) -> None:
        experiment = self.model.tolerance, self.clock[0], self.clock[-1]
        if self.is_fmi2:
            self.fmu.setupExperiment(*experiment)
        self._set_parameters()
        self.fmu.enterInitializationMode(*(() if self.is_fmi2 else experiment))
        for set_values, reference, values in schedule:
            set_values(reference, values[0])
        self.fmu.exitInitializationMode()

    def _set_parameters(self) -> None:
        """Set every parameter, since the binary's start values need not be the description's."""
        variables: dict[Hashable, Variable] = {}
        changes: dict[Hashable, dict[int, Any]] = {}
        for variable in self.model.parameters:
            variables.setdefault(variable.key, variable)
            if changed := variable.changes(self.scenario.parameters):
                nearest = zip(changed, variable.nearest(list(changed.values())), strict=True)
                changes.setdefault(variable.key, {}).update(nearest)

        def assign(variable: Variable) -> None:
            values = dict(enumerate(variable.start)) | changes.get(variable.key, {})
            set_values = getattr(self.fmu, f"set{variable.accessor}")
            set_values([variable.reference], [values[i] for i in range(len(variable.names))])

        # Changes come last, in case the FMU derives another variable's start from one.
        due = [v for key, v in variables.items() if key not in changes and v.start]
        due = [v for v in due if v.key not in self.refused] + [variables[key] for key in changes]
        structural = [variable for variable in due if variable.is_structural]
        is_changed = any(variable.key in changes for variable in structural)
        if is_changed or (structural and _STRUCTURE not in self.refused):
            self.setting_to_start = None if is_changed else _STRUCTURE
            self.fmu.enterConfigurationMode()
            for variable in structural:
                assign(variable)
            self.fmu.exitConfigurationMode()
        for variable in due:
            if not variable.is_structural:
                self.setting_to_start = None if variable.key in changes else variable.key
                assign(variable)
        self.setting_to_start = None

    def _step(self, now: float, end: float) -> float | None:
        """Take one step. If the FMU ends the simulation, return the time that it has reached."""
        step = self.points[1].item() if self.model.has_fixed_step else end - now
        # FMUs refuse a step that passes the stop time, even by a rounding error.
        while now + step > self.clock[-1]:
            if self.model.has_fixed_step:
                now -= math.ulp(max(abs(now), step))
            else:
                step = math.nextafter(step, 0)
        if self.is_fmi2:
            return self._step_fmi2(now, step)
        _, is_over, is_early, reached = self.fmu.doStep(now, step)
        if is_over:
            # Only an early return obliges an FMU to fill in the time.
            return reached if is_early or reached >= now - self.tolerance else end
        if not is_early or reached >= end - self.tolerance:
            return None
        if self.model.has_fixed_step or not reached > now:
            raise SimulationFailure("the FMU returned early from a step, which was not allowed.")
        return self._step(reached, end)

    def _step_fmi2(self, now: float, step: float) -> float | None:
        try:
            self.fmu.doStep(now, step)
        except FMICallException as error:
            if error.status != fmi2.fmi2Discard:
                raise
            try:
                is_over = self._status("Boolean", fmi2.fmi2Terminated)
            except FMICallException as second:  # the step stays the cause, but fatal is fatal
                error.status, is_over = second.status, False
            if not is_over:
                raise
            reached = self._status("Real", fmi2.fmi2LastSuccessfulTime)
            return now if reached is None else reached
        return None

    def _status(self, accessor: str, kind: int) -> Any:
        """What an FMI 2 FMU says about its last step, or None if it cannot say."""
        value = getattr(fmi2, f"fmi2{accessor}")()
        ask = getattr(self.fmu, f"fmi2Get{accessor}Status")
        try:
            ask(self.fmu.component, kind, ctypes.byref(value))
        except FMICallException as error:
            if error.status != fmi2.fmi2Discard:
                raise
            return None
        return value.value

    def _getter(self, variable: Variable) -> tuple[Callable[[], Any], Any]:
        """A call that reads a variable, and the buffer that it fills. FMPy makes one each time."""
        api, prefix = (fmi2, "fmi2") if self.is_fmi2 else (fmi3, "fmi3")
        buffer = (getattr(api, prefix + variable.accessor) * len(variable.names))()
        references = (ctypes.c_uint * 1)(variable.reference)
        size = () if self.is_fmi2 else (len(buffer),)
        get_values = getattr(self.fmu, f"{prefix}Get{variable.accessor}")
        read = functools.partial(get_values, self.fmu.component, references, 1, buffer, *size)
        return read, buffer

    def _record(self, stamp: float) -> None:
        sample: list[float] = []
        for read, buffer in self.getters:
            read()
            sample += buffer[:]
        self.stamps.append(stamp)
        self.samples.append(sample)


def _values(variable: Variable, scenario: Scenario, instants: Float[np.ndarray, " steps"]) -> Any:
    """An input's elements at each instant. Discrete inputs hold their row, never interpolated."""
    signals = [scenario.inputs[name] for name in variable.names]
    if variable.is_continuous:
        return variable.nearest(np.transpose([signal(instants) for signal in signals]))
    rows = np.searchsorted(scenario.row_times, instants, side="right") - 1
    return variable.nearest(np.transpose([signal.values[rows] for signal in signals]))


def _common_step(points: Float[np.ndarray, " points"]) -> float:
    """The longest step that ends at every point."""
    shares = np.unique(np.round(np.diff(points) / points[-1], 15))
    count = math.lcm(*(Fraction(s).limit_denominator(MAX_STEPS).denominator for s in shares))
    return float(points[-1]) / min(count, 2**62)
