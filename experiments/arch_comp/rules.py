"""The competition's models, requirements and limits."""

import functools
from collections.abc import Iterator
from importlib.resources import files

from experiments.harness.searches import Search
from osejax import Model, search
from osejax.models import chasing_cars, transmission
from osejax.stl import Formula, load_requirements

INSTANCE, RUNS, BUDGET = 2, 10, 1_500
METHODS = {"auto": search.Auto(), "uniform": search.Uniform(batch_size=1)}
_FILES = {"AT": "arch_comp_transmission.stl", "CC": "arch_comp_chasing_cars.stl"}
_QUICK_REQUIREMENTS, _QUICK_RUNS, _QUICK_BUDGET = ("AT53", "CC1"), 2, 100


@functools.cache
def model(system: str) -> Model:
    """The model of `AT` or `CC`, with inputs that change every 5 s."""
    if system == "AT":
        return transmission().replace(horizon=35, segments=7, output_step=0.01)
    return chasing_cars()


@functools.cache
def requirements(system: str) -> dict[str, Formula]:
    """The requirements of `AT` or `CC`."""
    return load_requirements((files("osejax.models") / _FILES[system]).read_text(encoding="utf-8"))


def searches(method: str, quick: bool) -> Iterator[Search]:
    """A search for each requirement, which knows nothing of the others."""
    runs, budget = (_QUICK_RUNS, _QUICK_BUDGET) if quick else (RUNS, BUDGET)
    for system in _FILES:
        for name, formula in requirements(system).items():
            if not quick or name in _QUICK_REQUIREMENTS:
                yield Search(
                    system,
                    model(system),
                    {method: METHODS[method]},
                    budget,
                    range(runs),
                    {name: formula},
                    capacity=budget,
                    name=f"{method} on {name}",
                )
