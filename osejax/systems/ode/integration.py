"""One simulation of a `System`, by the loop over time that suits the device."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from osejax.backend import on_cpu
from osejax.signals.trace import Trace
from osejax.systems.ode.branches import by_branch, by_selection
from osejax.systems.ode.derivatives import differentiated_as
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.intervals import by_intervals
from osejax.systems.ode.state import State
from osejax.systems.ode.stepping import Sample, Stepper
from osejax.systems.ode.turns import by_turns, suits_turns
from osejax.systems.tracing import KERNEL, marked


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
    stepper = Stepper(system, rows, x, parameters, invalid)
    status, (values, undefined) = _through_time(stepper)
    if undefined is not None:  # a discrete entry may pass through NaN, but not end there
        samples = jnp.arange(len(undefined))
        untrusted = undefined[-1] & (samples >= jnp.where(undefined, samples, len(samples)).min())
        values = [jnp.where(untrusted, jnp.nan, value) for value in values]
    if stepper.first is not None:
        values = [jnp.concatenate([a[None], b]) for a, b in zip(stepper.first, values, strict=True)]
    status = marked(status, values)
    signals = dict(zip(system.outputs, values, strict=True))
    return Trace(system.stamps, signals, integer=system.integer_outputs, status=status)


def _through_time(stepper: Stepper) -> tuple[Int[Array, ""], Sample]:
    if kernel := KERNEL.value:
        from osejax.systems.ode.fused.kernel import fused_scan  # Pallas is slow to import

        scan = functools.partial(fused_scan, kernel)
        return _with_derivative(lambda: by_intervals(stepper, by_branch, scan=scan), stepper)
    if not on_cpu() and suits_turns(stepper):
        return _with_derivative(lambda: by_turns(stepper), stepper)
    return _differentiable(stepper)


def _differentiable(stepper: Stepper) -> tuple[Int[Array, ""], Sample]:
    if on_cpu():
        return by_intervals(stepper, by_branch)
    # Each turn of a loop costs a launch, and each step that is written out costs its compiling.
    unroll = next(n for n in (2, 3, 1) if stepper.steps.start.shape[1] % n == 0)
    return by_intervals(stepper, by_selection, 1 if stepper.system.guards else unroll)


def _with_derivative(loop: Callable[[], Any], stepper: Stepper) -> tuple[Int[Array, ""], Sample]:
    """The result of a loop that has no derivative, or under `grad` and `jvp` the usual loop's."""
    loops = map(eqx.filter_closure_convert, (loop, lambda: _differentiable(stepper)))
    return differentiated_as(*loops)
