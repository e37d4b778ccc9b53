"""The random walk (RW): OSE's perturbation without its selection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from osejax.search.library import Library
from osejax.search.method import Batch, Points, Problem
from osejax.search.methods.perturbation import Perturbing, perturb
from osejax.systems.model import Model


class RandomWalkState(NamedTuple):
    """Each walker's last successful point, if it has one."""

    points: Points
    placed: Bool[Array, " batch"]


class RandomWalk(Perturbing):
    """Start from a uniform input, and keep perturbing the latest one.

    Attributes:
        crossover: The probability that a value of the input changes.
        scale: The scale of the Cauchy step, as a share of the input's range.
        batch_size: The number of independent walkers. The paper's is 1.
    """

    def default_batch_size(self, model: Model) -> int:
        """Few enough that each walk gets long."""
        return 16

    def init(self, problem: Problem, library: Library, key: Array) -> RandomWalkState:
        """No walker has a place yet."""
        rows = self.batch_size
        return RandomWalkState(jnp.zeros((rows, problem.space.size)), jnp.zeros(rows, bool))

    def adopt(self, problem: Problem, state: RandomWalkState, known: Batch) -> RandomWalkState:
        """Walk on from the latest known points."""
        latest = jnp.resize(known.points[::-1], state.points.shape)
        return RandomWalkState(latest, jnp.ones_like(state.placed))

    def ask(
        self, problem: Problem, state: RandomWalkState, library: Library, key: Array
    ) -> tuple[Points, RandomWalkState]:
        """One step for each walker."""
        step_key, fresh_key = jax.random.split(key)
        steps = perturb(step_key, state.points, self.crossover, self.scale)
        uniform = jax.random.uniform(fresh_key, steps.shape)
        return jnp.where(state.placed[:, None], steps, uniform), state

    def tell(self, problem: Problem, state: RandomWalkState, batch: Batch) -> RandomWalkState:
        """Move, unless the simulation failed."""
        points = jnp.where(batch.ok[:, None], batch.points, state.points)
        return RandomWalkState(points, state.placed | batch.ok)
