"""The random graph (RG): OSE with a uniform choice of parent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from osejax.search.library import Library
from osejax.search.method import Points, Problem
from osejax.search.methods.perturbation import Perturbing, perturb


class RandomGraph(Perturbing):
    """Perturb an input that is picked uniformly from the library.

    Attributes:
        crossover: The probability that a value of the input changes.
        scale: The scale of the Cauchy step, as a share of the input's range.
        batch_size: Parents picked from the same library. The paper's is 1.
    """

    def ask(
        self, problem: Problem, state: None, library: Library, key: Array
    ) -> tuple[Points, None]:
        """Children of random parents, or uniform points while there are none."""
        pick_key, step_key, fresh_key = jax.random.split(key, 3)
        ranks = jnp.cumsum(library.usable)
        picks = jax.random.randint(pick_key, (self.batch_size,), 0, ranks[-1])
        parents = library.points[jnp.searchsorted(ranks, picks, side="right")]
        children = perturb(step_key, parents, self.crossover, self.scale)
        uniform = jax.random.uniform(fresh_key, children.shape)
        return jnp.where(ranks[-1] > 0, children, uniform), state
