"""Uniform random sampling (UR)."""

from typing import ClassVar

import jax
from jaxtyping import Array

from osejax.search.library import Library
from osejax.search.method import Method, Points, Problem


class Uniform(Method):
    """Draw every value of every input uniformly from its range."""

    _learns: ClassVar[bool] = False

    def ask(
        self, problem: Problem, state: None, library: Library, key: Array
    ) -> tuple[Points, None]:
        """Fresh points, whatever came before."""
        return jax.random.uniform(key, (self.batch_size, problem.space.size)), state
