"""A verdict in sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from osejax.display.protocols import VerdictLike
from osejax.signals.trace import Status, Trace
from osejax.stl.explanation.explaining import reasons
from osejax.stl.explanation.sentences import seconds
from osejax.stl.semantics.endings import produced


def counted(number: int, noun: str) -> str:
    """A count with its noun, such as `1,200 simulations`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def assignments(parameters: Mapping[str, Any]) -> list[str]:
    """Each parameter with its value, such as `k = 1.25`."""
    digits: Any = {"float_kind": "{:.6g}".format}
    return [
        f"{name} = {np.array2string(np.asarray(value, float), separator=', ', formatter=digits)}"
        for name, value in parameters.items()
    ]


def explain(verdict: VerdictLike) -> str:
    """See `Verdict.explain`."""
    return " ".join(_sentences(verdict))


def _sentences(verdict: VerdictLike) -> Iterator[str]:
    spent = counted(verdict.simulations, "simulation")
    if verdict.trace is None:
        assumed = "" if verdict.assumption is None else "that meets the assumption, and "
        yield (
            f"Not judged: none of {spent} gave a trace {assumed}on which the requirement has a "
            "value."
        )
    elif verdict.falsified:
        yield _reasons(verdict, verdict.trace)
        if verdict.marginal:
            yield "The violation is marginal: no larger than the error of the simulation."
        if verdict.fragile:
            yield "It is fragile: a change of the input at rounding level undoes it."
        if verdict.ended_early:
            last = seconds(verdict.trace, max(int(produced(np, verdict.trace)) - 1, 0))
            if verdict.trace.status == Status.ENDED_OFF_GRID:
                yield f"The simulation ended just before {last}, where its last values are shown."
            else:
                yield f"The simulation has no samples after {last}."
            yield "No continuation could mend this."
        if verdict.repeatable is False:
            yield "It is not repeatable: simulated again, the input satisfied the requirement."
    else:
        yield f"Not falsified in {spent}, which is no proof that the requirement holds."
        why = _reasons(verdict, verdict.trace)
        yield f"On the closest trace it is {why[0].lower()}{why[1:]}"
        yield from _warnings(verdict)


def _reasons(verdict: VerdictLike, trace: Trace) -> str:
    """`stl.explain`'s sentence, but silent on premises: one trace cannot say "never"."""
    return reasons(
        verdict.formula, trace, not verdict.falsified, verdict.robustness, verdict.by_cut
    )


def _warnings(verdict: VerdictLike) -> Iterator[str]:
    premises = verdict._premises
    for premise in premises.met_elsewhere:
        yield f"This trace does not meet the premise {premise}, but others in the run do."
    for premise in premises.unmet:
        if premises.searched is None:
            yield (
                f"Warning: the premise {premise} was never met on the closest trace, so its "
                "conclusion may be untested. No library with its outputs was kept to look in."
            )
        else:
            yield (
                f"Warning: the premise {premise} was never met in the "
                f"{counted(premises.searched, 'trace')} that the run's library kept, so they do "
                "not test its conclusion."
            )
