"""The competition's tasks and limits, and the methods that osejax enters."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from experiments.harness.searches import Search
from osejax import search
from osejax.models import ARCH_COMP, arch_comp
from osejax.search import Method

RUNS, BUDGET = 10, 1_500
METHODS = {
    "auto": search.Auto(),
    "surrogate": search.Surrogate(),
    "ose": search.OSE(),
    "cmaes": search.CMAES(),
    "gradient": search.Gradient(),
    "uniform": search.Uniform(batch_size=1),
}
# These read only whole numbers, or a chaotic loop for 40 s.
WITHOUT_GRADIENT = ("AT51", "AT52", "AT53", "AT54", "PM", "NN", "NNbeta")
_QUICK_RUNS, _QUICK_BUDGET = 2, 100
model = functools.cache(arch_comp)


class Entry(NamedTuple):
    """A task in one of its instances."""

    task: str
    instance: int

    @property
    def system(self) -> str:
        """The competition's name for the model."""
        return re.findall("AT|CC|NN|AFC|F16|SC|PM", self.task)[0]


def entries(quick: bool) -> list[Entry]:
    """All that is run."""
    every = [Entry(task, instance) for task, own in ARCH_COMP.items() for instance in own]
    return [Entry("NNx", 2)] if quick else every


def searches(name: str, method: Method, quick: bool) -> Iterator[tuple[Entry, Search]]:
    """A search for each entry that the method applies to, which knows nothing of the others."""
    runs, budget = (_QUICK_RUNS, _QUICK_BUDGET) if quick else (RUNS, BUDGET)
    for entry in entries(quick):
        if not (method.differentiates and entry.task in WITHOUT_GRADIENT):
            title = f"{name} on {entry.task}, instance {entry.instance}"
            common = entry.system, model(*entry), {name: method}, budget, range(runs)
            yield entry, Search(*common, capacity=budget, name=title)
