"""The benchmarks of Ernst and Fejlek's paper and of ARCH-COMP, each with its requirements."""

from collections.abc import Callable

from osejax import System
from osejax.models._arch_comp import ARCH_COMP, arch_comp
from osejax.models._chasing_cars import chasing_cars
from osejax.models._f16 import f16
from osejax.models._fuel_control import fuel_control
from osejax.models._integrator import integrator
from osejax.models._magnet import magnet
from osejax.models._pacemaker import pacemaker
from osejax.models._steam_condenser import steam_condenser
from osejax.models._transmission import transmission

BENCHMARKS: dict[str, Callable[[], System]] = {
    "integrator": integrator,
    "transmission": transmission,
    "chasing-cars": chasing_cars,
    "steam-condenser": steam_condenser,
    "magnet": magnet,
    "fuel-control": fuel_control,
    "f16": f16,
    "pacemaker": pacemaker,
}

__all__ = [
    "ARCH_COMP",
    "BENCHMARKS",
    "arch_comp",
    "chasing_cars",
    "f16",
    "fuel_control",
    "integrator",
    "magnet",
    "pacemaker",
    "steam_condenser",
    "transmission",
]
