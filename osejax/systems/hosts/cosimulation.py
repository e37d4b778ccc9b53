"""Stepping a co-simulation FMU through one scenario.

Worker processes load this file without the rest of osejax, so that they start without JAX.
Of the package it may import only `call`.
"""

import dataclasses
import math
import os
import tempfile
import threading
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.simulation import instantiate_fmu
from jaxtyping import Float

from osejax.systems.hosts.call import TIME_TOLERANCE, Scenario, SimulationFailure

MAX_STEPS = 10_000_000
_FATAL = 4  # the status after which no FMI function may be called
# FMPy changes directory while it loads a library, and has one logger for the whole process.
_ONE_AT_A_TIME = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Variable:
    """A numeric variable of an FMU. An array has a name and a start value for each element."""

    names: tuple[str, ...]
    reference: int
    accessor: str  # what follows `get` and `set` in the name of the FMI function
    start: tuple[float, ...]
    bounds: tuple[float | None, float | None]
    levels: tuple[int, ...]  # the values of an enumeration
    is_continuous: bool

    @property
    def is_integer(self) -> bool:
        """Whether the variable takes whole numbers only."""
        return self.accessor not in ("Real", "Float32", "Float64")

    def nearest(self, values: Any) -> list[Any]:
        """The closest values that the variable can take, as Python numbers."""
        values = np.asarray(values, np.float64)
        if levels := (0, 1) if self.accessor == "Boolean" else self.levels:
            return np.take(levels, abs(values[..., None] - levels).argmin(-1)).tolist()
        return (np.floor(values + 0.5).astype(np.int64) if self.is_integer else values).tolist()


@dataclasses.dataclass(eq=False)
class Cosimulation:
    """The function of an FMU's black box. Each simulation has a new instance of the FMU."""

    path: str
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    step: float | None
    has_fixed_step: bool
    start_time: float
    tolerance: float | None

    def __post_init__(self) -> None:
        self._owned: Any = tempfile.TemporaryDirectory(prefix="osejax-", ignore_cleanup_errors=True)
        self._folder = self._owned.name
        fmpy.extract(self.path, self._folder)
        self._description = fmpy.read_model_description(self._folder, validate=False)

    def __repr__(self) -> str:
        return f"Cosimulation({self.path!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_owned": None, "_description": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if os.path.isdir(self._folder):
            self._description = fmpy.read_model_description(self._folder, validate=False)
        else:  # on another machine
            self.__post_init__()

    def communication_points(
        self,
        grid: Float[np.ndarray, " time"],
        row_times: Float[np.ndarray, " segments"],
        interpolation: str,
    ) -> Float[np.ndarray, " points"]:
        """The ends of the steps: every output sample, every input jump, and enough between."""
        horizon = float(grid[-1])
        tolerance = horizon * TIME_TOLERANCE
        jumps = interpolation == "constant" or not all(v.is_continuous for v in self.inputs)
        rows = row_times[row_times < horizon]
        if not self.inputs or (self.has_fixed_step and not jumps):
            rows = rows[:1]
        off_grid = abs(rows - grid[np.rint(rows / grid[1]).astype(int)]) > tolerance
        needed = np.union1d(grid, rows[off_grid])
        step = self.step or (_common_step(needed) if self.has_fixed_step else grid[1])
        if horizon / step > MAX_STEPS:
            raise SimulationFailure(
                f"the FMU would take {horizon / step:.3g} steps of {step:g} s, and the limit is "
                f"{MAX_STEPS:,}. Use a larger step=, a shorter horizon or evenly spaced segments."
            )
        if self.has_fixed_step:
            if (missed := needed[abs(needed - np.rint(needed / step) * step) > tolerance]).size:
                raise SimulationFailure(
                    f"the FMU takes only fixed steps of {step:g} s, and none ends at "
                    f"{missed[0]:g} s, where an input jumps or an output is sampled. Choose "
                    "segments (--segments) and an output step (--output-step) that are whole "
                    "numbers of steps, or another step=."
                )
            return np.arange(round(horizon / step) + 1) * horizon / round(horizon / step)
        counts = np.maximum(np.ceil(np.diff(needed) / step - 1e-6), 1)
        ends = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(ends[-1] + 1), ends, needed)

    def __call__(self, scenario: Scenario) -> dict[str, Any]:
        """Simulate one scenario, and return the outputs on its grid."""
        log: list[str] = []

        def remember(*arguments: Any) -> None:
            log[:] = [*log[-2:], (arguments[-1] or b"").decode(errors="replace").strip()]

        with _ONE_AT_A_TIME:
            instance, is_fatal, directory = None, False, os.getcwd()
            try:
                instance = instantiate_fmu(
                    self._folder, self._description, "CoSimulation", logger=remember
                )
                return self._simulate(instance, scenario)
            except Exception as error:
                is_fatal = getattr(error.__cause__ or error, "status", None) == _FATAL
                logged = f" The FMU logged: {' / '.join(log)}" if log else ""
                raise SimulationFailure(f"{error}{logged}") from None
            finally:
                os.chdir(directory)  # FMPy does not come back if the library fails to load
                if instance is not None and not is_fatal:
                    instance.freeInstance()

    def _simulate(self, instance: Any, scenario: Scenario) -> dict[str, Any]:
        points = self.communication_points(
            scenario.time, scenario.row_times, scenario.interpolation
        )
        tolerance = scenario.horizon * TIME_TOLERANCE
        sampled = set(np.searchsorted(points, scenario.time - tolerance).tolist())
        # An FMU holds its inputs over a step, and the middle value makes that second order.
        instants = np.append(0.0, (points[:-1] + points[1:]) / 2)
        schedule = [
            (getattr(instance, f"set{v.accessor}"), [v.reference], _values(v, scenario, instants))
            for v in self.inputs
        ]
        clock = (self.start_time + points).tolist()
        fixed_step = points[1].item() if self.has_fixed_step else None

        self._initialise(instance, scenario, schedule, clock[-1])
        samples = [self._read(instance)]
        for index in range(1, len(clock)):
            for set_values, reference, values in schedule:
                if values[index] != values[index - 1]:
                    set_values(reference, values[index])
            now = clock[index - 1]
            try:
                answer = instance.doStep(now, fixed_step or clock[index] - now)
            except FMICallException as error:
                raise SimulationFailure(f"at time {points[index - 1]:g} s, {error}") from error
            if answer and answer[1] and (index < len(clock) - 1 or answer[3] < clock[-1] - 1e-9):
                raise SimulationFailure(
                    f"the FMU ended the simulation at {answer[3] - self.start_time:g} s, short of "
                    f"the horizon of {scenario.horizon:g} s."
                )
            if index in sampled:
                samples.append(self._read(instance))
        instance.terminate()
        names = [name for variable in self.outputs for name in variable.names]
        return dict(zip(names, np.array(samples, np.float64).T, strict=True))

    def _initialise(
        self, instance: Any, scenario: Scenario, schedule: Sequence[Any], stop_time: float
    ) -> None:
        for variable in self.parameters:
            values = tuple(scenario.parameters[name] for name in variable.names)
            if values != variable.start:
                set_values = getattr(instance, f"set{variable.accessor}")
                set_values([variable.reference], variable.nearest(values))
        # Some FMUs refuse a last step that passes the stop time by a rounding error.
        experiment = self.tolerance, self.start_time, stop_time + scenario.horizon * TIME_TOLERANCE
        if self._description.fmiVersion.startswith("2"):
            instance.setupExperiment(*experiment)
            instance.enterInitializationMode()
        else:
            instance.enterInitializationMode(*experiment)
        for set_values, reference, values in schedule:
            set_values(reference, values[0])
        instance.exitInitializationMode()

    def _read(self, instance: Any) -> list[float]:
        sample: list[float] = []
        for variable in self.outputs:
            size = [len(variable.names)] if len(variable.names) > 1 else []
            values = getattr(instance, f"get{variable.accessor}")([variable.reference], *size)
            sample += list(map(bool, values)) if variable.accessor == "Boolean" else values
        return sample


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
