"""Let a diffrax controller choose the steps within one step of the schedule."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from osejax.errors import InputError
from osejax.systems.ode.solvers import Field, innermost, with_innermost
from osejax.systems.ode.state import State


class Pace(NamedTuple):
    """What a controller carries from one attempt to the next."""

    proposal: Float[Array, ""]  # the length of the next attempt
    attempts: Int[Array, ""]
    memory: PyTree


@dataclasses.dataclass
class Control:
    """An adaptive controller, for one solver and with a cap on its attempts."""

    controller: Any
    solver: Any
    cap: int

    def start(self, field: Field, t: Array, h: Array, y: State) -> Pace:
        """Propose the first attempt: the whole step, if the controller allows it."""
        # The controller works in time since `t`, which keeps short steps resolved in float32.
        term = diffrax.ODETerm(lambda elapsed, y, _: field(t + elapsed, y, None))
        proposal, memory = self.controller.init(
            term, jnp.zeros_like(h), h, y, h, None, self.solver.func, self._order
        )
        pace = Pace(jnp.asarray(proposal, h.dtype), jnp.int32(0), memory)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), pace)

    def judge(
        self,
        pace: Pace,
        done: Array,
        h: Array,
        y: State,
        trial: State,
        error: PyTree,
        solved: Array,
    ) -> tuple[Bool[Array, ""], Bool[Array, ""], Pace]:
        """Whether to keep an attempt of length `h`, whether to give up, and the next pace."""
        error = jax.tree.map(lambda e: jnp.where(solved & ~jnp.isnan(e), e, jnp.inf), error)
        done, h, y, trial, error = jax.lax.stop_gradient((done, h, y, trial, error))
        keep, since, until, _, memory, result = self.controller.adapt_step_size(
            done, done + h, y, trial, None, error, self._order, pace.memory
        )
        keep = keep | (h == 0)
        # An attempt that something else cut short says nothing against the proposal.
        cut_short = keep & ((h < pace.proposal) | (h == 0))
        proposal = jnp.where(cut_short, pace.proposal, until - since).astype(h.dtype)
        attempts = pace.attempts + ~cut_short
        gave_up = ~cut_short & (result != diffrax.RESULTS.successful)
        failed = gave_up | (attempts > self.cap) | (keep & ~solved & (h > 0))
        return keep, failed, Pace(proposal, attempts, memory)

    @property
    def _order(self) -> Any:
        return self.solver.error_order(diffrax.ODETerm(lambda t, y, _: y))


def control_for(
    controller: Any, solver: Any, cap: int, step: float, refinement: int
) -> Control | None:
    """The adaptive part of `controller`, if any, for steps that are divided by `refinement`."""
    while isinstance(controller, diffrax.ClipStepSizeController):
        controller = controller.controller
    if controller is None or isinstance(controller, diffrax.StepTo):
        return None
    if isinstance(longest := getattr(controller, "dtmax", None), numbers.Real):
        cap += math.ceil(step / float(longest))
    if refinement > 1 and isinstance(controller, diffrax.PIDController):
        controller = _tightened(controller, refinement)
        for name in ("dtmin", "dtmax"):
            controller = _divided(controller, name, refinement)
        if hasattr(inner := innermost(solver), "root_finder"):
            finder = _tightened(inner.root_finder, refinement)
            solver = with_innermost(solver, eqx.tree_at(lambda s: s.root_finder, inner, finder))
    return Control(controller, solver, cap * refinement)


def fixed_instants(controller: Any) -> tuple[float, ...]:
    """The instants at which a controller wants a step to end. The schedule sees to them."""
    arrays = []
    while isinstance(controller, diffrax.ClipStepSizeController):
        arrays += [controller.step_ts, controller.jump_ts]
        controller = controller.controller
    if isinstance(controller, diffrax.StepTo):
        arrays.append(controller.ts)
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        raise InputError(
            "a controller's ts, step_ts and jump_ts must be known before a simulation. Build the "
            "controller outside jit, or use a Guard for an instant that varies."
        )
    # diffrax has rounded them to float32. The shortest decimal gives 0.548 back.
    return tuple(float(str(at)) for ts in arrays if ts is not None for at in np.asarray(ts))


def _tightened(holder: Any, refinement: int) -> Any:
    """Divide tolerances by the square of `refinement`, as far as the precision can follow."""
    gain, rtol = float(refinement**2), getattr(holder, "rtol", None)
    if isinstance(rtol, float) and rtol > 0:
        gain = min(gain, max(1.0, rtol / (16 * float(jnp.finfo(jnp.result_type(float)).eps))))
    return _divided(_divided(holder, "rtol", gain), "atol", gain)


def _divided(holder: Any, name: str, divisor: float) -> Any:
    if getattr(holder, name, None) is None:
        return holder
    return eqx.tree_at(lambda h: getattr(h, name), holder, replace_fn=lambda v: v / divisor)
