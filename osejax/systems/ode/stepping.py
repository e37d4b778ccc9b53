"""The time loop that every `System` shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from osejax.signals.interpolation import coefficients, polynomial, segment_at
from osejax.signals.trace import Status, Trace
from osejax.systems.ode.controllers import control_for
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.events import Rule
from osejax.systems.ode.flow import Bound, Flow, limited
from osejax.systems.ode.guards import Levels, step_through_guards
from osejax.systems.ode.jaxprs import depends_on_arguments, hoist
from osejax.systems.ode.loops import tied_to
from osejax.systems.ode.schedule import as_written, plan_steps
from osejax.systems.ode.solvers import explicit_stages
from osejax.systems.ode.state import State, any_of, assign, elements
from osejax.trees import select


class _Step(NamedTuple):
    """One step of the schedule, with the input segments that it reads."""

    start: Any
    end: Any
    length: Any
    taken: Any  # None if all are
    ticks: tuple[Any, ...]
    segments: Any  # the one in force at the step's start, or with Simulink's inputs at each stage
    final_segment: Any  # the one in force at its end


class _Carry(NamedTuple):
    state: State
    levels: Levels
    status: Int[Array, ""]


def integrate(
    system: Equations,
    rows: Float[Array, "segments inputs"],
    x: State,
    parameters: dict[str, PyTree],
    invalid: Any,
) -> Trace:
    """Simulate one input from the state `x`, or fail at once if that is `invalid`.

    The outputs are NaN from the first sample that follows a failure.
    """
    space, initial = system.space, limited(system, x)
    steps = _plan(system, _guards_read_inputs(system, initial, parameters))
    control = control_for(
        system.controller, system.solver, system.max_substeps, _longest(system), system.refinement
    )
    usual = float(steps.length.max()) / system.refinement
    powers = coefficients(space.times, rows, space.interpolation)

    def bind(rule: Rule, segment: Int[Array, ""]) -> Bound:
        since, *local = (_row(table, segment) for table in (space.times, *powers))

        def bound(t: Array, x: State) -> PyTree:
            u = {
                name: polynomial([power[i] for power in local], t - since)
                for i, name in enumerate(space.names)
            }
            return rule(t, dict(x), u, dict(parameters))

        return bound

    def prepare(rule: Rule, planned: np.ndarray, segments: Array) -> Callable[[Array], Bound]:
        """Bind a rule for the `segments` of one interval, doing its input-only work just once."""
        planned, segments = planned.reshape(len(planned), -1), segments.ravel()
        in_first, in_last = planned == planned[:, :1], planned == planned[:, -1:]
        if not (in_first | in_last).all():
            return functools.partial(bind, rule)
        early, finish = hoist(bind(rule, segments[0]), time[0], initial)
        if in_first.all():
            return lambda segment: functools.partial(finish, early)
        late, _ = hoist(bind(rule, segments[-1]), time[0], initial)
        return lambda segment: functools.partial(
            finish, select(segment == segments[0], early, late)
        )

    def read_outputs(t: Array, segment: Array, carry: _Carry) -> list[Array]:
        values = bind(functools.partial(_outputs, system), segment)(t, carry.state)
        return [jnp.where(carry.status == Status.OK, value, jnp.nan) for value in values]

    @jax.checkpoint  # reverse mode then keeps one state for each output sample
    def to_next_sample(carry: _Carry, scanned: PyTree) -> tuple[_Carry, Any]:
        interval, t, segment = scanned
        field = prepare(system.vector_field, steps.segments, interval.segments)
        updates = [
            prepare(logic.update, steps.final_segment, interval.final_segment)
            for logic in system.sampled
        ]

        def take_step(carry: _Carry, step: _Step) -> _Carry:
            def field_at(stage: Any) -> Bound:
                return field(_row(step.segments, stage if system.simulink_inputs else 0))

            rules = functools.partial(bind, segment=step.segments[0])
            flow = Flow(system, control, rules, field_at, step.start, step.end, step.length)
            carry = _flow_in_parts(flow, usual, carry)
            due = [update(step.final_segment) for update in updates]
            return carry._replace(state=_tick(system, step, due, carry.state))

        def unless_padding(carry: _Carry, step: _Step) -> tuple[_Carry, None]:
            if step.taken is None:
                return take_step(carry, step), None
            return jax.lax.cond(step.taken, take_step, lambda carry, _: carry, carry, step), None

        carry, _ = jax.lax.scan(unless_padding, carry, interval)
        overflowed, undefined = _faults(system, initial, carry.state)
        carry = carry._replace(status=_first_failure(carry.status, overflowed, Status.DIVERGED))
        return carry, (read_outputs(t, segment, carry), undefined)

    time = jnp.asarray(as_written(system.time))
    segments = jnp.asarray(segment_at(space.times, system.time))
    levels = tuple(
        jnp.full(jnp.shape(jnp.asarray(bind(g.condition, segments[0])(time[0], x))), jnp.inf, float)
        for g in system.guards
    )
    status = _first_failure(jnp.int32(Status.OK), invalid, Status.DIVERGED)
    start = _Carry(initial, levels, status)
    known = system.time.size - len(steps.start)  # the first sample, unless guards may change it
    scanned = (jax.tree.map(jnp.asarray, steps), time[known:], segments[known:])
    end, (values, undefined) = jax.lax.scan(to_next_sample, tied_to(rows.sum(), start), scanned)
    if undefined is not None:  # a discrete entry may pass through NaN, but not end there
        untrusted = undefined[-1] & (jnp.cumsum(undefined) > 0)
        values = [jnp.where(untrusted, jnp.nan, value) for value in values]
    if known:
        first = read_outputs(time[0], segments[0], start)
        values = [jnp.concatenate([a[None], b]) for a, b in zip(first, values, strict=True)]
    # Zero times anything but a finite number is NaN, and a sum is far quicker than `all`.
    poison = sum((0 * value).sum() for value in values)
    status = _first_failure(end.status, jnp.isnan(poison), Status.DIVERGED)
    signals = dict(zip(system.outputs, values, strict=True))
    return Trace(system.stamps, signals, integer=system.integer_outputs, status=status)


def _flow_in_parts(whole: Flow, usual: float, carry: _Carry) -> _Carry:
    """Flow through one step, in as many equal parts as the system is refined."""
    system, parts = whole.system, whole.system.refinement

    def flow_through(flow: Flow, carry: _Carry) -> _Carry:
        if system.guards:
            return _Carry(*step_through_guards(flow, usual, *carry))
        x, failed = flow.to_end(carry.state, carry.status == Status.OK)
        return _Carry(x, (), _first_failure(carry.status, failed, Status.SOLVER_FAILED))

    def take_part(index: Array, carry: _Carry) -> _Carry:
        length = whole.length / parts
        start = whole.start + index * length
        end = jnp.where(index + 1 < parts, whole.start + (index + 1) * length, whole.end)
        return flow_through(dataclasses.replace(whole, start=start, end=end, length=length), carry)

    return (
        flow_through(whole, carry) if parts == 1 else jax.lax.fori_loop(0, parts, take_part, carry)
    )


def _tick(system: Equations, step: _Step, updates: list[Bound], x: State) -> State:
    """Run the sampled logic that is due at the end of a step."""
    for update, due in zip(updates, step.ticks, strict=True):

        def tick(x: State, update: Bound = update) -> State:
            return limited(system, assign(x, update(step.end, x)))

        x = jax.lax.cond(due, tick, lambda x: x, x)
    return x


def _faults(system: Equations, initial: State, x: State) -> tuple[Any, Bool[Array, ""] | None]:
    """Whether a continuous entry has overflowed, and whether a discrete one has turned NaN.

    An entry that starts as infinity, or a discrete one that starts as NaN, stands for "not set".
    """
    overflowed = [~jnp.isfinite(x[name]) & (x[name] != initial[name]) for name in system.continuous]
    undefined = [
        jnp.isnan(value) & ~jnp.isnan(initial[name])
        for name, value in x.items()
        if name not in system.continuous and jax.dtypes.issubdtype(value.dtype, jnp.inexact)
    ]
    return any_of(overflowed), any_of(undefined) if undefined else None


def _row(table: Any, index: Int[Array, ""] | int) -> Array:
    return jax.lax.dynamic_index_in_dim(
        jnp.asarray(table), index, keepdims=False, allow_negative_indices=False
    )


def _longest(system: Equations) -> float:
    return min(system.step or system.output_step, system.output_step)


def _guards_read_inputs(system: Equations, x: State, parameters: dict[str, PyTree]) -> bool:
    """Whether a jump of the inputs can make a guard fire."""
    zero = jnp.zeros(())
    rules = [rule for g in system.guards for rule in (g.condition, g.reset, g.when) if rule]
    return bool(rules) and depends_on_arguments(
        lambda u: [rule(zero, dict(x), dict(u), dict(parameters)) for rule in rules],
        dict.fromkeys(system.space.names, zero),
    )


def _plan(system: Equations, reads_inputs: bool) -> _Step:
    """Every step of a simulation, as arrays of shape `(intervals, steps)`."""
    times, per_stage = system.space.times, system.simulink_inputs
    periods = [logic.period for logic in system.sampled]
    jumps = times[:0] if per_stage else np.union1d(times, system.step_ts)
    settle = np.union1d(system.step_ts, times if reads_inputs else ()) if system.guards else None
    start, end, ticks, taken = plan_steps(
        system.time, system.step or system.output_step, periods, jumps, settle
    )
    nodes = [node for node, *_ in explicit_stages(system.solver) or ()] if per_stage else [0.0]
    instants = start[..., None] + (end - start)[..., None] * nodes
    segments, final = (segment_at(times, at).astype(np.int32) for at in (instants, end))
    return _Step(start, end, end - start, None if taken.all() else taken, ticks, segments, final)


def _outputs(system: Equations, t: Array, x: State, u: Any, parameters: PyTree) -> list[Array]:
    known = {
        **u,
        **elements(x, system.outputs),
        **x,
        **(system.output(t, dict(x), dict(u), parameters) if system.output is not None else {}),
    }
    return [jnp.asarray(known[name], float) for name in system.outputs]


def _first_failure(status: Array, failed: Any, reason: Status) -> Array:
    if failed is False:
        return status
    return jnp.where((status == Status.OK) & failed, jnp.int32(reason), status)
