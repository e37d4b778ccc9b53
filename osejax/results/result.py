"""What a search found."""

import abc
import dataclasses
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.text import Text

from osejax.display import markup, summary, terminal
from osejax.errors import InputError, unknown_name
from osejax.results import checking, premises
from osejax.results.verdict import Failure, Verdict
from osejax.search.library import Library
from osejax.signals.files import format_input
from osejax.stl import load_requirements
from osejax.stl.explanation.vacuity import signals_needed
from osejax.stl.syntax.binding import bound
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
        met_assumption: The number of simulations that met the assumption, if there was one.
        rejected: The number of the search's violations that a replay did not confirm.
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
    met_assumption: int | None = None
    rejected: int = 0

    def __post_init__(self) -> None:
        traces = {id(v.trace): v.trace for v in self if v.trace is not None}
        explored = premises.Explored(self.library, tuple(traces.values()))
        # An explanation looks there for premises that the closest trace does not meet.
        verdicts = {
            name: dataclasses.replace(v, _explored=explored) if _may_be_vacuous(v) else v
            for name, v in self.verdicts.items()
        }
        object.__setattr__(self, "verdicts", verdicts)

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
            "met_assumption": self.met_assumption,
            "rejected": self.rejected,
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
                (
                    not v.falsified,
                    v.by_cut,
                    v.repeatable is False,
                    bool(v.fragile),
                    v.trace is None,
                    v.robustness,
                )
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
        between search and replay. To confirm one, pass it to `osejax.replay`. Only traces that met
        the search's assumption count. A formula may name the kept outputs and the inputs.
        """
        if any(run.counters.get("inherited") for run in self.runs):
            raise InputError(
                "this run began from another one's library, whose traces may be of a model with "
                "other parameters. Pass the requirements to falsify, with this result as start."
            )
        signals = checking.signals(self.library, self)
        named = load_requirements(requirements, {v.name: v.formula for v in self}, signals=signals)
        named = {name: bound(formula, signals) for name, formula in named.items()}
        libraries = [checking.with_inputs(run.library, named, self) for run in self.runs]
        notices = checking.notices(named, libraries)
        runs = tuple(
            dataclasses.replace(run, verdicts=checking.verdicts(named, library, list(run)))
            for run, library in zip(self.runs, libraries, strict=True)
        )
        return dataclasses.replace(self, runs=runs, notices=tuple(notices))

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
        return format_input(verdict.space, verdict.input, times=verdict.times, **settings)


def _may_be_vacuous(verdict: Verdict) -> bool:
    return not verdict.falsified and bool(signals_needed(verdict.formula))
