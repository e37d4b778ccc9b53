"""Stochastic hill climbing (SHC)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osejax.search.library import Library
from osejax.search.method import Batch, Points, Problem
from osejax.search.methods.perturbation import Perturbing, perturb
from osejax.systems.model import Model
from osejax.trees import select


class HillClimbState(NamedTuple):
    """The best point so far, if a simulation has succeeded."""

    point: Float[Array, " size"]
    robustness: Float[Array, ""]
    exists: Bool[Array, ""]


class HillClimb(Perturbing):
    """Perturb the best input so far, and move whenever the robustness is no higher.

    Accepting ties lets it drift across plateaus.

    Attributes:
        crossover: The probability that a value of the input changes.
        scale: The scale of the Cauchy step, as a share of the input's range.
        batch_size: Steps tried from the same input. Default: 1, as in the paper.
    """

    per_requirement: ClassVar[bool] = True

    def default_batch_size(self, model: Model) -> int:
        """One step at a time spends the fewest simulations."""
        return 1

    def init(self, problem: Problem, library: Library, key: Array) -> HillClimbState:
        """There is no best point yet."""
        return HillClimbState(jnp.zeros(problem.space.size), jnp.array(jnp.inf), jnp.array(False))

    def adopt(self, problem: Problem, state: HillClimbState, known: Batch) -> HillClimbState:
        """Climb from the best known point."""
        return self.tell(problem, state, known)

    def ask(
        self, problem: Problem, state: HillClimbState, library: Library, key: Array
    ) -> tuple[Points, HillClimbState]:
        """Steps from the best point, or uniform points while there is none."""
        step_key, fresh_key = jax.random.split(key)
        uniform = jax.random.uniform(fresh_key, (self.batch_size, problem.space.size))
        starts = jnp.broadcast_to(state.point, uniform.shape)
        steps = perturb(step_key, starts, self.crossover, self.scale)
        return jnp.where(state.exists, steps, uniform), state

    def tell(self, problem: Problem, state: HillClimbState, batch: Batch) -> HillClimbState:
        """Move to the batch's best point unless it is worse."""
        best = HillClimbState(*(column[0] for column in batch.best(1)))
        return select(best.exists & (best.robustness <= state.robustness), best, state)
