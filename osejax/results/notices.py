"""What a reader of a search's verdicts should know."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from osejax.display.explaining import counted
from osejax.results.premises import batches
from osejax.results.result import Run
from osejax.search.driver import Search
from osejax.search.library import Library
from osejax.signals.trace import Status
from osejax.stl import robustness
from osejax.stl.semantics.endings import ended_early
from osejax.stl.syntax.nodes import signal_names, walk
from osejax.systems.model import HostModel

_SPOT_CHECKS = 3
_LARGE_ERROR = 0.1  # as a share of a signal's range


def of_search(search: Search, runs: Sequence[Run], jobs: range, library: Library) -> Iterator[str]:
    """The notices for one method's runs, which `jobs` made. `library` is that of the first job."""
    yield from _endings(runs)
    yield from _undefined(runs)
    yield from _unmet_premises(runs)
    yield from _repeated_batch(library, search.methods[0].batch_size)
    if rejected := sum(search.referee.rejected[job] for job in jobs):
        yield (
            f"The float64 replay did not confirm {counted(rejected, 'violation')}, so the "
            "search went on. If this happens often, the model's step may be too long."
        )
    if not isinstance(search.model, HostModel):
        yield from _disagreement(search, jobs[0], library)
        yield from filter(None, [search.referee.replayer.notice])


def _endings(runs: Sequence[Run]) -> Iterator[str]:
    simulations, failed, ended = (
        sum(getattr(run, count) for run in runs)
        for count in ("simulations", "failed", "ended_early")
    )

    def example(early: bool) -> str:
        failures = (f for run in runs for f in run.failures if ended_early(f.status) == early)
        return next((f" For example: {failure.reason}" for failure in failures), "")

    if failed:
        yield f"{failed:,} of {simulations:,} simulations failed.{example(False)}"
    if ended:
        yield (
            f"{ended:,} of {simulations:,} simulations ended early, and were judged only as far "
            f"as they went.{example(True)}"
        )
    unjudged = [v.name for v in runs[0] if all(run[v.name].trace is None for run in runs)]
    if unjudged and failed + ended < simulations:
        yield (
            f"No trace could be judged against {', '.join(unjudged)}: the value is undefined, as "
            "with 0 / 0, or the replay failed."
        )
    if any(run.exhausted for run in runs):
        yield "The method ran out of new inputs before the budget was spent."
    if unusable := sum(run.counters.get("unusable_gradients", 0) for run in runs):
        yield (
            f"{unusable:,} of {simulations:,} gradients were zero or not finite, and their starts "
            "were replaced. Sampled logic and integer outputs have no useful gradient."
        )


def _repeated_batch(library: Library, batch_size: int) -> Iterator[str]:
    latest = np.asarray(library.points)[library.slots[-max(3 * batch_size, 30) :]]
    earlier, later = latest[:-batch_size], latest[batch_size:]
    if len(later) >= batch_size and (earlier == later).all():
        yield (
            "The method repeats its batch of inputs. Its `ask` is compiled, so a call to NumPy, "
            "SciPy or Python's random in it runs once, and its result is frozen. Draw with "
            "jax.random from `key`, or keep a table of points and a position in the state."
        )


def _disagreement(search: Search, job: int, library: Library) -> Iterator[str]:
    """Replay a few of the search's own traces: one that is far off may hide violations."""
    names = signal_names(*(formula.node for formula in search.requirements.values()))
    names = tuple(name for name in names if name not in search.model.integer_outputs)
    for point, searched in search.samples(job, library, _SPOT_CHECKS):
        replayed = search.referee.trace(point)
        if replayed.status != Status.OK:
            continue
        for name in _far_apart(searched, replayed.signals, names):
            error = np.abs(searched[name] - replayed[name]).max()
            yield (
                f"The search and the float64 replay disagree: on one input, {name} differs by up "
                f"to {error:.3g}, in a range of {np.ptp(replayed[name]):.3g}. So the search may "
                "miss violations. Shorten the model's step. If a state is large beside its change "
                "in one step, measure it from its first value, or search in float64 with "
                "JAX_ENABLE_X64=1. A chaotic model differs in any case."
            )
            return


def _far_apart(searched: dict, replayed: dict, names: Iterable[str]) -> Iterator[str]:
    for name in (name for name in names if name in searched):
        values = replayed[name]
        rounding = 16 * np.finfo(np.float32).eps * np.abs(values).max()
        # The mean overlooks a switch that comes a sample later.
        if np.abs(searched[name] - values).mean() > _LARGE_ERROR * np.ptp(values) + rounding:
            yield name


def _undefined(runs: Sequence[Run]) -> Iterator[str]:
    """A division can make a requirement undefined on traces that count for the others."""
    for verdict in runs[0]:
        formula, library = verdict.formula, runs[0].library
        divides = any(node.op == "/" for node in walk(formula.node))
        if verdict.falsified or not divides or not set(formula.signals) <= set(library.outputs):
            continue
        if count := sum(
            int((np.isnan(robustness(formula, traces)) & (traces.status == Status.OK)).sum())
            for traces in batches(library)
        ):
            yield (
                f"{verdict.name} is undefined, as with 0 / 0, on {count:,} of the "
                f"{counted(len(library), 'trace')} kept, which were not judged against it. "
                "Multiply out the division."
            )


def _unmet_premises(runs: Sequence[Run]) -> Iterator[str]:
    for name in runs[0].verdicts:
        verdicts = [run[name] for run in runs if run[name].trace is not None]
        if not verdicts or any(v.falsified for v in verdicts):
            continue
        # Stopping at the first run that met all premises spares the other libraries.
        if not all(v._premises.unmet and v._premises.searched for v in verdicts):
            continue
        searched = counted(sum(v._premises.searched or 0 for v in verdicts), "trace")
        for premise in verdicts[0]._premises.unmet:
            if all(premise in verdict._premises.unmet for verdict in verdicts):
                yield (
                    f"{name}: the premise {premise} was never met in the {searched} kept, so they "
                    "do not test its conclusion."
                )
