"""The few simulations that a model is learnt from: the newest, and the best."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from osejax.search.library import EMPTY
from osejax.search.method import Batch, Problem
from osejax.search.methods.auto.learnt.grid import Grid
from osejax.search.methods.auto.normalisation import telling_outputs
from osejax.signals.trace import Status, Trace

CAPACITY = 48


class Examples(NamedTuple):
    """Successful simulations, the newest first, and then zeros."""

    points: Float[Array, "capacity size"]
    values: Float[Array, "capacity outputs time"]
    robustness: Float[Array, "capacity aims"]
    is_filled: Bool[Array, " capacity"]

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        """No examples."""
        shape = len(telling_outputs(problem)), Grid.of(problem).stamps.array.size
        return cls(
            jnp.zeros((CAPACITY, problem.space.size)),
            jnp.zeros((CAPACITY, *shape)),
            jnp.zeros((CAPACITY, len(problem.aims))),
            jnp.zeros(CAPACITY, bool),
        )

    def with_batch(self, problem: Problem, batch: Batch) -> "Examples":
        """Add a batch. About half of the room goes to the best for the open requirements."""
        stride = Grid.of(problem).stride
        values = jnp.stack([batch.traces[n][:, ::stride] for n in telling_outputs(problem)], 1)
        new = Examples(batch.points, values, batch.robustness, batch.ok)
        both = jax.tree.map(lambda new, old: jnp.concatenate([new[::-1], old]), new, self)
        is_open = (
            jnp.ones(len(problem.aims), bool) if problem.falsified is None else ~problem.falsified
        )
        ranks = jnp.where(both.is_filled[:, None], both.robustness, jnp.inf).argsort(0).argsort(0)
        best = ranks.min(1, where=is_open, initial=len(ranks))
        claim = jnp.minimum((best + 0.5) * jnp.maximum(is_open.sum(), 1), both.is_filled.cumsum())
        chosen = jnp.where(both.is_filled, claim, jnp.inf).argsort()[:CAPACITY]
        kept = chosen[jnp.lexsort((chosen, ~both.is_filled[chosen]))]
        return jax.tree.map(
            lambda leaf: jnp.where(both.is_filled[kept], leaf[kept].T, jnp.zeros((), leaf.dtype)).T,
            both,
        )

    def traces(self, problem: Problem) -> Trace:
        """The examples as a batch."""
        return as_traces(problem, self.values, jnp.where(self.is_filled, int(Status.OK), EMPTY))


def as_traces(
    problem: Problem, values: Float[Array, "batch outputs time"], status: Array | None = None
) -> Trace:
    """Values on the grid, by the names of the outputs."""
    signals = {name: values[:, index] for index, name in enumerate(telling_outputs(problem))}
    integer = [name for name in problem.model.integer_outputs if name in signals]
    return Trace(Grid.of(problem).stamps, signals, integer=integer, status=status)
