"""What a reader of a search's verdicts should know."""

from collections.abc import Iterator, Sequence

import numpy as np

from osejax.display.explaining import counted
from osejax.results.result import Run
from osejax.search.findings import Snapshot
from osejax.search.method import HostMethod
from osejax.search.task import Task
from osejax.signals.trace import Status
from osejax.stl import robustness
from osejax.stl.semantics.endings import ended_early
from osejax.stl.syntax.nodes import may_be_undefined


def of_search(search: Snapshot, method: int, runs: Sequence[Run]) -> Iterator[str]:
    """The notices for the runs of one of the search's methods."""
    yield from _endings(runs)
    yield from _assumption(search.task, runs)
    yield from _undefined(runs)
    yield from _unmet_premises(runs)
    if not (first := search.task.methods[0])._is_built_in and not isinstance(first, HostMethod):
        yield from _repeated_batch(runs[0], first.batch_size)
    if rejected := sum(run.rejected for run in runs):
        edge = ", or they lie on the assumption's edge" * (search.task.assumption is not None)
        yield (
            f"The float64 replay did not confirm {counted(rejected, 'violation')}. If this "
            f"happens often, the model's step may be too long, or the model chaotic{edge}."
        )
    if search.task.worst:
        yield from _unconfirmed_worst(runs)
    yield from search.notices[method]


def _assumption(task: Task, runs: Sequence[Run]) -> Iterator[str]:
    if task.assumption is None:
        return
    if idle := [run for run in runs if not run.met_assumption]:
        which = f" in {len(idle)} of {len(runs)} runs" * (len(runs) > 1)
        yield (
            f"The assumption was never met{which}: none of "
            f"{counted(sum(run.simulations for run in idle), 'simulation')} satisfied "
            f"{task.assumption}, so they test nothing. Weaken it, or give a larger budget."
        )
    model = task.model
    for name in (name for name in task.assumption.signals if name in model.space.names):
        if not model._repeats_input(name):
            yield (
                f"In the assumption, {name} is the output that hides the input of that name, so "
                "the input's bounds were not narrowed. If the two are the same, drop the output: "
                "a formula may name an input."
            )


def _unconfirmed_worst(runs: Sequence[Run]) -> Iterator[str]:
    for verdict in (verdict for run in runs for verdict in run if verdict.falsified):
        least = verdict.history.robustness.min(initial=0) if verdict.history else 0
        if least < 2 * verdict.robustness and not verdict.marginal:
            yield (
                f"The search reached a robustness of {least:.4g} for {verdict.name}, which the "
                "replay did not confirm. So the verdict may be far from the worst case."
            )
            return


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
    is_met = any(run.met_assumption != 0 for run in runs)
    if unjudged and is_met and failed + ended < simulations:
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


def _repeated_batch(run: Run, batch_size: int) -> Iterator[str]:
    count = min(max(3 * batch_size, 30), list(run)[-1].simulations)  # all of the run's last job
    latest = np.asarray(run.library.points)[run.library._latest(count)]
    earlier, later = latest[:-batch_size], latest[batch_size:]
    if len(later) >= batch_size and (earlier == later).all():
        yield (
            "The method repeats its batch of inputs. Its `ask` is compiled, so a call to NumPy, "
            "SciPy or Python's random in it runs once, and its result is frozen. Draw with "
            "jax.random from `key`, or subclass osejax.search.HostMethod."
        )


def _undefined(runs: Sequence[Run]) -> Iterator[str]:
    """A division or a root can make a requirement undefined on traces that count for the others."""
    for verdict in runs[0]:
        formula, library = verdict.formula, runs[0].library
        is_safe = verdict.falsified or not may_be_undefined(formula.node)
        if is_safe or not set(formula.signals) <= set(library.outputs):
            continue
        if count := sum(
            int((np.isnan(robustness(formula, traces)) & (traces.status == Status.OK)).sum())
            for traces in library._blocks()
        ):
            yield (
                f"{verdict.name} is undefined, as with 0 / 0, on {count:,} of the "
                f"{counted(len(library), 'trace')} kept, which were not judged against it. "
                "Multiply out any division, and keep functions to their domains."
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
