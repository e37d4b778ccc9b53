"""Falsify Signal Temporal Logic requirements of hybrid systems, in JAX."""

from osejax.backend import configure
from osejax.signals.trace import Status, Trace
from osejax.systems.events import Guard, Sampled
from osejax.systems.lookup import Table
from osejax.systems.simulate import replay, simulate
from osejax.systems.system import System

__all__ = ["Guard", "Sampled", "Status", "System", "Table", "Trace", "configure", "replay", "simulate"]
