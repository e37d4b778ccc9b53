"""Falsify Signal Temporal Logic requirements of hybrid systems, in JAX."""

import importlib
from typing import Any

from osejax import search, stl
from osejax.backend import configure
from osejax.errors import InputError, Notice
from osejax.falsification import falsify, sweep
from osejax.results.result import Failure, Result, Run, Verdict
from osejax.results.simplification import simplify
from osejax.results.store import load
from osejax.signals.files import format_input, format_trace, read_input, read_trace
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl import monitor, parse, robustness
from osejax.systems.events import Guard, Sampled
from osejax.systems.hosts import BlackBox, Scenario, load_fmu
from osejax.systems.lookup import Table
from osejax.systems.model import HostModel, JaxModel, Model
from osejax.systems.simulate import replay, simulate
from osejax.systems.system import System

__all__ = [
    "BlackBox",
    "Failure",
    "Guard",
    "HostModel",
    "InputError",
    "InputSpace",
    "JaxModel",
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
    "format_input",
    "format_trace",
    "load",
    "load_fmu",
    "monitor",
    "parse",
    "read_input",
    "read_trace",
    "replay",
    "robustness",
    "search",
    "simplify",
    "simulate",
    "stl",
    "sweep",
]


def __getattr__(name: str) -> Any:
    # The benchmarks import this package, so they are loaded on first use.
    if name == "models":
        return importlib.import_module("osejax.models")
    raise AttributeError(f"module 'osejax' has no attribute {name!r}")
