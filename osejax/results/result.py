"""What a search found."""

import abc
import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from rich.text import Text

from osejax.display import explaining, markup, summary, terminal
from osejax.errors import printable, unknown_name
from osejax.results import premises
from osejax.search.library import Library
from osejax.signals.files import format_input
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula
from osejax.stl.semantics.endings import is_partial
from osejax.stl.syntax.requirements import Spec

if TYPE_CHECKING:  # matplotlib is slow to import, so it waits for the first plot
    from matplotlib.figure import Figure


class _Tabulated(abc.ABC):
    """Shows as a table of verdicts, in terminals and in notebooks."""

    @abc.abstractmethod
    def _summary(self) -> summary.Summary: ...

    def __repr__(self) -> str:
        return self.__rich__().plain

    def __rich__(self) -> Text:
        return terminal.layout(self._summary())

    def _repr_html_(self) -> str:
        return markup.render("summary.html", summary=self._summary(), linked=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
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
        input: The counterexample, or else the closest input, in the model's units. `None` if no
            simulation could be judged. It is the one of least robustness that the search met,
            which need not be the first violation, nor the worst that there is.
        parameters: The searched parameters and initial conditions that go with `input`.
        trace: The outputs for `input` in float64: the replay, or what a black box returned.
            They are NaN from where a simulation failed or ended early.
        marginal: The counterexample's margin is no larger than the difference between the
            search's robustness and the replay's.
        by_cut: The violation arises only because windows are cut at the end of the trace.
        simplifying_simulations: The simulations that `simplify` spent, apart from the search's.
        repeatable: Whether a black box violated the requirement each time that `simplify` or
            `falsify(repeat=)` simulated the counterexample again. `None` if neither has.
    """

    name: str
    formula: Formula
    space: InputSpace
    falsified: bool
    robustness: float
    first_simulation: int | None
    simulations: int
    input: Float[np.ndarray, "segments inputs"] | None
    parameters: dict[str, Any]
    trace: Trace | None
    marginal: bool = False
    by_cut: bool = False
    simplifying_simulations: int = 0
    repeatable: bool | None = None

    @property
    def ended_early(self) -> bool:
        """Whether `trace` stops short of the horizon. No continuation would change the verdict."""
        return self.trace is not None and bool(is_partial(self.trace))

    def explain(self) -> str:
        """Say which predicates decide the verdict, at which instants and with which values.

        For a requirement not falsified, this describes the closest trace, and warns of a premise
        that no trace in the run's library meets.
        """
        return explaining.explain(self)

    def plot(self, outputs: Iterable[str] | None = None) -> "Figure":
        """Plot the inputs and outputs, with the thresholds and the deciding instants marked.

        Args:
            outputs: The outputs to show besides what the requirement compares. Default: all.
        """
        from osejax.display.verdict_plot import plot_verdict

        return plot_verdict(self, outputs)

    def to_dict(self) -> dict[str, Any]:
        """The entry that `osejax falsify --json` prints."""
        return {
            "name": self.name,
            "falsified": self.falsified,
            "robustness": self.robustness if np.isfinite(self.robustness) else str(self.robustness),
            "first_simulation": self.first_simulation,
            "input": None if self.input is None else self.input.tolist(),
            "parameters": as_lists(self.parameters),
            "simulations": self.simulations,
            "marginal": self.marginal,
            "by_cut": self.by_cut,
            "simplifying_simulations": self.simplifying_simulations,
            "ended_early": self.ended_early,
            "repeatable": self.repeatable,
        }

    @functools.cached_property
    def _premises(self) -> premises.Premises:
        if self.falsified or self.trace is None:
            return premises.Premises()
        # The run lends its library, and it is let go once it has been read.
        return premises.review(self.formula, self.trace, self.__dict__.pop("_explored", None))

    def __repr__(self) -> str:
        return f"Verdict({self.name!r}: {summary.headline(self)})"

    def __str__(self) -> str:
        lines = f"{self.name}: {summary.headline(self)}", self.explain()
        return "\n".join(map(printable, lines))

    def __rich__(self) -> Text:
        return Text(str(self), overflow="fold")

    def _repr_html_(self) -> str:
        return markup.render("verdict.html", verdict=self)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Failure:
    """A simulation that failed or ended early, with its input, parameters, status and reason."""

    input: Float[np.ndarray, "segments inputs"]
    parameters: dict[str, Any]
    status: Status
    reason: str

    def __repr__(self) -> str:
        return f"Failure({self.status.name}: {self.reason!r})"

    def __str__(self) -> str:
        rows = np.array2string(self.input.T, precision=4, threshold=24)
        lines = f"{self.status.name}: {self.reason}\nThe input, a row for each signal:\n{rows}"
        lines += "".join(f"\n{setting}" for setting in explaining.assignments(self.parameters))
        return "\n".join(map(printable, lines.splitlines()))

    def __rich__(self) -> Text:
        return Text(str(self), overflow="fold")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run(_Tabulated):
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
        ended_early: The number of a black box's simulations that stopped short of the horizon.
            They are among `failures`, but not counted in `failed`.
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
    ended_early: int = 0

    def __post_init__(self) -> None:
        traces = {id(v.trace): v.trace for v in self if v.trace is not None}
        explored = premises.Explored(self.library, tuple(traces.values()))
        for verdict in self:
            if not verdict.falsified and premises.has_implication(verdict.formula):
                verdict.__dict__["_explored"] = explored

    def __getitem__(self, name: str) -> Verdict:
        if name not in self.verdicts:
            raise unknown_name("requirement", name, self.verdicts)
        return self.verdicts[name]

    def __iter__(self) -> Iterator[Verdict]:
        return iter(self.verdicts.values())

    def __contains__(self, name: object) -> bool:
        return name in self.verdicts

    def __len__(self) -> int:
        return len(self.verdicts)

    def to_dict(self) -> dict[str, Any]:
        """The entry that `osejax falsify --json` prints."""
        return {
            "seed": self.seed,
            "simulations": self.simulations,
            "backward_passes": self.backward_passes,
            "failed": self.failed,
            "ended_early": self.ended_early,
            "requirements": [verdict.to_dict() for verdict in self],
        }

    def _summary(self) -> summary.Summary:
        return summary.of_run(self)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(_Tabulated):
    """The runs of one method on one model.

    `result[name]` is a requirement's best `Verdict` over all runs, and iterating gives them all.

    Attributes:
        model: The model's name.
        method: The method's name.
        budget: The simulations allowed in each run, or for each requirement in it.
        runs: One for each seed.
        notices: What a reader of the verdicts should know.
        seconds: The wall-clock time, compilation included.
        settings: What a counterexample's file carries of the model, as arguments for
            `format_input`: `output_step`, the `parameters` that are single numbers, and any `step`.
    """

    model: str
    method: str
    budget: int
    runs: tuple[Run, ...]
    notices: tuple[str, ...]
    seconds: float
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> Verdict:
        verdicts = [run[name] for run in self.runs]
        return min(
            verdicts,
            key=lambda v: (
                (not v.falsified, v.by_cut, v.repeatable is False, v.trace is None, v.robustness)
            ),
        )

    def __iter__(self) -> Iterator[Verdict]:
        return (self[name] for name in self.runs[0].verdicts)

    def __contains__(self, name: object) -> bool:
        return name in self.runs[0]

    def __len__(self) -> int:
        return len(self.runs[0])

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

    def check(self, requirements: "Spec") -> "Result":
        """Judge new requirements on the traces in each run's library, without simulating.

        The traces have the search's precision, by default float32, and are not replayed. A
        violation is marked `marginal` if it is no larger than the differences that this run saw
        between search and replay. To confirm one, pass its input to `osejax.replay`.
        """
        from osejax.results.checking import check_libraries

        return check_libraries(self, requirements)

    def plot(self, name: str | None = None) -> "Figure":
        """Plot a requirement's best verdict. Default: the first that was falsified, if any."""
        if name is not None:
            return self[name].plot()
        return min(self, key=lambda v: (not v.falsified, v.trace is None)).plot()

    def plot_library(
        self, outputs: Iterable[str] | None = None, *, run: int = 0, traces: int = 200
    ) -> "Figure":
        """Plot the explored outputs: some of a library's traces, within the range of all.

        Args:
            outputs: The outputs to show. Default: those that the library kept, up to 12.
            run: The position of the run in `runs`.
            traces: The most traces to draw, taken evenly from the oldest to the latest.
        """
        from osejax.display.search_plots import plot_library

        return plot_library(self, outputs, run, traces)

    def plot_convergence(self) -> "Figure":
        """Plot the requirements falsified against simulations: the runs' mean and range."""
        from osejax.display.search_plots import plot_convergence

        return plot_convergence(self)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page with all verdicts, plots and explanations."""
        from osejax.display.report import write_report

        return write_report(self, path)

    def _summary(self) -> summary.Summary:
        return summary.of_result(self)

    def _input_file(self, verdict: Verdict) -> str:
        """A verdict's input as the text that `osejax simulate` replays."""
        assert verdict.input is not None and verdict.trace is not None
        settings = {"output_step": verdict.trace.time[1], **self.settings}
        settings["parameters"] = self.settings.get("parameters", {}) | verdict.parameters
        return format_input(verdict.space, verdict.input, **settings)


def as_lists(parameters: dict[str, Any]) -> dict[str, Any]:
    """Parameter values as JSON holds them."""
    return {name: np.asarray(value).tolist() for name, value in parameters.items()}
