"""Stored runs: results in open formats, and a checkpoint from which the search goes on."""

from osejax.store.format import load
from osejax.store.saving import Store

__all__ = ["Store", "load"]
