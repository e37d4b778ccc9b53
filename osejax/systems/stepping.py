"""The time loop that every `System` shares."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.errors import InputError, unknown_name
from osejax.signals.interpolation import coefficients, polynomial, segment_at
from osejax.signals.trace import Status, Trace
from osejax.systems.events import Rule, assign, step_through_guards
from osejax.systems.hoisting import hoist
from osejax.systems.loops import select, tied_to
from osejax.systems.schedule import plan_steps
from osejax.systems.solvers import State, adaptive_steps, explicit_stages, fixed_step

if TYPE_CHECKING:
    from osejax.systems.system import System

# A rule with its inputs and parameters filled in: a function of the time and the state.
Bound = Callable[[Array, State], Any]


class _Step(NamedTuple):
    """One step of the schedule, with the input segments that it reads."""

    start: Any
    length: Any
    ticks: tuple[Any, ...]
    segments: Any  # the one in force at the step's start, or with Simulink's inputs at each stage
    final_segment: Any  # the one in force at its end


@dataclasses.dataclass
class _Flow:
    """A system's continuous motion during one step."""

    system: "System"
    bind: Callable[[Rule], Bound]
    field_at: Callable[[Any], Bound]  # the vector field that a stage sees

    def call(self, rule: Rule, t: Array, x: State) -> Any:
        return self.bind(rule)(t, x)

    def derivative(self, t: Array, x: State, stage: Any = None) -> State:
        x = self.limited(x)
        rates = self.field_at(stage)(t, x)
        rates = {
            name: jnp.broadcast_to(rate, x[name].shape).astype(float)
            for name, rate in rates.items()
        }
        for name, (lower, upper) in self.system.limits:
            value, rate = x[name], rates[name]
            outward = ((value <= lower) & (rate < 0)) | ((value >= upper) & (rate > 0))
            rates[name] = jnp.where(outward, 0, rate)
        return rates

    def limited(self, x: State) -> State:
        return x | {
            name: jnp.where(x[name] < lower, lower, jnp.where(x[name] > upper, upper, x[name]))
            for name, (lower, upper) in self.system.limits
        }

    def rate(self, rule: Rule, t: Array, x: State) -> tuple[Array, Array]:
        rates = self.derivative(t, x)
        moving = {name: x[name] for name in rates}
        return jax.jvp(
            lambda t, y: jnp.asarray(self.call(rule, t, x | y), float),
            (t, moving),
            (jnp.ones_like(t), rates),
        )

    def advance(self, t: Array, h: Array, x: State) -> tuple[State, Bool[Array, ""]]:
        system = self.system

        def field(t: Array, y: State, stage: Any) -> State:
            return self.derivative(t, x | y, stage)

        y = {name: x[name] for name in system.continuous}
        if system.controller is None:
            y, solved = fixed_step(system.solver, field, t, h, y)
        else:
            y, solved = adaptive_steps(
                system.solver, system.controller, system.max_substeps, field, t, h, y
            )
        return self.limited(x | y), solved


def integrate(
    system: "System", rows: Float[Array, "segments inputs"], x: State, parameters: dict[str, Any]
) -> Trace:
    """Simulate one input from the state `x`."""
    space = system.space
    steps = _plan(system)
    padded = bool((steps.length == 0).any())
    powers = coefficients(space.times, rows, space.interpolation)

    def bind(rule: Rule, segment: Int[Array, ""]) -> Bound:
        since, *local = (_row(table, segment) for table in (space.times, *powers))

        def bound(t: Array, x: State) -> Any:
            u = {
                name: polynomial([power[i] for power in local], t - since)
                for i, name in enumerate(space.names)
            }
            return rule(t, x, u, parameters)

        return bound

    def prepare(rule: Rule, planned: np.ndarray, segments: Array) -> Callable[[Array], Bound]:
        """Bind a rule for the `segments` of one interval, doing its input-only work just once."""
        planned, segments = planned.reshape(len(planned), -1), segments.ravel()
        in_first, in_last = planned == planned[:, :1], planned == planned[:, -1:]
        if not (in_first | in_last).all():
            return functools.partial(bind, rule)
        early, finish = hoist(bind(rule, segments[0]), time[0], x)
        if in_first.all():
            return lambda segment: functools.partial(finish, early)
        late, _ = hoist(bind(rule, segments[-1]), time[0], x)
        return lambda segment: functools.partial(
            finish, select(segment == segments[0], early, late)
        )

    def read_outputs(t: Array, segment: Array, x: State) -> list[Array]:
        return bind(functools.partial(_outputs, system), segment)(t, x)

    @jax.checkpoint  # reverse mode then keeps one state for each output sample
    def to_next_sample(carry: tuple[State, Array], scanned: Any) -> tuple[Any, list[Array]]:
        interval, t, segment = scanned
        field = prepare(system.vector_field, steps.segments, interval.segments)
        updates = [
            prepare(logic.update, steps.final_segment, interval.final_segment)
            for logic in system.sampled
        ]

        def take_step(carry: tuple[State, Array], step: _Step) -> tuple[Any, None]:
            def field_at(stage: Any) -> Bound:
                return field(_row(step.segments, stage if system.simulink_inputs else 0))

            flow = _Flow(system, functools.partial(bind, segment=step.segments[0]), field_at)
            after = _step(flow, step, [update(step.final_segment) for update in updates], *carry)
            return select(step.length > 0, after, carry) if padded else after, None

        carry, _ = jax.lax.scan(take_step, carry, interval)
        return carry, read_outputs(t, segment, carry[0])

    time, segments = jnp.asarray(system.time), jnp.asarray(segment_at(space.times, system.time))
    first = read_outputs(time[0], segments[0], x)
    scanned = (jax.tree.map(jnp.asarray, steps), time[1:], segments[1:])
    start = tied_to(rows.sum(), (x, jnp.int32(Status.OK)))
    (final, status), later = jax.lax.scan(to_next_sample, start, scanned)
    values = [jnp.concatenate([head[None], tail]) for head, tail in zip(first, later, strict=True)]
    # Zero times anything but a finite number is NaN, and a sum is far quicker than `all`.
    poison = sum((0 * value).sum() for value in [*values, *final.values()])
    status = _first_failure(status, jnp.isnan(poison), Status.DIVERGED)
    signals = dict(zip(system.outputs, values, strict=True))
    return Trace(system.stamps, signals, integer=system.integer_outputs, status=status)


def _step(
    flow: _Flow, step: _Step, updates: list[Bound], x: State, status: Array
) -> tuple[State, Array]:
    """Flow through one step, then run the sampled logic that is due at its end."""
    system, t, h = flow.system, step.start, step.length
    if system.guards:
        going = status == Status.OK
        unfinished, solved, _, x = step_through_guards(
            flow, system.guards, t, h, x, going, system.max_events, system.event_refinements
        )
        status = _first_failure(status, unfinished, Status.TOO_MANY_EVENTS)
    else:
        x, solved = flow.advance(t, h, x)
    if system.controller is not None or explicit_stages(system.solver) is None:
        status = _first_failure(status, ~solved, Status.SOLVER_FAILED)
    for update, due in zip(updates, step.ticks, strict=True):

        def tick(x: State, update: Bound = update) -> State:
            return flow.limited(assign(x, update(t + h, x)))

        x = jax.lax.cond(due, tick, lambda x: x, x)
    return x, status


def _row(table: Any, index: Int[Array, ""] | int) -> Array:
    return jax.lax.dynamic_index_in_dim(
        jnp.asarray(table), index, keepdims=False, allow_negative_indices=False
    )


def _plan(system: "System") -> _Step:
    """Every step of a simulation, as arrays of shape `(intervals, steps)`."""
    times, per_stage = system.space.times, system.simulink_inputs
    periods = [logic.period for logic in system.sampled]
    jumps = times[:0] if per_stage else times
    start, end, ticks = plan_steps(system.time, system.step or system.output_step, periods, jumps)
    nodes = [node for node, *_ in explicit_stages(system.solver) or ()] if per_stage else [0.0]
    instants = start[..., None] + (end - start)[..., None] * nodes
    segments, final = (segment_at(times, at).astype(np.int32) for at in (instants, end))
    return _Step(start, end - start, ticks, segments, final)


def _outputs(system: "System", t: Array, x: State, u: Any, parameters: Any) -> list[Array]:
    computed = {} if system.output is None else system.output(t, x, u, parameters)
    if not isinstance(computed, Mapping):
        raise InputError("output must return a dict of values, by output name.")
    known = {**u, **x, **computed}
    for name in system.outputs:
        if name not in known:
            raise unknown_name("output", name, known)
        if jnp.ndim(known[name]):
            raise InputError(
                f"output {name!r} has shape {jnp.shape(known[name])}. Outputs are scalars: "
                "give each entry a name in `output`."
            )
    return [jnp.asarray(known[name], float) for name in system.outputs]


def _first_failure(status: Array, failed: Bool[Array, ""], reason: Status) -> Array:
    return jnp.where((status == Status.OK) & failed, jnp.int32(reason), status)
