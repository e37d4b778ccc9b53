"""`auto` with one ingredient taken out at a time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from osejax.search import OSE, Auto, Batch, Method, Nonuniform, Problem
from osejax.stl import predicates


class ByRobustness(Auto):
    """Ranks inputs by robustness, in units of each requirement's typical predicate."""

    def _distance(
        self, problem: Problem, batch: Batch, scale: Float[Array, " predicates"]
    ) -> Float[Array, "batch aims"]:
        every = predicates(problem.formulas)
        rows = [[every.index(p) for p in predicates(formula)] for formula in problem.formulas]
        return batch.robustness / jnp.stack([scale[jnp.array(own)].mean() for own in rows])


class CauchyOnly(Auto):
    """Mutates only by the paper's step."""

    _mutations: ClassVar[tuple[str, ...]] = ("cauchy",)


class Incurious(Auto):
    """Mutates every lead equally often."""

    _curiosity: ClassVar[float] = 0.0


# The methods of one group differ only in real-valued settings, so they compile once.
GROUPS: list[dict[str, Method]] = [
    {
        "auto": Auto(),
        "no pulls: one lead": Auto(diversity=0),
        "no restarts": Auto(patience=1e9),
        "no NR after the opening": Auto(nonuniform=0),
        "no OSE": Auto(exploration=0),
    },
    {"robustness in place of the distance": ByRobustness()},
    {"Cauchy steps only": CauchyOnly()},
    {"all leads equally often": Incurious()},
    {"OSE alone": OSE(batch_size=16)},
    {"NR alone": Nonuniform()},
]
