"""Five requirements on each model, and the rule that holds half of them out.

Each was written around the trace of a random input, which `counterexamples.json` keeps, and then
tightened until hardly any uniform input violated it. No other search played a part.
"""

import functools
from collections.abc import Callable
from pathlib import Path

from osejax import System, models
from osejax.stl import Formula, load_requirements

HALVES = ("tuning", "held out")
MODELS: dict[str, Callable[[], System]] = {
    "integrator": models.integrator,
    "transmission": models.transmission,
    "chasing_cars": models.chasing_cars,
    "steam_condenser": models.steam_condenser,
    "magnet": lambda: models.magnet().replace(horizon=2, segments=4),  # before the chaos
    "fuel_control": models.fuel_control,
    "f16": models.f16,
    "pacemaker": models.pacemaker,
}


@functools.cache
def model(name: str) -> System:
    """The model that a file of requirements is for."""
    return MODELS[name]()


def requirements(name: str, half: str) -> dict[str, Formula]:
    """Every other requirement of a model, counting through the files in the order of `MODELS`."""
    every = load_requirements(Path(__file__).with_name("requirements") / f"{name}.stl")
    first = (list(MODELS).index(name) + HALVES.index(half)) % 2
    return dict(list(every.items())[first::2])
