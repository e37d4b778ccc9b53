"""The discrete side of a hybrid system: sampled logic, and guards located within a step."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osejax.errors import InputError, check_positive, unknown_name
from osejax.systems.loops import capped_while, select, tied_to
from osejax.systems.solvers import State

# Every function that defines a system takes the time, the state, the inputs and the parameters.
Rule = Callable[[Any, State, dict[str, Any], dict[str, Any]], Any]
_NEVER = 2.0  # a share of the step that lies beyond its end


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Logic that runs at each positive multiple of `period`, before the outputs are read.

    Args:
        period: Seconds between ticks.
        update: `(t, x, u, p) -> {state name: new value}`.
    """

    period: float
    update: Rule

    def __post_init__(self) -> None:
        check_positive("period", self.period)


@dataclasses.dataclass(frozen=True)
class Guard:
    """A transition that is taken at the instant when `condition` reaches zero from below.

    It is also taken at once if the condition is at or above zero already and is not on its way
    back down. So a reset must leave the condition, or make `when` false, or change nothing when
    it is repeated. Of two guards at one instant, the one listed first fires first.

    Args:
        condition: `(t, x, u, p) -> scalar`, smooth along the flow.
        reset: `(t, x, u, p) -> {state name: new value}`.
        when: `(t, x, u, p) -> bool`: the modes in which the guard applies. Default: all.
    """

    condition: Rule
    reset: Rule
    when: Rule | None = None


class Flow(Protocol):
    """The continuous motion within one step, as the guards need it."""

    def call(self, rule: Rule, t: Array, x: State) -> Any:
        """Apply a rule, with the inputs and parameters of that instant."""

    def rate(self, rule: Rule, t: Array, x: State) -> tuple[Array, Array]:
        """A rule's value and its derivative along the flow."""

    def advance(self, t: Array, h: Array, x: State) -> tuple[State, Bool[Array, ""]]:
        """The state `h` seconds later, and whether the solver succeeded."""


class Progress(NamedTuple):
    """How far a step with guards has come."""

    unfinished: Bool[Array, ""]
    solved: Bool[Array, ""]
    elapsed: Float[Array, ""]
    state: State


def assign(x: State, changes: Mapping[str, Any]) -> State:
    """The state with some entries replaced, each keeping its type and shape."""
    if not isinstance(changes, Mapping):
        raise InputError("a reset or update must return a dict of new values, by state name.")
    for name, value in changes.items():
        if name not in x:
            raise unknown_name("state", name, x)
        if jnp.issubdtype(x[name].dtype, jnp.integer) and jnp.result_type(value, int).kind == "f":
            raise InputError(
                f"state {name!r} starts as an integer but is set to a real number. "
                "Write its initial value with a decimal point."
            )
    return {
        name: jnp.broadcast_to(changes.get(name, old), old.shape).astype(old.dtype)
        for name, old in x.items()
    }


def step_through_guards(
    flow: Flow,
    guards: Sequence[Guard],
    t: Array,
    h: Array,
    x: State,
    going: Bool[Array, ""],
    max_events: int,
    refinements: int,
) -> Progress:
    """Take a trial step, go to the earliest crossing in it, reset, and repeat until `t + h`."""

    def to_next_event(progress: Progress) -> Progress:
        now, left, x = t + progress.elapsed, h - progress.elapsed, progress.state
        trial, solved = flow.advance(now, left, x)
        share, first = jnp.full_like(h, _NEVER), jnp.int32(-1)
        for index, guard in enumerate(guards):
            crossing = _crossing(flow, guard, now, left, h, x, trial)
            first = jnp.where(crossing < share, index, first)
            share = jnp.where(crossing < share, crossing, share)
        length = jnp.where(first >= 0, share * left, left)
        reached, _ = flow.advance(now, length, x)
        for _ in range(refinements):
            length = _newton(flow, guards, first, now, length, left, reached)
            reached, _ = flow.advance(now, length, x)
        after = reached
        for index, guard in enumerate(guards):
            changes = flow.call(guard.reset, now + length, reached)
            reset = assign(reached, changes)
            after = after | {n: jnp.where(first == index, reset[n], after[n]) for n in changes}
        return Progress(first >= 0, progress.solved & solved, progress.elapsed + length, after)

    source = next(iter(x.values())).sum()
    start = Progress(going, *tied_to(source, (jnp.array(True), jnp.zeros_like(h))), x)
    return capped_while(lambda progress: progress.unfinished, to_next_event, start, max_events + 1)


def _crossing(
    flow: Flow, guard: Guard, now: Array, left: Array, h: Array, x: State, trial: State
) -> Float[Array, ""]:
    """The share of the trial step at which the guard fires, or `_NEVER`.

    The condition is fitted by a parabola through its value and slope at the start and its value
    at the end. That tells a bounce's next impact from its last, and sees a brief crossing.
    """
    value, rate = flow.rate(guard.condition, now, x)
    slope = rate * left
    curve = flow.call(guard.condition, now + left, trial) - value - slope
    offset = jnp.where(value > 0, 0, value)
    discriminant = slope * slope - 4 * curve * offset
    real = discriminant > 0
    root = jnp.sqrt(jnp.where(real, discriminant, 1))
    # Of the two forms of the upward root, take the one without cancellation.
    above = jnp.where(slope > 0, -2 * offset, root - slope)
    below = jnp.where(slope > 0, root + slope, 2 * curve)
    crosses = real & (above <= below)
    holds = (value >= 0) & (value + rate * h >= 0)
    if guard.when is None:
        reset = assign(x, flow.call(guard.reset, now, x))
        applies = ~holds | jnp.array([jnp.any(reset[name] != x[name]) for name in x]).any()
    else:
        applies = jnp.asarray(flow.call(guard.when, now, x), bool)
    located = applies & crosses & ~holds
    # Dividing last stops XLA from repeating all of the above for each state entry.
    above = jnp.where(located, above, jnp.where(applies & holds, 0, _NEVER))
    return above / jnp.where(located, below, 1)


def _newton(
    flow: Flow,
    guards: Sequence[Guard],
    first: Array,
    now: Array,
    length: Array,
    left: Array,
    reached: State,
) -> Float[Array, ""]:
    """Correct the time to an event by a Newton step on the guard that fires."""
    miss = (jnp.zeros_like(length), jnp.zeros_like(length))
    for index, guard in enumerate(guards):
        miss = select(first == index, flow.rate(guard.condition, now + length, reached), miss)
    value, rate = miss
    usable = (rate > 0) & (length > 0)
    better = length - value / jnp.where(usable, rate, 1)
    return jnp.where(usable & (better > 0) & (better <= left), better, length)
