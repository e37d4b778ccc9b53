"""Continuous and hybrid systems, written in JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from osejax.errors import InputError, check_count, check_positive
from osejax.signals.space import Bounds
from osejax.signals.trace import Trace, check_names
from osejax.systems.model import JaxModel
from osejax.systems.ode.compatibility import checked_solver
from osejax.systems.ode.controllers import fixed_instants
from osejax.systems.ode.events import Guard, Rule, Sampled
from osejax.systems.ode.inspection import check_initial_value, inspect_system
from osejax.systems.ode.loops import tied_to
from osejax.systems.ode.solvers import explicit_stages
from osejax.systems.ode.state import State, any_of, initial_state, is_whole
from osejax.systems.ode.stepping import integrate
from osejax.trees import replaced

REPLAY_REFINEMENT = 5


class System(JaxModel):
    """An ordinary differential equation, with optional sampled logic and guards.

    Its functions all take `(t, x, u, p)`: the time, and dicts of the state, the inputs and the
    parameters. State entries that `vector_field` gives no derivative are discrete.

    Example:
        >>> System(inputs={"u": (-1, 1)}, outputs=["y"], horizon=30, state={"y": 0.0},
        ...        vector_field=lambda t, x, u, p: {"y": u["u"]})

    Args:
        state: The initial value of each state entry, or a function from the parameters to them.
            `parameters=` and `search=` accept the names of state entries too.
        vector_field: `(t, x, u, p) -> {state name: derivative}`.
        output: `(t, x, u, p) -> {output name: value}`, for outputs that are not state entries.
        limits: Bounds that continuous state entries saturate at, as in Simulink's integrator.
        sampled: Logic that runs periodically.
        guards: Transitions that are located within a step.
        solver: A one-step diffrax solver for ODEs. Default: `Tsit5`.
        step: The solver's step in seconds. Steps also end at each output sample, tick and input
            jump. Default: the output step.
        controller: A diffrax step size controller, which divides each step further.
        max_substeps: The controller's attempts in one step before the simulation fails.
        max_events: The events in one step before the simulation fails.
        event_refinements: Newton corrections of each event's time. A condition that is quadratic
            along the flow needs none; with none, the times found are not checked either.
        simulink_inputs: Follow Simulink's fixed-step solvers: steps ignore input jumps, and each
            stage reads the input at its own time.
        **model: Inputs, outputs, horizon and the other arguments of `Model`.
    """

    state: Callable[[dict[str, Any]], Mapping[str, Any]] | dict[str, Any]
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

    def __init__(
        self,
        *,
        state: Mapping[str, Any] | Callable[[dict[str, Any]], Mapping[str, Any]],
        vector_field: Rule,
        output: Rule | None = None,
        limits: Bounds | None = None,
        sampled: Sampled | Sequence[Sampled] = (),
        guards: Guard | Sequence[Guard] = (),
        solver: diffrax.AbstractSolver | None = None,
        step: float | None = None,
        controller: diffrax.AbstractStepSizeController | None = None,
        max_substeps: int = 4096,
        max_events: int = 16,
        event_refinements: int = 2,
        simulink_inputs: bool = False,
        **model: Any,
    ) -> None:
        super().__init__(**model)
        self.state = dict(state) if isinstance(state, Mapping) else state
        self.vector_field, self.output = vector_field, output
        try:
            self.limits = tuple((n, (float(a), float(b))) for n, (a, b) in (limits or {}).items())
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                "limits maps names to two numbers, which hold for each entry of an array, as in "
                f"{{'y': (0, 1)}}, not {limits!r}. Write math.inf for no limit on one side."
            ) from None
        self.sampled = _all_of(Sampled, "sampled", sampled)
        self.guards = _all_of(Guard, "guards", guards)
        self.controller = None if isinstance(controller, diffrax.ConstantStepSize) else controller
        self.solver = checked_solver(diffrax.Tsit5() if solver is None else solver, self.controller)
        self.step_ts, self.refinement = fixed_instants(controller), 1
        self.step = None if step is None else check_positive("step", step)
        self.max_substeps = check_count("max_substeps", max_substeps)
        self.max_events = check_count("max_events", max_events)
        self.event_refinements = check_count("event_refinements", event_refinements, least=0)
        self.simulink_inputs = simulink_inputs
        if simulink_inputs and (self.guards or self.controller or not explicit_stages(self.solver)):
            raise InputError(
                "simulink_inputs needs an explicit Runge-Kutta solver, fixed steps and no guards."
            )
        self.state_names, self.continuous = inspect_system(self)
        check_names("parameter and state entry", [*self.parameters, *self.state_names])

    @property
    def settable(self) -> tuple[str, ...]:
        """The parameters, and the state entries, whose initial values can be set."""
        return tuple(dict.fromkeys([*self.parameters, *self.state_names]))

    def check_settable(self, names: Iterable[str]) -> None:
        """Refuse unknown names and, given a dict, values that an integer entry cannot hold."""
        super().check_settable(names)
        discrete = set(self.state_names) - set(self.continuous)
        if isinstance(names, Mapping) and not discrete.isdisjoint(names):
            state = eqx.filter_eval_shape(self._initial_state, self.parameters)
            for name in sorted(discrete.intersection(names)):
                check_initial_value(name, state[name], names[name])

    def run(self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, Any]) -> Trace:
        """Simulate one input. `parameters` override the model's parameters and initial state."""
        values = {**self.parameters, **parameters}
        state = self._initial_state(values)
        # A traced value cannot be refused, so one that an integer entry cannot hold fails the run.
        rounded = [
            x != jnp.asarray(values[n]) for n, x in state.items() if n in values and is_whole(x)
        ]
        return integrate(self, jnp.asarray(inputs, float), state, values, any_of(rounded))

    def replace(self, *, step: float | None = None, **settings: Any) -> Self:
        """Return a copy with another solver step, or with the settings of `Model.replace`."""
        changed = super().replace(**settings)
        self.check_settable(settings.get("parameters") or {})
        if settings.get("parameters") or settings.get("search"):
            inspect_system(changed)
        return changed if step is None else replaced(changed, step=check_positive("step", step))

    def refined(self) -> Self:
        """This system with each step divided by five, unless Simulink's step is what defines it.

        A `PIDController`'s tolerances are divided by 25.
        """
        if self.simulink_inputs:
            return self
        return replaced(self, refinement=self.refinement * REPLAY_REFINEMENT)

    def _sample(
        self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, Any]
    ) -> list[Any]:
        """The initial state and one result of each rule. Its jaxpr tells if the model changed."""
        values = {**self.parameters, **parameters}
        state = self._initial_state(values)
        row = jnp.asarray(inputs, float)[0]
        t, u = row.sum(), dict(zip(self.space.names, row, strict=True))
        x = tied_to(t, state)
        rules = [self.vector_field, self.output, *(logic.update for logic in self.sampled)]
        rules += [rule for g in self.guards for rule in (g.condition, g.reset, g.when)]
        return [
            state,
            *(rule(t, dict(x), dict(u), dict(values)) for rule in rules if rule is not None),
        ]

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({} if self.step is None else {"step": self.step})

    def _bare(self) -> Self:
        bare = super()._bare()
        # Rules never see the bounds, but a subclass may.
        return replaced(bare, space=self.space._unit()) if type(self) is System else bare

    def _defaults(self) -> dict[str, Any]:
        state = self.state
        if callable(state):
            state = eqx.filter_eval_shape(self._initial_state, self.parameters)
        entries = {name: np.zeros(np.shape(value)) for name, value in state.items()}
        return entries | self.parameters

    def _initial_state(self, values: dict[str, Any]) -> State:
        defaults = self.state(values) if callable(self.state) else self.state
        return initial_state(defaults, values, self.continuous)


def _all_of(kind: type, argument: str, given: Any) -> tuple[Any, ...]:
    members = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(member, kind) for member in members):
        raise InputError(f"{argument} takes an osejax.{kind.__name__}, or a list of them.")
    return members
