"""What defines a `System`, for the code that checks it and steps through it."""

from collections.abc import Callable, Mapping

import diffrax
import equinox as eqx
from jaxtyping import PyTree

from osejax.systems.model import JaxModel
from osejax.systems.ode.events import Guard, Rule, Sampled


class Equations(JaxModel):
    """A system's rules and its solver's settings. See `System`."""

    # Stored runs hold a digest of these values, in this order.
    state: Callable[[dict[str, PyTree]], Mapping[str, PyTree]] | dict[str, PyTree]
    vector_field: Rule
    output: Rule | None
    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController | None
    state_names: tuple[str, ...] = eqx.field(static=True)
    continuous: tuple[str, ...] = eqx.field(static=True)
    limits: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    sampled: tuple[Sampled, ...] = eqx.field(static=True)
    guards: tuple[Guard, ...] = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    step_ts: tuple[float, ...] = eqx.field(static=True)  # where the controller wants steps to end
    refinement: int = eqx.field(static=True)  # the equal parts into which each step is divided
    max_substeps: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)
    event_refinements: int = eqx.field(static=True)
    simulink_inputs: bool = eqx.field(static=True)
    _rings: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)  # of the delays
