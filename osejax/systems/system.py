"""Continuous and hybrid systems, written in JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from osejax.errors import InputError, check_count, check_positive, unknown_name
from osejax.signals.space import Bounds
from osejax.signals.trace import Trace, check_names
from osejax.systems.events import Guard, Rule, Sampled
from osejax.systems.loops import tied_to
from osejax.systems.model import JaxModel
from osejax.systems.solvers import State, explicit_stages
from osejax.systems.stepping import integrate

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
        solver: Any diffrax ODE solver. Default: `Tsit5`.
        step: The solver's step in seconds. Steps also end at each output sample, tick and input
            jump. Default: the output step.
        controller: A diffrax step size controller, which divides each step adaptively.
        max_substeps: The controller's attempts in one step before the simulation fails.
        max_events: The events in one step before the simulation fails.
        event_refinements: Newton corrections of each event's time. A condition that is quadratic
            along the flow needs none.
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
        max_substeps: int = 256,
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
            raise InputError("limits maps names to bounds, as in {'y': (0, 1)}.") from None
        self.sampled = _all_of(Sampled, "sampled", sampled)
        self.guards = _all_of(Guard, "guards", guards)
        self.solver = diffrax.Tsit5() if solver is None else solver
        self.controller = None if isinstance(controller, diffrax.ConstantStepSize) else controller
        if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
            self.solver = _with_tolerances(self.solver, controller)
        self.step = None if step is None else check_positive("step", step)
        self.max_substeps = check_count("max_substeps", max_substeps)
        self.max_events = check_count("max_events", max_events)
        self.event_refinements = check_count("event_refinements", event_refinements, least=0)
        self.simulink_inputs = simulink_inputs
        self.state_names, self.continuous = self._inspect()
        self._check_solver()

    @property
    def settable(self) -> tuple[str, ...]:
        """The parameters, and the state entries, whose initial values can be set."""
        return tuple(dict.fromkeys([*self.parameters, *self.state_names]))

    def run(self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, Any]) -> Trace:
        """Simulate one input. `parameters` override the model's parameters and initial state."""
        values = {**self.parameters, **parameters}
        state = self._initial_state(values, self.continuous)
        return integrate(self, jnp.asarray(inputs, float), state, values)

    def replace(self, *, step: float | None = None, **settings: Any) -> Self:
        """Return a copy with another solver step, or with the settings of `Model.replace`."""
        changed = super().replace(**settings)
        return changed if step is None else changed._with(step=check_positive("step", step))

    def refined(self) -> Self:
        """This system at a fifth of its step, unless Simulink's step is what defines it."""
        if self.simulink_inputs:
            return self
        step = min(self.step or self.output_step, self.output_step)
        return self.replace(step=step / REPLAY_REFINEMENT)

    def _sample(
        self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, Any]
    ) -> list[Any]:
        """The initial state and one result of each rule. Its jaxpr tells if the model changed."""
        values = {**self.parameters, **parameters}
        state = self._initial_state(values, self.continuous)
        row = jnp.asarray(inputs, float)[0]
        t, u = row.sum(), dict(zip(self.space.names, row, strict=True))
        x = tied_to(t, state)
        rules = [self.vector_field, self.output, *(logic.update for logic in self.sampled)]
        rules += [rule for g in self.guards for rule in (g.condition, g.reset, g.when)]
        return [state, *(rule(t, dict(x), u, values) for rule in rules if rule is not None)]

    def _initial_state(self, values: dict[str, Any], continuous: Sequence[str]) -> State:
        defaults = self.state(values) if callable(self.state) else self.state
        if not isinstance(defaults, Mapping):
            raise InputError("state must be a dict of initial values, as in {'y': 0.0}.")
        state = {}
        for name, default in defaults.items():
            kind = float if name in continuous else jnp.asarray(default).dtype
            value = jnp.asarray(values.get(name, default))
            if name in values and jnp.issubdtype(kind, jnp.integer):
                value = jnp.round(value)
            state[name] = jnp.broadcast_to(value, jnp.shape(default)).astype(kind)
        return state

    def _inspect(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Find the state's names and the continuous ones, without compiling or computing."""

        def probe(values: dict[str, Any]) -> tuple[State, Any]:
            x, zero = self._initial_state(values, ()), jnp.zeros(())
            return x, self.vector_field(zero, x, dict.fromkeys(self.space.names, zero), values)

        try:
            state, rates = eqx.filter_eval_shape(probe, self.parameters)
        except KeyError as error:
            raise InputError(
                f"the system reads {error}, which is not among its state, inputs or parameters."
            ) from error
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "JAX cannot trace the system. Use jax.numpy in place of NumPy and math, and "
                "jnp.where in place of if; or wrap the simulator in BlackBox."
            ) from error
        if not isinstance(rates, Mapping):
            raise InputError("vector_field must return a dict of derivatives, by state name.")
        for name, rate in rates.items():
            if name not in state:
                raise unknown_name("state", name, state)
            if jnp.shape(rate) not in ((), state[name].shape):
                raise InputError(
                    f"the derivative of {name!r} has shape {jnp.shape(rate)}, but the state "
                    f"entry has shape {state[name].shape}."
                )
        for name, (lower, upper) in self.limits:
            if name not in rates:
                raise unknown_name("continuous state", name, rates)
            if not lower <= upper:
                raise InputError(f"the limits of {name!r} are reversed: put the lower first.")
        check_names("parameter and state entry", [*self.parameters, *state])
        return tuple(state), tuple(rates)

    def _check_solver(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise InputError("solver must be a diffrax solver object, such as diffrax.Heun().")
        if self.controller and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise InputError("a controller needs a solver with an error estimate, such as Tsit5.")
        if self.simulink_inputs and (
            self.guards or self.controller or explicit_stages(self.solver) is None
        ):
            raise InputError(
                "simulink_inputs needs an explicit Runge-Kutta solver, fixed steps and no guards."
            )
        if isinstance(self.solver, diffrax.AbstractImplicitSolver) and not all(
            isinstance(getattr(self.solver.root_finder, name, 0.0), float | int)
            for name in ("rtol", "atol")
        ):
            raise InputError(
                "an implicit solver needs tolerances: pass "
                "controller=diffrax.PIDController(rtol=..., atol=...), or give it a root finder."
            )


def _all_of(kind: type, argument: str, given: Any) -> tuple[Any, ...]:
    members = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(member, kind) for member in members):
        raise InputError(f"{argument} takes an osejax.{kind.__name__}, or a list of them.")
    return members


def _with_tolerances(solver: Any, controller: Any) -> diffrax.AbstractSolver:
    """Hand the controller's tolerances to an implicit solver that has none, as diffrax does."""
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(getattr(finder, "rtol", 0.0), float | int):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (controller.rtol, controller.atol, controller.norm),
    )
