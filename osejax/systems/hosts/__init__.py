"""Models that run outside JAX: Python functions and FMUs."""

from osejax.systems.hosts.blackbox import BlackBox
from osejax.systems.hosts.call import Scenario
from osejax.systems.hosts.fmu import load_fmu

__all__ = ["BlackBox", "Scenario", "load_fmu"]
