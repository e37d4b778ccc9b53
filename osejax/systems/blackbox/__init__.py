"""Models that run outside JAX: Python functions and FMUs."""

from osejax.systems.blackbox.call import Scenario
from osejax.systems.blackbox.fmu import load_fmu
from osejax.systems.blackbox.model import BlackBox

__all__ = ["BlackBox", "Scenario", "load_fmu"]
