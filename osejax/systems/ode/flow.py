"""A system's continuous motion during one step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osejax.systems.ode.controllers import Control, Pace
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.events import Rule
from osejax.systems.ode.loops import capped_while
from osejax.systems.ode.runge_kutta import explicit_step
from osejax.systems.ode.solvers import diffrax_step, explicit_stages
from osejax.systems.ode.state import State
from osejax.trees import select

# A rule with its inputs and parameters filled in: a function of the time and the state.
Bound = Callable[[Array, State], Any]


def limited(system: Equations, x: State) -> State:
    """The state, moved within the system's limits."""
    return x | {
        name: jnp.where(x[name] < lower, lower, jnp.where(x[name] > upper, upper, x[name]))
        for name, (lower, upper) in system.limits
    }


@dataclasses.dataclass
class Flow:
    """The motion from `start` to `end`, with the inputs that hold between the two."""

    system: Equations
    control: Control | None
    bind: Callable[[Rule], Bound]
    field_at: Callable[[Any], Bound]  # the vector field that a stage sees
    start: Float[Array, ""]
    end: Float[Array, ""]
    length: Float[Array, ""]  # more exact than `end - start`

    def time(self, left: Float[Array, ""]) -> Float[Array, ""]:
        """The instant `left` seconds before the end, which is exact at both ends."""
        return jnp.where(2 * left > self.length, self.start + (self.length - left), self.end - left)

    def moving(self, x: State) -> State:
        """The continuous entries of `x`."""
        return {name: x[name] for name in self.system.continuous}

    def derivative(
        self, t: Array, x: State, stage: Any = None, since: State | None = None
    ) -> State:
        """The rate of each continuous entry. A limit stops one that was at it in `since` too."""
        x = limited(self.system, x)
        if not self.system.simulink_inputs:
            t = self._inside(t)
        rates = {
            name: jnp.broadcast_to(jnp.asarray(rate, float), x[name].shape).astype(float)
            for name, rate in self.field_at(stage)(t, x).items()
        }
        for name, (lower, upper) in self.system.limits:
            low, high, rate = x[name] <= lower, x[name] >= upper, rates[name]
            if since is not None:
                low, high = low & (since[name] <= lower), high & (since[name] >= upper)
            rates[name] = jnp.where((low & (rate < 0)) | (high & (rate > 0)), 0, rate)
        return rates

    def advance(self, t: Array, h: Array, x: State) -> tuple[State, Any, Any]:
        """One solver step: the state `h` seconds later, its error, and whether it was solved."""
        system, y = self.system, self.moving(x)
        # A rate that drops to zero between two stages throws a fixed step off, even backwards.
        # So the step that arrives at a limit runs past it, and is put back.
        since = None if self.control or system.simulink_inputs else x

        def field(t: Array, y: State, stage: Any) -> State:
            return self.derivative(t, x | y, stage, since)

        solver = self.control.solver if self.control else system.solver
        if not y:
            return x, {}, True
        if self.control is None and (stages := explicit_stages(solver)):
            after, error, solved = explicit_step(stages, field, t, h, y), None, True
        else:
            after, error, solved = diffrax_step(solver, field, t, h, y)  # type: ignore[assignment]
        return limited(system, x | after), error, solved

    def first_pace(self, x: State) -> Pace | None:
        """The controller's start, if there is one."""

        def field(t: Array, y: State, stage: Any) -> State:
            return self.derivative(t, x | y)

        if self.control is None:
            return None
        return self.control.start(field, self.start, self.length, self.moving(x))

    def attempt(
        self, left: Array, h: Array, x: State, pace: Pace | None
    ) -> tuple[State, Array, Any, Any, Pace | None]:
        """Try at most `h` of the `left` seconds.

        Returns the state reached, the length tried, whether to keep it, whether the solver has
        failed for good, and the next pace.
        """
        if pace is not None:
            h = jnp.where(pace.proposal < h, pace.proposal, h)
        trial, error, solved = self.advance(self.time(left), h, x)
        if self.control is None or pace is None:
            return trial, h, True, False if solved is True else ~solved & (h > 0), None
        y, reached = self.moving(x), self.moving(trial)
        verdict = self.control.judge(
            pace, self.length - left, h, y, reached, error, jnp.asarray(solved)
        )
        return trial, h, *verdict

    def to_end(self, x: State, going: Bool[Array, ""]) -> tuple[State, Any]:
        """The state at the end, for a system without guards, and whether the solver failed."""
        if self.control is None:
            x, _, solved = self.advance(self.start, self.length, x)
            return x, False if solved is True else ~solved

        def attempt(carry: Any) -> Any:
            _, left, x, pace = carry
            trial, h, keep, failed, pace = self.attempt(left, left, x, pace)
            return failed, jnp.where(keep, left - h, left), select(keep, trial, x), pace

        start = (~going, self.length, x, self.first_pace(x))
        failed, left, x, _ = capped_while(
            lambda carry: ~carry[0] & (carry[1] > 0), attempt, start, self.control.cap + 1
        )
        return x, failed | (left > 0)

    def _inside(self, t: Array) -> Float[Array, ""]:
        """Either end of the step, moved just inside it.

        A vector field that compares the time with an end then takes the same side at every stage,
        in either precision.
        """
        eps, tiny = jnp.finfo(self.end.dtype).eps, jnp.finfo(self.end.dtype).tiny
        beyond = t > self.end * (1 + 8 * eps)  # some solvers have a stage there
        t = jnp.where(beyond, t, jnp.minimum(t, self.end * (1 - eps)))
        return jnp.maximum(t, self.start * (1 + eps) + tiny)
