"""What happens in one step of a `System` and at one sample, whichever loop drives them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from osejax.signals.interpolation import polynomial, segment_at
from osejax.signals.rows import POWERS
from osejax.signals.trace import Status
from osejax.signals.vectors import picked
from osejax.systems.ode.branches import When
from osejax.systems.ode.controllers import control_for
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.events import Rule
from osejax.systems.ode.flow import Bound, Flow, limited
from osejax.systems.ode.guards import Levels, step_through_guards
from osejax.systems.ode.hints import tied_to
from osejax.systems.ode.jaxprs import depends_on_arguments, row_at, tabulate
from osejax.systems.ode.schedule import as_written, plan_steps
from osejax.systems.ode.solvers import explicit_stages
from osejax.systems.ode.state import State, any_of, assign, elements, inputs_by_name
from osejax.trees import row_of, select

BySegment = Callable[[Int[Array, ""]], Bound]  # a rule, with the inputs of a segment filled in
_TABULATED_TRACES = 4  # the memory that a rule's tabulated work may take, in traces


class SolverStep(NamedTuple):
    """Steps of the schedule, with the input segments that they read."""

    start: Any
    end: Any
    length: Any
    taken: Any  # false for padding
    ticks: tuple[Any, ...]
    segments: Any  # the one in force at the step's start, or with Simulink's inputs at each stage
    final_segment: Any  # the one in force at its end


class Instant(NamedTuple):
    """Output samples: their times, and the input segments in force at them."""

    time: Any
    segment: Any


class Carry(NamedTuple):
    """What one step hands to the next."""

    state: State
    levels: Levels
    status: Int[Array, ""]


class Sample(NamedTuple):
    """What is recorded at output samples."""

    outputs: list[Float[Array, "*samples"]]
    undefined: Bool[Array, "*samples"] | None  # whether a discrete entry has turned NaN

    def packed(self) -> Float[Array, " columns"]:
        """One sample as one array, which a GPU stores with one launch."""
        return jnp.stack(self.outputs + ([] if self.undefined is None else [self.undefined]))

    @classmethod
    def unpacked(cls, columns: Float[Array, "samples columns"], system: Equations) -> "Sample":
        """Undo `packed`, for all samples."""
        outputs, count = list(columns.T), len(system.outputs)
        return cls(outputs[:count], outputs[count] > 0 if outputs[count:] else None)


class Rules(NamedTuple):
    """The rules that run in every step or at every tick."""

    field: BySegment
    updates: list[BySegment]


class Stepper:
    """One simulation's steps and samples.

    Attributes:
        steps: Every step, as arrays of shape `(intervals, steps)`.
        instants: The sample that ends each interval.
        start: The carry at time zero.
        first: The outputs at time zero, unless guards may change them and an interval ends there.
        usual: The usual length of a step, which sets the scale of the guards' tolerances.
    """

    def __init__(
        self,
        system: Equations,
        rows: Float[Array, "segments inputs"],
        x: State,
        parameters: dict[str, PyTree],
        invalid: Any,
    ) -> None:
        self.system, self._parameters = system, parameters
        space, initial = system.space, limited(system, x)
        self.steps = steps = _plan(system, _guards_read_inputs(system, initial, parameters))
        self.usual = float(steps.length.max()) / system.refinement
        self._initial, self._control = initial, _control(system)
        self._segments: tuple[Any, ...] = (space.times, *space._rows.powers(rows))

        time, segments = as_written(system.time), segment_at(space.times, system.time)
        known = time.size - len(steps.start)
        self.instants = Instant(time[known:], segments[known:].astype(np.int32))
        zero = Instant(jnp.zeros((), float), int(segments[0]))
        conditions = (self._bind(g.condition, zero.segment)(zero.time, x) for g in system.guards)
        levels = tuple(jnp.full(jnp.shape(jnp.asarray(c)), jnp.inf, float) for c in conditions)
        for logic in (logic for logic in system.sampled if logic.first == 0):
            changes = self._bind(logic.update, zero.segment)(zero.time, initial)
            initial = limited(system, assign(initial, changes))
        start = Carry(initial, levels, _first_failure(jnp.int32(Status.OK), invalid))
        self.first = self._outputs(zero, start) if known else None
        self.start = tied_to(rows.sum(), start)

        self._field = self._tabulated(system.vector_field, steps.segments[steps.taken])
        self._updates = [
            self._tabulated(logic.update, steps.final_segment[due])
            for logic, due in zip(system.sampled, steps.ticks, strict=True)
        ]

    def rules(self, interval: Int[Array, ""] | None = None) -> Rules:
        """The rules for any step or, with their inputs at hand, for the steps of one interval."""

        def by_segment(tabulated: Any, planned: np.ndarray) -> BySegment:
            look_up, finish = tabulated
            planned = planned.reshape(len(planned), -1)
            in_first, in_last = planned == planned[:, :1], planned == planned[:, -1:]
            if interval is None or not (in_first | in_last).all():
                return lambda segment: functools.partial(finish, look_up(segment))
            early = look_up(first := row_at(planned[:, 0], interval))
            if in_first.all():
                return lambda segment: functools.partial(finish, early)
            late = look_up(row_at(planned[:, -1], interval))
            return lambda segment: functools.partial(finish, select(segment == first, early, late))

        updates = [by_segment(update, self.steps.final_segment) for update in self._updates]
        return Rules(by_segment(self._field, self.steps.segments), updates)

    def flow(self, rules: Rules, step: SolverStep) -> Flow:
        """The continuous motion during a step."""

        def field_at(stage: Any) -> Bound:
            column = stage if self.system.simulink_inputs else 0
            if isinstance(column, int):  # stages that always read one segment share its look-up
                planned = self.steps.segments
                column = int((planned == planned[..., column, None]).all((0, 1)).argmax())
            return rules.field(row_at(step.segments, column))

        bind = functools.partial(self._bind, segment=step.segments[0])
        return Flow(self.system, self._control, bind, field_at, step.start, step.end, step.length)

    def move(self, whole: Flow, carry: Carry) -> Carry:
        """Flow through one step, in as many equal parts as the system is refined."""
        parts = self.system.refinement

        def through(flow: Flow, carry: Carry) -> Carry:
            if self.system.guards:
                return Carry(*step_through_guards(flow, self.usual, *carry))
            x, failed = flow.to_end(carry.state, carry.status == Status.OK)
            return Carry(x, (), _first_failure(carry.status, failed, Status.SOLVER_FAILED))

        def take_part(index: Array, carry: Carry) -> Carry:
            length = whole.length / parts
            start = whole.start + index * length
            end = jnp.where(index + 1 < parts, whole.start + (index + 1) * length, whole.end)
            return through(dataclasses.replace(whole, start=start, end=end, length=length), carry)

        if parts == 1:
            return through(whole, carry)
        return jax.lax.fori_loop(0, parts, take_part, carry)

    def tick(self, rules: Rules, step: SolverStep, carry: Carry, whens: Sequence[When]) -> Carry:
        """Run the sampled logic that is due at the end of a step, each by its own `when`."""
        x = carry.state
        for update, due, when in zip(rules.updates, step.ticks, whens, strict=True):

            def run(x: State, update: BySegment = update) -> State:
                return limited(self.system, assign(x, update(step.final_segment)(step.end, x)))

            x = when(due, run, x)
        return carry._replace(state=x)

    def sample(self, instant: Instant, carry: Carry) -> tuple[Carry, Sample]:
        """Fail the simulation if it has overflowed, and read the outputs.

        An entry that starts as infinity, or a discrete one that starts as NaN, means "not set".
        """
        x, initial, continuous = carry.state, self._initial, self.system.continuous
        overflowed = [~jnp.isfinite(x[name]) & (x[name] != initial[name]) for name in continuous]
        undefined = [
            jnp.isnan(value) & ~jnp.isnan(initial[name])
            for name, value in x.items()
            if name not in (*continuous, *self.system._rings)
            and jax.dtypes.issubdtype(value.dtype, jnp.inexact)
        ]
        carry = carry._replace(status=_first_failure(carry.status, any_of(overflowed)))
        return carry, Sample(
            self._outputs(instant, carry), any_of(undefined) if undefined else None
        )

    def _outputs(self, instant: Instant, carry: Carry) -> list[Float[Array, ""]]:
        read = self._bind(functools.partial(_outputs, self.system), instant.segment)
        is_ok = carry.status == Status.OK
        return [jnp.where(is_ok, value, jnp.nan) for value in read(instant.time, carry.state)]

    def _bind(self, rule: Rule, segment: Int[Array, ""] | int) -> Bound:
        return functools.partial(self._call, rule, row_at(self._segments, segment))

    def _call(self, rule: Rule, segment: tuple[Array, ...], t: Array, x: State) -> PyTree:
        (since, *powers), space = segment, self.system.space
        columns = [
            polynomial([power[i] for power in powers[: POWERS[form.interpolation]]], t - since)
            for i, form in enumerate(space._rows.forms)
        ]
        return rule(t, dict(x), inputs_by_name(space, columns), dict(self._parameters))

    def _tabulated(self, rule: Rule, read: Int[np.ndarray, "*steps"]) -> Any:
        table, rows = self._segments, np.arange(len(self._segments[0]))
        if read.size and not (is_read := np.isin(rows, read)).all():
            # On a segment that it never reads, the rule's derivative may be NaN.
            table = row_of(table, np.where(is_read, rows, read.min()))
        room = _TABULATED_TRACES * self.system.time.size * len(self.system.outputs)
        call = functools.partial(self._call, rule)
        return tabulate(call, table, room, jnp.zeros((), float), self._initial)


def _first_failure(status: Array, failed: Any, reason: Status = Status.DIVERGED) -> Int[Array, ""]:
    if failed is False:
        return status
    return jnp.where((status == Status.OK) & failed, jnp.int32(reason), status)


def _control(system: Equations) -> Any:
    longest = min(system.step or system.output_step, system.output_step)
    return control_for(
        system.controller, system.solver, system.max_substeps, longest, system.refinement
    )


def _guards_read_inputs(system: Equations, x: State, parameters: dict[str, PyTree]) -> bool:
    """Whether a jump of the inputs can make a guard fire."""
    zero = jnp.zeros(())
    rules = [rule for g in system.guards for rule in (g.condition, g.reset, g.when) if rule]
    return bool(rules) and depends_on_arguments(
        lambda u: [rule(zero, dict(x), dict(u), dict(parameters)) for rule in rules],
        inputs_by_name(system.space, [zero] * len(system.space.names)),
    )


def _plan(system: Equations, reads_inputs: bool) -> SolverStep:
    times, per_stage = system.space.times, system.simulink_inputs
    jumps = times[:0] if per_stage else np.union1d(times, system.step_ts)
    settle = np.union1d(system.step_ts, times if reads_inputs else ()) if system.guards else None
    start, end, ticks, taken = plan_steps(
        system.time, system.step or system.output_step, system.sampled, jumps, settle
    )
    nodes = [node for node, *_ in explicit_stages(system.solver) or ()] if per_stage else [0.0]
    instants = start[..., None] + (end - start)[..., None] * nodes
    segments, final = (segment_at(times, at).astype(np.int32) for at in (instants, end))
    return SolverStep(start, end, end - start, taken, ticks, segments, final)


def _outputs(system: Equations, t: Array, x: State, u: Any, parameters: PyTree) -> list[Array]:
    known = {
        **u,
        **elements(x, system.outputs),
        **x,
        **(system.output(t, dict(x), dict(u), parameters) if system.output is not None else {}),
    }
    values = (picked(x if name in system._recorded else known, name) for name in system.outputs)
    return [jnp.asarray(value, float) for value in values]
