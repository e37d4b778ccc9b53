"""Where one guard fires within a trial step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osejax.systems.ode.events import Guard
from osejax.systems.ode.flow import Flow, limited
from osejax.systems.ode.state import State, any_of, assign

# Shares that stand for something other than a crossing, in the order of their precedence. They
# lie further from each other, and from any true share, than rounding can bridge.
AT_ONCE = -2.0
UNDEFINED = -1.0  # the guard applies at the start, and its condition is NaN
PENDING = 3.0  # it applies at the end, and its condition is not below zero
NEVER = 4.0


class Point(NamedTuple):
    """An instant on the flow, with the rates of the continuous state there."""

    t: Float[Array, ""]
    x: State
    rates: State


class Trial(NamedTuple):
    """A step that was taken as if there were no guards."""

    start: Point
    length: Float[Array, ""]
    end: Float[Array, ""]
    state: State
    slack: Float[Array, ""]  # instants this close are one instant, rounded in two ways
    tie: Float[Array, ""]  # the same as a share of the trial, and at most a half
    blur: Float[Array, ""]  # how far the start may lie from the event that led to it


class Crossing(NamedTuple):
    """A guard during a trial, with an entry for each entry of its condition."""

    share: Float[Array, "*entries"]  # of the trial, until it fires
    parabola: tuple[Float[Array, "*entries"], ...]  # the condition by share, lowest power first
    spent: Bool[Array, "*entries"]  # it would fire, but is on its way down from an event
    awake: Bool[Array, "*entries"]  # it applies at the start, and is at or above zero


def value_and_rate(flow: Flow, guard: Guard, at: Point) -> tuple[Array, Array]:
    """A guard's condition, and its derivative along the flow."""
    return jax.jvp(
        lambda t, y: jnp.asarray(flow.bind(guard.condition)(t, at.x | y), float),
        (at.t, flow.moving(at.x)),
        (jnp.ones_like(at.t), at.rates),
    )


def applies(flow: Flow, guard: Guard, t: Array, x: State) -> Bool[Array, "*entries"]:
    """A guard's `when`."""
    return jnp.asarray(True if guard.when is None else flow.bind(guard.when)(t, x), bool)


def reset(flow: Flow, guard: Guard, t: Array, x: State) -> tuple[State, Bool[Array, ""]]:
    """The entries that a guard's reset sets, and whether any of them changes."""
    names = flow.bind(guard.reset)(t, x)
    after = limited(flow.system, assign(x, names))
    changes = any_of([after[name] != x[name] for name in names])
    return {name: after[name] for name in names}, jnp.asarray(changes)


def find_crossing(
    flow: Flow, guard: Guard, trial: Trial, level: Array | None, drifts: bool
) -> Crossing:
    """Fit the condition by a parabola, through its start, its slope there and its end.

    That tells a bounce's next impact from its last, and sees a brief crossing.

    Args:
        level: At or above this value, a falling condition has had its event.
        drifts: Whether the guard's `when` can change along the flow.
    """
    now, x, _ = trial.start
    value, rate = value_and_rate(flow, guard, trial.start)
    end = jnp.asarray(flow.bind(guard.condition)(trial.end, trial.state), float)
    rate = jnp.where(abs(rate) < jnp.inf, rate, 0)  # a norm at zero has no derivative
    slope = rate * trial.length
    curve = end - value - slope

    falling, reached = rate < 0, value >= 0
    leaving = reached & (value + rate * trial.blur < 0)  # above zero only by an event's error
    passed = leaving if level is None else leaving | (falling & (value >= level))
    applied = applies(flow, guard, now, x)
    due = applied & reset(flow, guard, now, x)[1]
    at_once = due & ~passed & (value + jnp.maximum(rate, 0) * trial.slack >= 0)

    above, below, real = _upward_root(jnp.where(leaving, 0, value), slope, curve)
    within = above <= below * (1 + trial.tie)
    crosses = real & within & (falling | ~reached)
    if drifts:
        soonest = jnp.where(crosses, above / jnp.where(crosses, below, 1), 1).min()
        crosses &= applies(flow, guard, *_between(flow, trial, soonest))
    else:
        crosses &= applied
    located = crosses & ~at_once
    applied_later = applies(flow, guard, trial.end, trial.state) if drifts else applied
    otherwise = jnp.where(applied_later & ~(end < 0), PENDING, NEVER)
    otherwise = jnp.where(
        at_once, AT_ONCE, jnp.where(applied & (value != value), UNDEFINED, otherwise)
    )
    # Dividing last stops XLA from repeating all of the above for each state entry.
    share = jnp.where(located, above, otherwise) / jnp.where(located, below, 1)
    return Crossing(share, (value, slope, curve), spent=due & passed, awake=applied & reached)


def next_level(crossing: Crossing, share: Array, fired: Array) -> Float[Array, "*entries"]:
    """The guard's `level` after a `share` of the trial, given whether it `fired` at once."""
    value, slope, curve = crossing.parabola
    stays = (share == 0) | (value + share * (slope + share * curve) >= 0)
    level = jnp.where(crossing.spent & stays, -jnp.inf, jnp.inf)
    return jax.lax.stop_gradient(jnp.where(fired & (crossing.share == AT_ONCE), value, level))


def soonest_entry(crossing: Crossing, values: Array) -> Float[Array, ""]:
    """Of `values`, the one for the entry of the condition that fires first."""
    if not crossing.share.ndim:
        return values
    return jnp.broadcast_to(values, crossing.share.shape).ravel()[crossing.share.argmin()]


def _upward_root(value: Array, slope: Array, curve: Array) -> tuple[Array, Array, Array]:
    """Where a parabola rises through zero, as a fraction, and whether it does."""
    discriminant = slope * slope - 4 * curve * value
    real = discriminant > 0
    root = jnp.sqrt(jnp.where(real, discriminant, 1))
    # Of the root's two forms, take the one without cancellation.
    above = jnp.where(slope > 0, -2 * value, root - slope)
    return above, jnp.where(slope > 0, root + slope, 2 * curve), real


def _between(flow: Flow, trial: Trial, share: Array) -> tuple[Array, State]:
    """The time and the state at a share of the trial, again by a parabola."""
    now, x, rates = trial.start

    def entry(name: str) -> Any:
        slope = rates[name] * trial.length
        return x[name] + share * (slope + share * (trial.state[name] - x[name] - slope))

    return now + share * trial.length, limited(flow.system, x | {n: entry(n) for n in rates})
