"""What the first simulations tell about a model's signals, and the distance that uses it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.backend import if_needed
from osejax.search.method import Batch, Problem
from osejax.signals.trace import Status, Trace
from osejax.stl import predicate_scales, predicates
from osejax.stl.semantics.guides import gradable, graded_distance
from osejax.trees import replaced, select

_ENOUGH = 8  # successful simulations; after them it never changes, so distances stay comparable
_MOST_OUTPUTS = 8
_LEAN = 0.45  # the most that an integer is moved, which keeps it nearest to its own value


class Normalisation(NamedTuple):
    """Each predicate's scale, and a linear estimate of the integer outputs from the real ones.

    Speed and RPM, say, tell how near a gear is to shifting. That gives a plateau of gears a slope.
    """

    successes: Int[Array, ""]
    scale: Float[Array, " predicates"]
    estimate: Float[Array, "1+real integer"]

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        """A normalisation that has seen nothing."""
        real, integer = _estimated(problem)
        scale = jnp.ones(len(predicates(problem._implications)))
        return cls(jnp.int32(0), scale, jnp.zeros((1 + len(real), len(integer))))

    @property
    def ready(self) -> Bool[Array, ""]:
        """Whether it has seen enough, and stays as it is."""
        return self.successes >= _ENOUGH

    def updated(self, problem: Problem, added: Int[Array, ""], sample: Trace) -> "Normalisation":
        """The normalisation after `added` more successes, from traces that include them."""

        def fitted() -> Normalisation:
            scale = predicate_scales(problem._implications, sample)
            new = Normalisation(self.successes + added, scale, _regression(problem, sample))
            return select(self.ready | (added == 0), self, new)

        return if_needed(~self.ready, fitted, lambda: self)

    def distance(self, problem: Problem, batch: Batch) -> Float[Array, "aims batch"]:
        """How far each trace is from a counterexample; infinite if it failed."""
        traces = self._leaning(problem, batch.traces)
        distance = graded_distance(problem._implications, traces, self.scale)[:, problem.aims]
        if problem.worst:  # the distance ends at the first violation, and the robustness goes on
            distance += jnp.nan_to_num(batch.robustness / self._typical(problem), posinf=0)
        return jnp.where(batch.ok, distance.T, jnp.inf)

    def _leaning(self, problem: Problem, traces: Trace) -> Trace:
        (real, integer), signals = _estimated(problem), traces.signals
        for name, (offset, *slopes) in zip(integer, self.estimate.T, strict=True):
            gap = sum(s * traces[r] for s, r in zip(slopes, real, strict=True)) + offset
            gap -= traces[name]
            signals[name] = traces[name] + _LEAN * gap / (0.7 + abs(gap))
        return replaced(traces, values=tuple(signals.values()))  # a new trace would refuse them

    def _typical(self, problem: Problem) -> Float[Array, " aims"]:
        """The mean scale of each requirement's predicates."""
        every = predicates(problem._implications)
        rows = [[every.index(own) for own in predicates(formula)] for formula in problem.formulas]
        typical = [self.scale[np.array(own)].mean() if own else 1.0 for own in rows]
        return jnp.stack(typical)[problem.aims]


def telling_outputs(problem: Problem) -> tuple[str, ...]:
    """The outputs that the formulas read, and then a few of the others."""
    outputs = problem.model.outputs
    read = {name for formula in problem._implications for name in formula.signals}
    ordered = sorted(outputs, key=lambda name: name not in read)
    return tuple(ordered[: max(len(read.intersection(outputs)), _MOST_OUTPUTS)])


def _estimated(problem: Problem) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The real outputs, and the integer ones that are estimated from them."""
    whole = problem.model.integer_outputs
    real = tuple(name for name in telling_outputs(problem) if name not in whole)[:_MOST_OUTPUTS]
    integer = gradable(problem._implications, whole) if real else ()
    return real if integer else (), integer


def _regression(problem: Problem, sample: Trace) -> Float[Array, "1+real integer"]:
    real, integer = _estimated(problem)
    if not integer:
        return jnp.zeros((1, 0))
    values = jnp.stack([sample[name] for name in (*real, *integer)])
    counts = jnp.broadcast_to((sample.status == Status.OK)[:, None], values.shape[1:]).ravel()
    values, cut = values.reshape(len(values), -1), len(real)
    mean, spread = values.mean(1, where=counts), values.std(1, where=counts)
    spread = jnp.where(spread > 1e-6 * abs(mean), spread, jnp.inf)[:cut, None]
    centred = jnp.where(counts, values - mean[:, None], 0) / jnp.sqrt(counts.sum())
    known = centred[:cut] / spread
    slopes = jnp.linalg.solve(known @ known.T + 0.01 * jnp.eye(cut), known @ centred[cut:].T)
    slopes /= spread
    return jnp.nan_to_num(jnp.concatenate([(mean[cut:] - mean[:cut] @ slopes)[None], slopes]))
