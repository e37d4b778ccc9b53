"""Stored runs: results in open formats, and a checkpoint from which the search goes on."""
