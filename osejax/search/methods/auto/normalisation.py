"""The typical sizes of a model's outputs and predicates, learnt from the first simulations."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from osejax.backend import if_needed
from osejax.search.method import Batch, Problem
from osejax.stl import predicate_scales, predicates
from osejax.trees import select

_ENOUGH = 8  # successful simulations; after them it never changes, so scores stay comparable
_FARTHEST = 5.0  # spreads; beyond this, an outlier would outweigh any distance to violation


class Normalisation(NamedTuple):
    """Each predicate's scale, and the mean and variance of each output at each instant."""

    successes: Int[Array, ""]
    scale: Float[Array, " predicates"]
    mean: Float[Array, " values"]
    variance: Float[Array, " values"]

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        """A normalisation that has seen nothing."""
        values = jnp.zeros(len(problem.model.outputs) * problem.model.time.size)
        return cls(jnp.int32(0), jnp.ones(len(predicates(problem._implications))), values, values)

    @property
    def ready(self) -> Bool[Array, ""]:
        """Whether it has seen enough, and stays as it is."""
        return self.successes >= _ENOUGH

    def updated(self, problem: Problem, batch: Batch) -> "Normalisation":
        """The normalisation after a batch."""
        return if_needed(~self.ready, lambda: self._pooled(problem, batch), lambda: self)

    def _pooled(self, problem: Problem, batch: Batch) -> "Normalisation":
        values, added = _values(problem, batch), batch.ok.sum(dtype=jnp.int32)
        share = added / (self.successes + added)
        shift = values.mean(1, where=batch.ok) - self.mean
        variance = (1 - share) * (self.variance + share * shift**2)
        variance += share * values.var(1, where=batch.ok)
        scale = predicate_scales(problem._implications, batch.traces)
        pooled = Normalisation(self.successes + added, scale, self.mean + share * shift, variance)
        return select(self.ready | (added == 0), self, pooled)

    def standardised(self, problem: Problem, batch: Batch) -> Float[Array, "values batch"]:
        """How many spreads each value lies from its mean: 0 if it never varied, or failed."""
        spreads = (_values(problem, batch) - self.mean[:, None]) / jnp.sqrt(self.variance)[:, None]
        known = batch.ok & jnp.isfinite(spreads)
        return jnp.where(known, jnp.clip(spreads, -_FARTHEST, _FARTHEST), 0)


def _values(problem: Problem, batch: Batch) -> Float[Array, "values batch"]:
    return jnp.concatenate([batch.traces[name].T for name in problem.model.outputs])
