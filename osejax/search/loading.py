"""Methods by name, or from users' own Python files."""

from osejax.cli.loading import Wanted, load_from_file
from osejax.errors import InputError, unknown_name
from osejax.search.method import Method
from osejax.search.methods import METHODS

_METHOD = Wanted(
    Method,  # type: ignore[type-abstract]
    "method",
    "Subclass osejax.search.Method.",
    "Give its settings defaults, or write method = {name}(...).",
)


def open_method(name: str) -> Method:
    """The method that a command's argument stands for: one of `METHODS`, or `file.py:name`."""
    if name in METHODS:
        return METHODS[name]()
    if name.endswith(".py") or ":" in name:
        return load_from_file(name, _METHOD)
    raise InputError(
        f"{unknown_name('method', name, METHODS)} Your own method is given as file.py:name."
    )
