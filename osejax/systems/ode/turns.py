"""The loop over time for guards on a GPU, where the host must not wait to see if a step is over.

Each pass takes a few turns of the guards' locator. A simulation that has then finished its step
goes on to the next, so the members of a batch drift apart and none waits for another.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.backend import staged
from osejax.systems.ode.branches import by_branch, by_selection, unless_known
from osejax.systems.ode.guards import Locator, Partway
from osejax.systems.ode.hints import tied_to
from osejax.systems.ode.jaxprs import needs_host, row_at
from osejax.systems.ode.stepping import Carry, Sample, Stepper
from osejax.trees import row_of, select

_TURNS = 3  # in a pass, if each is a single kernel: about what the rest of a pass costs
_PASSES = 32  # between two looks by the host, once there has been one for each step
_Samples = Float[Array, "intervals columns"]


class _Place(NamedTuple):
    step: Int[Array, ""]  # beyond the last, once the simulation is over
    turns: Int[Array, ""]  # taken in this step
    partway: Partway


def suits_turns(stepper: Stepper) -> bool:
    """Whether `by_turns` applies. It ticks and samples in each pass, and drops what is not due."""
    system, start = stepper.system, stepper.start
    if not system.guards or system.refinement > 1:
        return False

    def between_steps() -> tuple[Carry, Sample]:
        whens = [by_branch] * len(system.sampled)
        ticked = stepper.tick(stepper.rules(), row_at(stepper.steps, 0, 0), start, whens)
        return stepper.sample(row_at(stepper.instants, 0), ticked)

    return not needs_host(staged(between_steps)[0])


def by_turns(stepper: Stepper) -> tuple[Int[Array, ""], Sample]:
    """As `by_intervals`, but without a derivative."""
    taken, rules = stepper.steps.taken, stepper.rules()
    steps, intervals = row_of(stepper.steps, taken), np.nonzero(taken)[0].astype(np.int32)
    is_last = np.append(intervals[:-1] < intervals[1:], True)
    count, table = len(intervals), (steps, row_of(stepper.instants, intervals), intervals, is_last)
    whens = [unless_known(due, by_selection) for due in steps.ticks]

    def take_pass(place: _Place, samples: _Samples) -> tuple[_Place, _Samples]:
        step, instant, interval, ends_interval = row_at(table, jnp.minimum(place.step, count - 1))
        now, is_live = place.partway, place.step < count
        locator = Locator(stepper.flow(rules, step), stepper.usual, now.state, now.levels)
        is_new = is_live & (place.turns == 0)
        now = select(is_new, locator.start(now.state, now.levels, now.status), now)
        turns = 1 if locator.checks else _TURNS
        for turn in range(turns):
            now = jax.lax.optimization_barrier(now) if turn else now
            now = select(now.going & (place.turns + turn < locator.cap), locator.turn(now), now)
        now = select(place.turns + turns >= locator.cap, locator.stopped(now), now)

        has_arrived = is_live & ~now.going
        ticked = stepper.tick(rules, step, Carry(now.state, now.levels, now.status), whens)
        state = select(has_arrived, ticked.state, now.state)
        judged, sample = stepper.sample(instant, ticked._replace(state=state))
        status = jnp.where(has_arrived & ends_interval, judged.status, now.status)
        # An interval's last pass overwrites what the others wrote.
        samples = samples.at[interval].set(
            sample.packed(), mode="promise_in_bounds", wrap_negative_indices=False
        )
        now = now._replace(state=state, status=status)
        after = _Place(
            place.step + has_arrived, jnp.where(has_arrived, 0, place.turns + turns), now
        )
        return after, samples

    def take_passes(passes: int, carry: tuple[_Place, _Samples]) -> tuple[_Place, _Samples]:
        return jax.lax.fori_loop(0, passes, lambda _, carry: take_pass(*carry), carry)

    start, zero = stepper.start, jnp.int32(0)
    locator = Locator(stepper.flow(rules, row_at(steps, 0)), stepper.usual, *start[:2])
    columns = stepper.sample(row_at(stepper.instants, 0), start)[1].packed().size
    first = _Place(zero, zero, locator.start(*start)), jnp.zeros((len(taken), columns), float)
    end, samples = jax.lax.while_loop(
        lambda carry: eqxi.unvmap_any(carry[0].step < count),
        lambda carry: take_passes(_PASSES, carry),
        take_passes(count, tied_to(start.status, first)),
    )
    return end.partway.status, Sample.unpacked(samples, stepper.system)
