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

from osejax.systems.ode.branches import by_selection, unless_known
from osejax.systems.ode.guards import Locator, Partway
from osejax.systems.ode.hints import tied_to
from osejax.systems.ode.jaxprs import row_at
from osejax.systems.ode.stepping import Carry, Sample, Stepper
from osejax.trees import row_of, select

_TURNS = 3  # in a pass, if each is a single kernel: about what the rest of a pass costs
_PASSES = 32  # between two looks by the host, once there has been one for each step


class _Place(NamedTuple):
    step: Int[Array, ""]  # beyond the last, once the simulation is over
    turns: Int[Array, ""]  # taken in this step
    partway: Partway


def by_turns(stepper: Stepper) -> tuple[Int[Array, ""], Sample]:
    """As `by_intervals`, for a system with guards that is not refined. It has no derivative."""
    taken, rules = stepper.steps.taken, stepper.rules()
    steps, intervals = row_of(stepper.steps, taken), np.nonzero(taken)[0].astype(np.int32)
    table = steps, row_of(stepper.instants, intervals), intervals, np.diff([*intervals, -1]) != 0
    count, whens = len(intervals), [unless_known(due, by_selection) for due in steps.ticks]

    def take_pass(
        place: _Place, samples: Float[Array, "intervals columns"]
    ) -> tuple[_Place, Array]:
        step, instant, interval, ends_interval = row_at(table, jnp.minimum(place.step, count - 1))
        now, turns, is_live = place.partway, place.turns, place.step < count
        locator = Locator(stepper.flow(rules, step), stepper.usual, now.state, now.levels)
        now = select(is_live & (turns == 0), locator.start(now.state, now.levels, now.status), now)
        for turn in range(1 if locator.checks else _TURNS):
            now = jax.lax.optimization_barrier(now) if turn else now
            now = select(now.going & (turns + turn < locator.cap), locator.turn(now), now)
        turns += turn + 1
        now = select(turns >= locator.cap, locator.stopped(now), now)

        has_arrived = is_live & ~now.going
        ticked = stepper.tick(rules, step, Carry(now.state, now.levels, now.status), whens)
        state = select(has_arrived, ticked.state, now.state)
        judged, sample = stepper.sample(instant, ticked._replace(state=state))
        status = jnp.where(has_arrived & ends_interval, judged.status, now.status)
        now, turns = now._replace(state=state, status=status), jnp.where(has_arrived, 0, turns)
        # An interval's last pass overwrites what the others wrote.
        samples = samples.at[interval].set(
            sample.packed(), mode="promise_in_bounds", wrap_negative_indices=False
        )
        return _Place(place.step + has_arrived, turns, now), samples

    def take_passes(passes: int, carry: tuple[_Place, Array]) -> tuple[_Place, Array]:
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
