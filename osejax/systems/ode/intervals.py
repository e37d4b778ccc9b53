"""The usual loop over time: for each output sample, the steps that lead to it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from osejax.systems.ode.branches import When, unless_known
from osejax.systems.ode.hints import suits_cpu
from osejax.systems.ode.jaxprs import row_at
from osejax.systems.ode.stepping import Carry, Rules, Sample, SolverStep, Stepper
from osejax.trees import row_of


def by_intervals(
    stepper: Stepper, when: When, unroll: int = 1, scan: Callable[..., Any] = jax.lax.scan
) -> tuple[Int[Array, ""], Sample]:
    """The last status and each interval's sample.

    Args:
        stepper: The simulation.
        when: How ticks and padding are chosen where the schedule differs between steps.
        unroll: The steps to write out in a row, a divisor of those in an interval.
        scan: What runs the outer loop.
    """
    planned = stepper.steps
    intervals, steps = planned.start.shape
    rows = jax.tree.map(lambda leaf: leaf.reshape(intervals, -1, unroll, *leaf.shape[2:]), planned)
    whens = [unless_known(due[planned.taken], when) for due in planned.ticks]

    def take(rules: Rules, step: SolverStep, carry: Carry) -> Carry:
        return stepper.tick(rules, step, stepper.move(stepper.flow(rules, step), carry), whens)

    def take_row(rules: Rules, interval: Array, carry: Carry, row: Any) -> tuple[Carry, None]:
        for place in range(unroll):
            step = row_at(row_of(rows, np.s_[:, :, place]), interval, row)
            work = functools.partial(take, rules, step)
            carry = unless_known(planned.taken, when)(step.taken, work, carry)
            # Else XLA would copy each step's work into the kernels of all later ones.
            carry = jax.lax.optimization_barrier(carry) if unroll > 1 else carry
        return carry, None

    @jax.checkpoint  # reverse mode then keeps one state for each output sample
    def to_next_sample(carry: Carry, interval: Int[Array, ""]) -> tuple[Carry, Any]:
        rules = stepper.rules(interval if suits_cpu() else None)
        turn = functools.partial(take_row, rules, interval)
        if steps == unroll:  # a loop of one turn would only cost tracing
            carry, _ = turn(carry, jnp.int32(0))
        else:
            carry, _ = _counting(jax.lax.scan, turn, carry, steps // unroll)
        carry, sample = stepper.sample(row_at(stepper.instants, interval), carry)
        return carry, sample if suits_cpu() else sample.packed()

    end, samples = _counting(scan, to_next_sample, stepper.start, intervals)
    return end.status, samples if suits_cpu() else Sample.unpacked(samples, stepper.system)


def _counting(scan: Callable[..., Any], turn: Callable[..., Any], start: Carry, turns: int) -> Any:
    """Scan over the turns' numbers. Slicing the schedule for each would cost a GPU a launch."""

    def counted(carry: tuple[Array, Carry], _: None) -> Any:
        after, result = turn(carry[1], carry[0])
        return (carry[0] + 1, after), result

    (_, end), results = scan(counted, (jnp.int32(0), start), length=turns)
    return end, results
