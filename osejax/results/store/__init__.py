"""Stored runs: results in open formats, and a checkpoint from which the search goes on."""

from osejax.results.store.results import load
from osejax.results.store.session import Store

__all__ = ["Store", "load"]
