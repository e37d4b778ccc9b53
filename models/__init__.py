"""The benchmarks of Ernst and Fejlek's paper, each with its requirements."""

from collections.abc import Callable

from osejax import System
from osejax.models._chasing_cars import chasing_cars
from osejax.models._integrator import integrator
from osejax.models._transmission import transmission

BENCHMARKS: dict[str, Callable[[], System]] = {
    "integrator": integrator,
    "transmission": transmission,
    "chasing-cars": chasing_cars,
}

__all__ = ["BENCHMARKS", "chasing_cars", "integrator", "transmission"]
