"""The discrete side of a hybrid system: sampled logic and guards."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from osejax.errors import check_positive
from osejax.systems.ode.state import State

# Every function that defines a system takes the time, the state, the inputs and the parameters.
Rule = Callable[[Any, State, dict[str, PyTree], dict[str, PyTree]], Any]


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Logic that runs every `period` seconds, before the outputs are read.

    Args:
        period: Seconds between ticks.
        update: `(t, x, u, p) -> {state name: new value}`.
        first: The time of the first tick, which may be 0. Default: `period`.
    """

    period: float
    update: Rule
    first: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_positive("period", self.period)
        if self.first is not None and self.first != 0:
            check_positive("first, if it is not 0,", self.first)


@dataclasses.dataclass(frozen=True)
class Guard:
    """A transition that is taken at the instant when `condition` reaches zero from below.

    It is also taken at once if the condition is above zero at the start, or is put there by an
    input, a tick or a reset. So a reset must leave the condition or turn it downwards, or make
    `when` false, or change nothing when it is repeated. Of two guards at one instant, the one
    listed first fires first.

    Args:
        condition: `(t, x, u, p) -> number`, such as `x["level"] - 1`; not a comparison. An array
            fires when any of its entries does.
        reset: `(t, x, u, p) -> {state name: new value}`.
        when: `(t, x, u, p) -> bool`: whether the guard applies at that instant. Default: always.
    """

    condition: Rule
    reset: Rule
    when: Rule | None = None
