"""Differential evolution (DE/best/1/bin), after Storn and Price (1997)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from osejax.errors import check_count
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.perturbation import as_real, check_share, check_size
from osejax.systems.model import Model


class DEState(NamedTuple):
    """The members. One that no successful simulation has filled yet is drawn uniformly."""

    points: Points
    robustness: Float[Array, " batch"]
    filled: Bool[Array, " batch"]


class DE(Method):
    """Cross each member with the best one plus a scaled difference of two others.

    Attributes:
        weight: The factor F of the difference.
        crossover: The probability CR that a value comes from the mutant.
        batch_size: The population, at least 3. Default: 50, as in the paper.
    """

    per_requirement: ClassVar[bool] = True
    weight: ArrayLike = eqx.field(default=0.5, converter=as_real)
    crossover: ArrayLike = eqx.field(default=0.5, converter=as_real)

    def __check_init__(self) -> None:
        check_size("weight", self.weight)
        check_share("crossover", self.crossover)

    def default_batch_size(self, model: Model) -> int:
        """The paper's population."""
        return 50

    def init(self, problem: Problem, library: Library, key: Array) -> DEState:
        """An empty population."""
        rows = check_count("the batch size of DE, which is its population,", self.batch_size, 3)
        points = jnp.zeros((rows, problem.space.size))
        return DEState(points, jnp.full(rows, jnp.inf), jnp.zeros(rows, bool))

    def adopt(self, problem: Problem, state: DEState, known: Batch) -> DEState:
        """Fill the population with the best known points."""
        best = known.best(self.batch_size)
        return DEState(*(old.at[: len(new)].set(new) for old, new in zip(state, best, strict=True)))

    def ask(
        self, problem: Problem, state: DEState, library: Library, key: Array
    ) -> tuple[Points, DEState]:
        """A trial point for each member."""
        pair_key, cross_key, fresh_key = jax.random.split(key, 3)
        rows = self.batch_size
        others = state.filled & ~jnp.eye(rows, dtype=bool)
        _, pairs = jax.lax.top_k(jax.random.uniform(pair_key, (rows, rows)) + others, 2)
        best = state.points[jnp.lexsort((state.robustness, ~state.filled))[0]]
        mutants = best + self.weight * (state.points[pairs[:, 0]] - state.points[pairs[:, 1]])
        pick = jax.random.uniform(cross_key, mutants.shape)
        crosses = (pick < self.crossover) | (pick == pick.min(1, keepdims=True))
        trials = jnp.clip(jnp.where(crosses, mutants, state.points), 0, 1)
        ready = state.filled & (others.sum(1) >= 2)
        return jnp.where(ready[:, None], trials, jax.random.uniform(fresh_key, trials.shape)), state

    def tell(self, problem: Problem, state: DEState, batch: Batch) -> DEState:
        """Each trial replaces its member unless it is worse."""
        wins = batch.ok & (batch.robustness[:, 0] <= state.robustness)
        return DEState(
            jnp.where(wins[:, None], batch.points, state.points),
            jnp.where(wins, batch.robustness[:, 0], state.robustness),
            state.filled | wins,
        )
