"""The values that a caller gives to the parameters of formulas."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from osejax.errors import InputError, unknown_name
from osejax.stl.syntax import constructors
from osejax.stl.syntax.nodes import Node


class Parameters:
    """Values by name, and which of them the formulas have taken.

    Attributes:
        taken: The given names that a formula declares or uses.
        known: The names that a file declares, or gives to a number.
    """

    def __init__(self, values: Mapping[str, Any] | None) -> None:
        if not isinstance(values, Mapping | None):
            raise InputError(f"parameters maps names to values, as in {{'c': 2}}, not {values!r}.")
        self.values = dict(values or {})
        self.taken: set[str] = set()
        self.known: dict[str, None] = {}

    def declare(self, name: str) -> None:
        """Note that a file has a parameter of this name."""
        self.known[name] = None
        self.taken |= {name} & self.values.keys()

    def take(self, name: str) -> Node | None:
        """The value given for a name, if any."""
        if name not in self.values:
            return None
        self.taken.add(name)
        if isinstance(value := self.values[name], numbers.Real) and value == math.inf:
            return constructors.INFINITY
        try:
            return constructors.with_entries(constructors.from_python(value))
        except InputError:
            raise InputError(
                f"the parameter {name!r} must be a number or a list of numbers, not {value!r}."
            ) from None

    def refuse_untaken(self, free: Iterable[str]) -> None:
        """Refuse a name that no formula has. `free` are the names that might have been meant."""
        for name in self.values:
            if name not in self.taken:
                raise unknown_name("parameter", name, dict.fromkeys([*self.known, *free]))
