"""For a miner whose nearest traces are no counterexamples at any value.

In `always (y > 10 implies always (y > c))`, a trace that peaks at just 10 and then falls far seems
nearer to a violation than the last counterexample. By rounding, it may even seem to be one.
"""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.search import Auto, Batch, Method, Problem
from osejax.search.methods.auto.normalisation import Normalisation
from osejax.signals.trace import Trace
from osejax.stl import Formula, evaluate, robustness

_CLEAR = 1e-3  # of the deepest violation


class Anchor(eqx.Module):
    """The formula at the unsafe end of the range, and a margin that rounding does not explain."""

    formula: Formula
    margin: Float[np.ndarray, ""]

    @classmethod
    def among(cls, formula: Formula, traces: Trace) -> Self:
        """With the margin that suits these traces."""
        scores = np.asarray(robustness(formula, traces))
        return cls(formula, np.asarray(-_CLEAR * scores[np.isfinite(scores)].min(initial=0)))

    def holds(self, traces: Trace) -> Bool[Array, " count"]:
        """The traces that violate the formula clearly."""
        scores, satisfied = evaluate(self.formula, traces)
        return ~satisfied & (scores <= -self.margin)


class Anchored(Auto):
    """Takes the traces that its anchor holds as leads before others."""

    anchor: Anchor = eqx.field(kw_only=True)

    def _distance(
        self, problem: Problem, batch: Batch, normalisation: Normalisation
    ) -> Float[Array, "aims batch"]:
        distance = super()._distance(problem, batch, normalisation)
        return distance + ~self.anchor.holds(batch.traces)  # a whole spread of a predicate


def anchored(method: Method, anchor: Anchor) -> Method:
    """`auto` with its settings and an anchor. Other methods stay as they are."""
    if type(method) is not Auto:
        return method
    names = (field.name for field in dataclasses.fields(method) if field.init)
    return Anchored(anchor=anchor, **{name: getattr(method, name) for name in names})
