"""The most promising inputs for each requirement, kept diverse, for the `auto` method.

A requirement has several niches. Each keeps the input that is best by its own measure: the
distance to violation, plus a pull towards a high or a low value of one output at one instant.
Weak pulls keep the best inputs. Strong pulls keep unlike ones, which lead out of local minima.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from osejax.search.method import Points
from osejax.trees import select

NICHES = 24
_WEAKEST_PULL = 0.003  # as a share of the strongest
_PROGRESS = 0.95  # a distance must fall to this share of the last mark to count as progress
_NEWS = 0.1  # a niche counts as untried again once it gains this share of its pull


class Leads(NamedTuple):
    """One requirement's niches. `vmap` gives every field a leading axis of requirements."""

    probe: Int[Array, " niches"]  # the output and instant that pulls, as an index into all values
    pull: Float[Array, " niches"]
    points: Float[Array, "niches size"]
    score: Float[Array, " niches"]  # infinite while the niche is empty
    tries: Int[Array, " niches"]  # the mutations of each point since its niche last gained
    mark: Float[Array, ""]  # the distance at the last progress
    stalled: Int[Array, ""]  # the simulations spent on this requirement since then
    restarts: Int[Array, ""]

    @classmethod
    def empty(cls, key: Array, size: int, values: int, strongest: ArrayLike) -> Self:
        """Niches with random probes, among the `values` numbers that a trace has."""
        place, side = jax.random.uniform(key, (2, NICHES))
        strength = strongest * _WEAKEST_PULL ** jnp.linspace(0, 1, NICHES)
        return cls(
            probe=(place * values).astype(jnp.int32),
            pull=jnp.where(side < 0.5, strength, -strength),
            points=jnp.zeros((NICHES, size)),
            score=jnp.full(NICHES, jnp.inf),
            tries=jnp.zeros(NICHES, jnp.int32),
            mark=jnp.array(jnp.inf),
            stalled=jnp.int32(0),
            restarts=jnp.int32(0),
        )

    def restarted(self, fresh: Self, patience: ArrayLike) -> "Leads":
        """`fresh` if these niches have stalled for longer than `patience`, else themselves."""
        return select(self.stalled > patience, fresh._replace(restarts=self.restarts + 1), self)

    def updated(
        self,
        points: Points,
        distance: Float[Array, " batch"],
        values: Float[Array, "values batch"],
        spent: Int[Array, ""],
    ) -> "Leads":
        """Offer each niche a batch, of which `spent` rows were proposed for this requirement.

        `values` are the outputs in units of their spread. Ties go to the newcomer, so that the
        search drifts across plateaus.
        """
        scores = distance + self.pull[:, None] * values[self.probe]
        row, score = scores.argmin(1), scores.min(1)
        better = (score <= self.score) & (score < jnp.inf)
        gained = distance.min() < jnp.where(self.mark < 0, 1 / _PROGRESS, _PROGRESS) * self.mark
        return self._replace(
            points=jnp.where(better[:, None], points[row], self.points),
            score=jnp.where(better, score, self.score),
            tries=jnp.where(score < self.score - _NEWS * abs(self.pull), 0, self.tries),
            mark=jnp.where(gained, distance.min(), self.mark),
            stalled=jnp.where(gained, 0, self.stalled + spent),
        )
