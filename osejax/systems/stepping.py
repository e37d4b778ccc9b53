"""The time loop that every `System` shares."""

import dataclasses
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
from osejax.systems.loops import select
from osejax.systems.schedule import plan_steps
from osejax.systems.solvers import State, adaptive_steps, explicit_stages, fixed_step

if TYPE_CHECKING:
    from osejax.systems.system import System

Inputs = Callable[[Array], dict[str, Array]]


class _Step(NamedTuple):
    """One step of the schedule, with the input segments that it reads."""

    start: Any
    length: Any
    ticks: tuple[Any, ...]
    segments: tuple[Any, ...]


@dataclasses.dataclass
class _Flow:
    """A system's continuous motion during one step."""

    system: "System"
    parameters: dict[str, Any]
    inputs: dict[float | None, Inputs]  # by the stage's node; `None` is the step's own segment

    def call(self, rule: Rule, t: Array, x: State, node: float | None = None) -> Any:
        return rule(t, x, self.inputs.get(node, self.inputs[None])(t), self.parameters)

    def derivative(self, t: Array, x: State, node: float | None = None) -> State:
        x = self.limited(x)
        rates = self.call(self.system.vector_field, t, x, node)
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

        def field(t: Array, y: State, node: float | None) -> State:
            return self.derivative(t, x | y, node)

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
    steps, column_of, padded = _plan(system)
    powers = [
        [power[:, i] for power in coefficients(space.times, rows, space.interpolation)]
        for i in range(len(space.names))
    ]

    def inputs_in(segment: Int[Array, ""]) -> Inputs:
        def pick(values: Any) -> Array:
            return jax.lax.dynamic_index_in_dim(
                jnp.asarray(values), segment, keepdims=False, allow_negative_indices=False
            )

        since, local = pick(space.times), jax.tree.map(pick, powers)
        return lambda t: {
            name: polynomial(power, t - since)
            for name, power in zip(space.names, local, strict=True)
        }

    def take_step(carry: tuple[State, Array], step: _Step) -> tuple[tuple[State, Array], None]:
        x, status = carry
        t, h = step.start, step.length
        by_column = [inputs_in(segment) for segment in step.segments]
        flow = _Flow(system, parameters, {node: by_column[i] for node, i in column_of.items()})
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
        for logic, due in zip(system.sampled, step.ticks, strict=True):
            u = by_column[-1](t + h)

            def tick(x: State, update: Rule = logic.update, u: Any = u) -> State:
                return flow.limited(assign(x, update(t + h, x, u, parameters)))

            x = jax.lax.cond(due, tick, lambda x: x, x)
        return select(h > 0, (x, status), carry) if padded else (x, status), None

    def read_outputs(t: Array, segment: Array, x: State) -> list[Array]:
        return _outputs(system, t, x, inputs_in(segment)(t), parameters)

    @jax.checkpoint  # reverse mode then keeps one state for each output sample
    def to_next_sample(carry: tuple[State, Array], interval: Any) -> tuple[Any, list[Array]]:
        steps, t, segment = interval
        carry, _ = jax.lax.scan(take_step, carry, steps)
        return carry, read_outputs(t, segment, carry[0])

    time, segments = jnp.asarray(system.time), segment_at(space.times, system.time)
    first = read_outputs(time[0], jnp.asarray(segments[0]), x)
    (x, status), later = jax.lax.scan(
        to_next_sample, (x, jnp.int32(Status.OK)), (steps, time[1:], segments[1:])
    )
    values = [jnp.concatenate([head[None], tail]) for head, tail in zip(first, later, strict=True)]
    finite = jnp.array([jnp.isfinite(value).all() for value in [*values, *x.values()]]).all()
    status = _first_failure(status, ~finite, Status.DIVERGED)
    signals = dict(zip(system.outputs, values, strict=True))
    return Trace(system.stamps, signals, integer=system.integer_outputs, status=status)


def _plan(system: "System") -> tuple[_Step, dict[float | None, int], bool]:
    """The steps, which of their segment columns each stage reads, and whether any is padding.

    The first column is the step's own segment, and the last is the one in force at its end.
    """
    times, per_stage = system.space.times, system.simulink_inputs
    periods = [logic.period for logic in system.sampled]
    jumps = times[:0] if per_stage else times
    start, end, ticks = plan_steps(system.time, system.step or system.output_step, periods, jumps)
    nodes = {node for node, *_ in explicit_stages(system.solver) or ()} if per_stage else set()
    columns: list[np.ndarray] = [segment_at(times, start)]
    column_of: dict[float | None, int] = {None: 0}
    for node in sorted(nodes | {1.0}):
        column = segment_at(times, start + node * (end - start))
        # Stages that always agree share a column, so that their input is looked up once.
        if not np.array_equal(column, columns[-1]):
            columns.append(column)
        if node in nodes:
            column_of[node] = len(columns) - 1
    steps = _Step(start, end - start, ticks, tuple(c.astype(np.int32) for c in columns))
    return jax.tree.map(jnp.asarray, steps), column_of, bool((end == start).any())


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
