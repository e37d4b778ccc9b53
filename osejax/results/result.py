"""What a search found."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from osejax.errors import unknown_name
from osejax.search.library import Library
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict:
    """How one requirement fared in one run.

    Attributes:
        name: The requirement's name.
        formula: The requirement.
        space: The inputs and parameters that were searched.
        falsified: Whether a counterexample was found. False proves nothing.
        robustness: That of `trace`; infinite if there is none.
        first_simulation: The number of the first violating simulation, from 1, or `None`.
        simulations: The simulations of the search that served this requirement.
        input: The strongest counterexample, or else the closest input, in the model's units.
            `None` if no simulation succeeded.
        parameters: The searched parameters and initial conditions that go with `input`.
        trace: The outputs for `input` in float64: the replay, or what a black box returned.
        marginal: The counterexample's margin is no larger than the difference between the
            search's robustness and the replay's.
        by_cut: The violation arises only because windows are cut at the end of the trace.
    """

    name: str
    formula: Formula
    space: InputSpace
    falsified: bool
    robustness: float
    first_simulation: int | None
    simulations: int
    input: Float[np.ndarray, "segments inputs"] | None
    parameters: dict[str, float]
    trace: Trace | None
    marginal: bool = False
    by_cut: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The entry that `osejax falsify --json` prints."""
        return {
            "name": self.name,
            "falsified": self.falsified,
            "robustness": self.robustness if np.isfinite(self.robustness) else str(self.robustness),
            "first_simulation": self.first_simulation,
            "input": None if self.input is None else self.input.tolist(),
            "parameters": self.parameters,
            "simulations": self.simulations,
            "marginal": self.marginal,
            "by_cut": self.by_cut,
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Failure:
    """A simulation that failed, with its input, searched parameters, status and reason."""

    input: Float[np.ndarray, "segments inputs"]
    parameters: dict[str, float]
    status: Status
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One run. `run[name]` is a requirement's `Verdict`, and iterating gives them all.

    Attributes:
        seed: Passing it as `key` repeats this run.
        verdicts: By requirement name.
        simulations: All simulations, failed ones included. Replays are not among them.
        backward_passes: The gradients computed.
        failed: The number of simulations that failed.
        failures: A black box's failed simulations, or those of a JAX model still in the library.
        library: The latest simulations.
        exhausted: Whether the method ran out of new inputs.
        counters: The method's own counts, such as restarts.
    """

    seed: int
    verdicts: dict[str, Verdict]
    simulations: int
    backward_passes: int
    failed: int
    failures: tuple[Failure, ...]
    library: Library
    exhausted: bool
    counters: dict[str, int]

    def __getitem__(self, name: str) -> Verdict:
        if name not in self.verdicts:
            raise unknown_name("requirement", name, self.verdicts)
        return self.verdicts[name]

    def __iter__(self) -> Iterator[Verdict]:
        return iter(self.verdicts.values())

    def to_dict(self) -> dict[str, Any]:
        """The entry that `osejax falsify --json` prints."""
        return {
            "seed": self.seed,
            "simulations": self.simulations,
            "backward_passes": self.backward_passes,
            "failed": self.failed,
            "requirements": [verdict.to_dict() for verdict in self],
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The runs of one method on one model.

    `result[name]` is a requirement's best `Verdict` over all runs, and iterating gives them all.

    Attributes:
        model: The model's name.
        method: The method's name.
        budget: The simulations allowed in each run, or for each requirement in it.
        runs: One for each seed.
        notices: What a reader of the verdicts should know.
        seconds: The wall-clock time, compilation included.
    """

    model: str
    method: str
    budget: int
    runs: tuple[Run, ...]
    notices: tuple[str, ...]
    seconds: float

    def __getitem__(self, name: str) -> Verdict:
        verdicts = [run[name] for run in self.runs]
        return min(verdicts, key=lambda v: (not v.falsified, v.trace is None, v.robustness))

    def __iter__(self) -> Iterator[Verdict]:
        return (self[name] for name in self.runs[0].verdicts)

    @property
    def falsified(self) -> tuple[str, ...]:
        """The names of the requirements that some run falsified."""
        return tuple(verdict.name for verdict in self if verdict.falsified)

    @property
    def simulations(self) -> int:
        """The simulations of all runs."""
        return sum(run.simulations for run in self.runs)

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The failures of all runs."""
        return tuple(failure for run in self.runs for failure in run.failures)

    @property
    def library(self) -> Library:
        """The first run's library."""
        return self.runs[0].library

    def to_dict(self) -> dict[str, Any]:
        """The object that `osejax falsify --json` prints."""
        return {"runs": [run.to_dict() for run in self.runs]}
