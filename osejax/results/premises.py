"""Whether a run ever met the premises of a requirement's implications."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from osejax.display.protocols import Premises
from osejax.search.library import Library
from osejax.signals.trace import Trace
from osejax.stl import Formula
from osejax.stl.explanation.vacuity import premise_of, signals_needed, unmet_implications
from osejax.stl.syntax.binding import bound
from osejax.stl.syntax.nodes import lacks_functions


class Explored:
    """What is left of a run's simulations: its library, and the traces of its verdicts."""

    def __init__(self, library: Library, traces: Sequence[Trace]) -> None:
        self.library, self.traces = library, traces

    def __deepcopy__(self, memo: object) -> Self:
        return self  # or `dataclasses.asdict` would copy the library for each verdict


def review(formula: Formula, closest: Trace, explored: Explored | None) -> Premises:
    """Look for a trace that meets each premise. The library is read only until one is found."""
    if lacks_functions(formula.node):
        return Premises()
    formula = bound(formula, closest.names)
    idle = unmet_implications(formula, [closest])
    if not idle or explored is None:
        return Premises(_premises(idle))
    left, library = unmet_implications(formula, explored.traces, idle), explored.library
    searched = None
    if left and signals_needed(formula, left) <= set(library.outputs):
        left = unmet_implications(formula, library._blocks(), left)
        searched = int(np.sum(library.usable))
    return Premises(_premises(left), _premises(one for one in idle if one not in left), searched)


def _premises(implications: Iterable[Formula]) -> tuple[Formula, ...]:
    return tuple(dict.fromkeys(map(premise_of, implications)))
