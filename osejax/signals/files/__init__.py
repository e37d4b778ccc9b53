"""Trace files and input files."""

from osejax.signals.files.formats import (
    InputFile,
    format_input,
    format_trace,
    read_input,
    read_trace,
)

__all__ = ["InputFile", "format_input", "format_trace", "read_input", "read_trace"]
