"""Falsify Signal Temporal Logic requirements of hybrid systems, in JAX."""

from osejax import search, stl
from osejax.backend import configure
from osejax.errors import InputError, Notice
from osejax.falsification import falsify, sweep
from osejax.results.result import Failure, Result, Run, Verdict
from osejax.results.simplification import simplify
from osejax.results.store import load
from osejax.signals.files import read_trace
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl import monitor, parse, robustness
from osejax.systems.events import Guard, Sampled
from osejax.systems.hosts import BlackBox, Scenario, load_fmu
from osejax.systems.lookup import Table
from osejax.systems.model import Model
from osejax.systems.simulate import replay, simulate
from osejax.systems.system import System

__all__ = [
    "BlackBox",
    "Failure",
    "Guard",
    "InputError",
    "InputSpace",
    "Model",
    "Notice",
    "Result",
    "Run",
    "Sampled",
    "Scenario",
    "Status",
    "System",
    "Table",
    "Trace",
    "Verdict",
    "configure",
    "falsify",
    "load",
    "load_fmu",
    "monitor",
    "parse",
    "read_trace",
    "replay",
    "robustness",
    "search",
    "simplify",
    "simulate",
    "stl",
    "sweep",
]
