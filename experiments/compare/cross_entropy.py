"""A whole method in one file, to copy: `./run compare experiments/compare/cross_entropy.py`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from osejax.search import Batch, Library, Method, Problem

Gaussian = tuple[Float[Array, " size"], Float[Array, " size"]]


class CrossEntropy(Method):
    """Sample from a Gaussian, and move it towards the best quarter of each batch."""

    per_requirement = True
    rate: float = 0.5

    def init(self, problem: Problem, library: Library, key: Array) -> Gaussian:
        """A mean and a spread that cover the unit cube."""
        return jnp.full(problem.space.size, 0.5), jnp.full(problem.space.size, 0.5)

    def ask(
        self, problem: Problem, state: Gaussian, library: Library, key: Array
    ) -> tuple[Float[Array, "batch size"], Gaussian]:
        """Draw a batch. The loop clips it to the cube."""
        mean, spread = state
        return mean + spread * jax.random.normal(key, (self.batch_size, mean.size)), state

    def tell(self, problem: Problem, state: Gaussian, batch: Batch) -> Gaussian:
        """Blend in the Gaussian that fits the best points."""
        elite, _, _ = batch.best(max(self.batch_size // 4, 1))
        fitted = elite.mean(0), elite.std(0) + 0.01
        return jax.tree.map(lambda old, new: old + self.rate * (new - old), state, fitted)
