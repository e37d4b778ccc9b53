"""Take one step of the schedule through the guards that fire in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from osejax.signals.interpolation import SAME_INSTANT
from osejax.signals.trace import Status
from osejax.systems.ode.controllers import Pace
from osejax.systems.ode.crossings import (
    AT_ONCE,
    NEVER,
    PENDING,
    UNDEFINED,
    Crossing,
    Point,
    Trial,
    applies,
    find_crossing,
    next_level,
    reset,
    soonest_entry,
    value_and_rate,
)
from osejax.systems.ode.events import Guard
from osejax.systems.ode.flow import Flow
from osejax.systems.ode.hints import computed_once, tied_to
from osejax.systems.ode.jaxprs import depends_on_arguments
from osejax.systems.ode.loops import capped_while
from osejax.systems.ode.state import State, any_of
from osejax.trees import select

Levels = tuple[Float[Array, "*entries"], ...]  # for each guard: see `find_crossing`
_HALVINGS = 40  # more than bisection needs to narrow a step down to its slack in float64


class Bracket(NamedTuple):
    """The time ahead that holds something which the parabolas could not locate."""

    width: Float[Array, ""]  # infinite if there is none
    narrow: Bool[Array, ""]  # whether to cross it in one go
    misses: Int[Array, ""]  # the located events in a row whose reset changed nothing


class Landing(NamedTuple):
    """Where a turn ends, before any reset."""

    length: Float[Array, ""]
    state: State
    doubtful: Bool[Array, ""]
    correction: Float[Array, ""]  # Newton's last
    better: Float[Array, ""]  # the length after Newton's next


class Partway(NamedTuple):
    """How far a step has come."""

    going: Bool[Array, ""]
    status: Int[Array, ""]
    left: Float[Array, ""]
    state: State
    levels: Levels
    events: Int[Array, ""]
    blur: Float[Array, ""]
    pace: Pace | None
    bracket: Bracket | None


def step_through_guards(
    flow: Flow, step: float, x: State, levels: Levels, status: Int[Array, ""]
) -> tuple[State, Levels, Int[Array, ""]]:
    """Take the turns of a `Locator` until the step is over."""
    locator = Locator(flow, step, x, levels)
    start = locator.start(x, levels, status)
    end = capped_while(lambda progress: progress.going, locator.turn, start, locator.cap)
    return end.state, end.levels, locator.stopped(end).status


class Locator:
    """Takes a trial step, goes to the earliest event in it, resets, and repeats until the end.

    Args:
        flow: The motion during the step.
        step: The schedule's usual length, which sets the scale of the tolerances.
        x: A state, for its shapes.
        levels: The guards' levels, for theirs.

    Attributes:
        checks: Whether events get a second look. Quadratic conditions on modes need none.
        cap: The most turns in a step.
    """

    def __init__(self, flow: Flow, step: float, x: State, levels: Levels) -> None:
        self.flow, self.step, self.least_blur, system = flow, step, step / 256, flow.system
        self.drifts = [_drifts(flow, guard, x) for guard in system.guards]
        has_entries = any(level.ndim for level in levels)
        self.checks = bool(system.event_refinements) or any(self.drifts) or has_entries
        turns = 2 + (_HALVINGS if self.checks else 0) + (flow.control.cap if flow.control else 0)
        self.cap = (system.max_events + 1) * turns if turns > 2 else system.max_events + 3
        eps = float(jnp.finfo(flow.end.dtype).eps)
        self.slack = jnp.clip(max(2 * eps, SAME_INSTANT) * flow.end, step * eps**0.5 / 2, step / 16)

    def start(self, x: State, levels: Levels, status: Int[Array, ""]) -> Partway:
        """The start of the step."""
        bracket = _no_bracket(self.slack) if self.checks else None
        blur, pace = jnp.full_like(self.slack, self.least_blur), self.flow.first_pace(x)
        left, rest = tied_to(
            status, (self.flow.length, (levels, jnp.int32(0), blur, pace, bracket))
        )
        return Partway(status == Status.OK, status, left, x, *rest)

    def stopped(self, progress: Partway) -> Partway:
        """The end of the step, after `cap` turns."""
        status = jnp.where(progress.going, Status.TOO_MANY_EVENTS, progress.status)
        return progress._replace(going=jnp.zeros_like(progress.going), status=status)

    def turn(self, progress: Partway) -> Partway:
        """Fire one guard, or move on as far as none fires, or find that to be in doubt."""
        flow, system, bracket = self.flow, self.flow.system, progress.bracket
        x, left, now = progress.state, progress.left, flow.time(progress.left)
        reach = left
        if bracket is not None:
            wanted = jnp.where(bracket.narrow, bracket.width, bracket.width / 2)
            reach = jnp.where(wanted < left, wanted, left)
        ahead, reach, keep, failed, pace = flow.attempt(left, reach, x, progress.pace)
        start = Point(now, x, flow.derivative(now, x))
        tie = stop_gradient(self.slack / jnp.maximum(reach, 2 * self.slack))
        trial = Trial(start, reach, flow.time(left - reach), ahead, self.slack, tie, progress.blur)
        if system.event_refinements:  # then they alone carry the derivative of an event's time
            trial = stop_gradient(trial)
        crossings = [
            find_crossing(flow, guard, trial, None if bracket is None else level, drifts)
            for guard, level, drifts in zip(
                system.guards, progress.levels, self.drifts, strict=True
            )
        ]
        share, first = _earliest(crossings, tie)
        at_once = share == AT_ONCE
        located = (share >= 0) & (share < PENDING) & keep
        if bracket is not None:
            located &= ~bracket.narrow
        first = computed_once(jnp.where(at_once | located, first, -1))

        guess = _at_most(share * trial.length, reach)
        length = computed_once(jnp.where(located, guess, jnp.where(keep & ~at_once, reach, 0)))
        if bracket is None:
            reached, blur = self._advance(now, length, x), jnp.full_like(left, self.step / 8)
        else:
            landing = self._land(crossings, jnp.where(located, first, -1), left, reach, length, x)
            doubtful = landing.doubtful & (landing.length > 0) & ~bracket.narrow
            length, reached = (
                jnp.where(doubtful, 0, landing.length),
                select(doubtful, x, landing.state),
            )
            first, located = jnp.where(doubtful, -1, first), located & ~doubtful
            blur = self.least_blur + 2 * abs(landing.correction)
        left = left - length
        after, changed = self._fire(first, flow.time(left), reached)

        fired = first >= 0
        counted = fired if bracket is None else changed
        if bracket is not None:
            bracket = self._narrowed(bracket, reach, length, doubtful, fired, changed)
        if pace is not None:
            pace = pace._replace(attempts=jnp.where(changed, 0, pace.attempts))
        levels = progress.levels
        if bracket is not None:
            covered = stop_gradient(length / jnp.where(reach > 0, reach, 1))
            levels = tuple(
                next_level(c, covered, at_once & (first == i)) for i, c in enumerate(crossings)
            )
        events = progress.events + counted
        status = jnp.where(events > system.max_events, Status.TOO_MANY_EVENTS, progress.status)
        status = jnp.where(~at_once & failed, Status.SOLVER_FAILED, status)
        status = jnp.where(share == UNDEFINED, Status.DIVERGED, status)
        pending = (length > 0) & (share < NEVER)
        going = (status == Status.OK) & (fired | pending | (left > 0))
        blur = jnp.where(located, blur, jnp.where(length > 0, self.least_blur, progress.blur))
        return Partway(going, status, left, after, levels, events, blur, pace, bracket)

    def _advance(self, t: Array, h: Array, x: State) -> State:
        """The state `h` seconds later. Even where the rates are NaN, no time makes no change."""
        after, _, _ = self.flow.advance(t, h, x)
        moved = self.flow.moving(after).items()
        return x | {n: jnp.where((h == 0) & (y != x[n]), x[n], y) for n, y in moved}

    def _land(
        self,
        crossings: list[Crossing],
        first: Array,
        left: Array,
        reach: Array,
        length: Array,
        x: State,
    ) -> Landing:
        """Go `length` ahead, or by Newton's method to where guard `first` is zero."""
        flow, now = self.flow, self.flow.time(left)

        def try_next(landing: Landing, _: None) -> tuple[Landing, None]:
            length = landing.better
            reached = self._advance(now, length, x)
            error, doubtful = self._look(crossings, first, flow.time(left - length), reached)
            better = length - error
            usable = (better > 0) & (better <= reach + self.slack)
            better = jnp.where(usable & (first >= 0), _at_most(better, reach), length)
            correction = stop_gradient(length - landing.length)
            return Landing(length, flow.moving(reached), doubtful, correction, better), None

        zero = jnp.zeros_like(length)
        start = tied_to(length, Landing(length, flow.moving(x), jnp.array(False), zero, length))
        landing, _ = jax.lax.scan(try_next, start, length=flow.system.event_refinements + 1)
        return landing._replace(state=x | landing.state)

    def _look(
        self, crossings: list[Crossing], first: Array, t: Array, x: State
    ) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The time since guard `first` was zero, and whether it is off or any has been passed."""
        flow, doubts, miss = self.flow, [], [jnp.zeros_like(t)] * 2
        rates, moving = stop_gradient(flow.derivative(t, x)), flow.moving(x)
        for index, (guard, crossing) in enumerate(zip(flow.system.guards, crossings, strict=True)):
            # The other guards may have no derivative here, and zero times NaN is NaN.
            y = select(first == index, moving, stop_gradient(moving))
            value, rate = value_and_rate(flow, guard, Point(t, x | y, rates))
            rate = stop_gradient(jnp.where((rate > 0) & (rate < jnp.inf), rate, 0))
            miss = select(first == index, [soonest_entry(crossing, v) for v in (value, rate)], miss)
            applied, margin = applies(flow, guard, t, x), 2 * self.slack * rate
            hit = soonest_entry(crossing, applied & (abs(value) < margin))
            armed = ~crossing.awake | (crossing.spent & (rate > 0))
            passed = applied & (jnp.isnan(value) | (armed & (value >= margin)))
            doubts += [(first == index) & ~hit, passed]
        value, rate = miss
        return jnp.where(rate > 0, value, 0) / jnp.where(rate > 0, rate, 1), any_of(doubts)

    def _fire(self, first: Array, t: Array, x: State) -> tuple[State, Bool[Array, ""]]:
        """The state after the reset of guard `first`, and whether that changed it."""
        after, changed = x, []
        for index, guard in enumerate(self.flow.system.guards):
            entries, changes = reset(self.flow, guard, t, x)
            after = after | select(first == index, entries, {n: after[n] for n in entries})
            changed.append((first == index) & changes)
        return after, any_of(changed)

    def _narrowed(
        self,
        old: Bracket,
        reach: Array,
        length: Array,
        doubtful: Array,
        fired: Array,
        changed: Array,
    ) -> Bracket:
        """Bisect: a doubt lies within the trial, or else in what is left of the bracket."""
        width = stop_gradient(jnp.where(doubtful, reach, old.width - length))
        width = jnp.where(width > 0, width, jnp.inf)
        narrow = (width <= self.slack) | (old.narrow & (width < jnp.inf))
        bracket = select(fired, _no_bracket(width), Bracket(width, narrow, old.misses))
        # A reset such as `where(v >= 1, 0, v)` does nothing a rounding error short of its guard.
        nudge = Bracket(self.slack * 4.0**old.misses, jnp.array(True), old.misses + 1)
        return select(fired & ~changed, nudge, bracket)


def _earliest(crossings: list[Crossing], tie: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least share and its guard. Of those within `tie` of each other, the first is taken."""
    share, *others = [soonest_entry(c, c.share) for c in crossings]
    first = jnp.zeros((), float)  # a real number, for `computed_once`
    for index, own in enumerate(others, 1):
        sooner = own + tie < share
        share, first = jnp.where(sooner, own, share), jnp.where(sooner, index, first)
    return computed_once(share), first


def _no_bracket(like: Array) -> Bracket:
    return Bracket(jnp.full_like(like, jnp.inf), jnp.array(False), jnp.int32(0))


def _at_most(length: Array, most: Array) -> Array:
    """The smaller of the two, with the derivative of `length`: an event at the end still moves."""
    return stop_gradient(jnp.minimum(length, most)) + (length - stop_gradient(length))


def _drifts(flow: Flow, guard: Guard, x: State) -> bool:
    """Whether a guard's `when` can change along the flow."""
    return guard.when is not None and depends_on_arguments(
        lambda t, y: applies(flow, guard, t, x | y), flow.start, flow.moving(x)
    )
