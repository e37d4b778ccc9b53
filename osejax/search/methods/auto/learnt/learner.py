"""How much of a batch a learnt model gets: all while it pays, and then less and less."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from osejax.backend import on_cpu, staged
from osejax.search.method import Points, Problem
from osejax.search.methods.auto.leads import is_progress
from osejax.search.methods.auto.learnt.descent import proposals
from osejax.search.methods.auto.learnt.examples import Examples
from osejax.search.methods.auto.mutations import pick

_MOST_ROWS = 16  # of a batch
_FEWEST_EXAMPLES = 2
_GRACE, _LIMIT = 8, 32  # fruitless proposals at which the share starts to fall, and is 0
_EARLY, _EARLY_SHARE = 200, 0.2  # the least share, during a run's first simulations


class Learner(NamedTuple):
    """The examples, and how the learnt model's proposals have done."""

    examples: Examples
    fruitless: Int[Array, " aims"]  # its proposals for each requirement, less those forgiven
    mark: Float[Array, " aims"]  # the distance at the last progress, which no restart forgets

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        """One that has seen nothing."""
        aims = len(problem.aims)
        return cls(Examples.empty(problem), jnp.zeros(aims, jnp.int32), jnp.full(aims, jnp.inf))

    def ask(
        self,
        key: Array,
        problem: Problem,
        scale: Float[Array, " predicates"],
        batch_size: int,
        successes: Int[Array, ""],
    ) -> tuple[Points, Int[Array, " batch"], "Learner"]:
        """Points, of which those that are left to other sources are NaN, and their aims."""
        draw_key, search_key = jax.random.split(key)
        for_aim, for_use = jax.random.uniform(draw_key, (2, min(batch_size, _MOST_ROWS)))
        least = jnp.where(successes < _EARLY, _EARLY_SHARE, 0)
        share = jnp.clip((_LIMIT - self.fruitless) / (_LIMIT - _GRACE), least, 1)
        aim = pick(for_aim, jnp.where(problem.falsified, 0.0, 1.0))
        is_used = (for_use < share[aim]) & ~problem.falsified[aim]
        is_used &= self.examples.is_filled.sum() >= _FEWEST_EXAMPLES

        points = _only_if(
            is_used.any(), lambda: proposals(search_key, problem, self.examples, scale, aim)
        )
        # A search that ends on nothing new counts too, or it would be paid for in every round.
        fruitless = jnp.minimum(self.fruitless.at[aim].add(is_used.astype(jnp.int32)), _LIMIT)
        return jnp.where(is_used[:, None], points, jnp.nan), aim, self._replace(fruitless=fruitless)

    def credited(
        self, is_own: Bool[Array, "aims batch"], distance: Float[Array, "aims batch"]
    ) -> "Learner":
        """After a batch. Its own progress clears its record, and any other earns it a few tries."""
        gains = is_progress(distance, self.mark[:, None])
        fruitless = jnp.maximum(self.fruitless - 2 * gains.any(1), 0)
        return self._replace(
            fruitless=jnp.where((is_own & gains).any(1), 0, fruitless),
            mark=jnp.where(gains.any(1), distance.min(1), self.mark),
        )


def _only_if(is_needed: Bool[Array, ""], compute: Callable[[], Points]) -> Points:
    """`compute()` or zeros. On a CPU, mapped runs take turns, so only those in need pay."""
    jaxpr, constants, run = staged(compute)
    (result,) = jaxpr.outvars

    def either(is_needed: Array, constants: list[Array]) -> Points:
        nothing = jnp.zeros(result.aval.shape, result.aval.dtype)  # type: ignore[attr-defined]
        return jax.lax.cond(is_needed, run, lambda _: nothing, constants)

    if on_cpu():
        return jax.custom_batching.sequential_vmap(either)(is_needed, constants)
    return either(eqxi.unvmap_any(is_needed), constants)
