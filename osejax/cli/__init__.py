"""The `osejax` command."""

from osejax.cli.app import main

__all__ = ["main"]
