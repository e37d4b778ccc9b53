"""Projected gradient descent on smooth robustness."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from osejax.errors import InputError, check_count
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.perturbation import as_real, check_size
from osejax.signals.trace import Trace
from osejax.stl import predicate_scales, satisfied
from osejax.stl.semantics.smooth import smooth_scores
from osejax.systems.model import Model
from osejax.trees import select


@functools.cache
def _adam() -> Any:
    import optax  # which the other methods need not wait for

    return optax.adam(0.15, b1=0.5, b2=0.9)


class Descent(NamedTuple):
    """Where one start has got to."""

    point: Float[Array, " size"]
    optimiser: Any
    age: Int[Array, ""]
    best: Float[Array, ""]
    stalled: Int[Array, ""]  # steps since `best` fell; at `patience` the start is replaced


class GradientState(NamedTuple):
    """All starts, and why earlier ones were given up."""

    starts: Descent
    restarts: Int[Array, ""]
    unusable_gradients: Int[Array, ""]


class Gradient(Method):
    """Descend the smooth robustness through the model, staying within the bounds.

    Each predicate is scaled by its spread over the trace. Verdicts come from the exact semantics.
    A start is replaced by a uniform point when its gradient is zero or not finite, as sampled
    logic and integer outputs make it, or when its exact robustness stops falling.

    Attributes:
        optimiser: Any optax optimiser. It steps in the unit cube. Default: Adam.
        temperature: The temperature at a start's first step.
        cooling: Its factor with each step, down to a hundredth of `temperature`.
        patience: The steps without a new best robustness that end a start.
        batch_size: The starts that descend side by side. Default: 1.
    """

    per_requirement: ClassVar[bool] = True
    optimiser: Any = eqx.field(default_factory=_adam, static=True)
    temperature: ArrayLike = eqx.field(default=0.5, converter=as_real)
    cooling: ArrayLike = eqx.field(default=0.9, converter=as_real)
    patience: int = eqx.field(default=15, static=True)

    def __check_init__(self) -> None:
        import optax

        if not isinstance(self.optimiser, optax.GradientTransformation):
            raise InputError("optimiser must be an optax optimiser, such as optax.adam(0.1).")
        check_size("temperature", self.temperature)
        check_size("cooling", self.cooling)
        check_count("patience", self.patience)

    def default_batch_size(self, model: Model) -> int:
        """One start at a time spends the fewest simulations."""
        return 1

    def init(self, problem: Problem, library: Library, key: Array) -> GradientState:
        """Uniform starts."""
        points = jax.random.uniform(key, (self.batch_size, problem.space.size))
        return GradientState(jax.vmap(self._from)(points), jnp.int32(0), jnp.int32(0))

    def adopt(self, problem: Problem, state: GradientState, known: Batch) -> GradientState:
        """Start from the best known points."""
        best, _, _ = known.best(self.batch_size)
        points = state.starts.point.at[: len(best)].set(best)
        return state._replace(starts=jax.vmap(self._from)(points))

    def ask(
        self, problem: Problem, state: GradientState, library: Library, key: Array
    ) -> tuple[Points, GradientState]:
        """Each start's point, after replacing the spent ones."""
        spent = state.starts.stalled >= self.patience
        fresh = jax.vmap(self._from)(jax.random.uniform(key, state.starts.point.shape))
        starts = jax.vmap(select)(spent, fresh, state.starts)
        return starts.point, state._replace(starts=starts, restarts=state.restarts + spent.sum())

    def loss(
        self, problem: Problem, state: GradientState, row: Int[Array, ""], trace: Trace
    ) -> Array:
        """The smooth robustness of the requirement, at this start's temperature.

        While the trace breaks the assumption, it is that of the assumption's negation.
        """
        cooled = jnp.maximum(jnp.power(self.cooling, state.starts.age[row]), 0.01)
        scale = predicate_scales(problem.formulas, jax.lax.stop_gradient(trace))
        smooth = smooth_scores(problem.formulas, trace, self.temperature * cooled, scale)
        if problem.assumption is None:
            return smooth[problem.aims[0]]
        scale = predicate_scales(problem.assumption, jax.lax.stop_gradient(trace))
        margin = smooth_scores(problem.assumption, trace, self.temperature * cooled, scale)
        is_met = satisfied(problem.assumption, trace)
        return jnp.where(is_met, smooth[problem.aims[0]], -margin)

    def tell(self, problem: Problem, state: GradientState, batch: Batch) -> GradientState:
        """One step of the optimiser for each start."""
        gradient: Any = batch.gradient
        usable = jnp.isfinite(gradient).all(1) & (gradient != 0).any(1)
        starts = jax.vmap(self._step)(state.starts, gradient, batch.robustness[:, 0])
        moved = batch.ok & usable & (starts.point != state.starts.point).any(1)
        moved &= jnp.isfinite(starts.point).all(1)
        starts = starts._replace(stalled=jnp.where(moved, starts.stalled, self.patience))
        unusable = state.unusable_gradients + (batch.ok & ~usable).sum()
        return state._replace(starts=starts, unusable_gradients=unusable)

    def counters(self, state: GradientState) -> dict[str, Array]:
        """The restarts, and the gradients that were zero or not finite."""
        return {"restarts": state.restarts, "unusable_gradients": state.unusable_gradients}

    def _from(self, point: Float[Array, " size"]) -> Descent:
        best = jnp.asarray(jnp.inf, point.dtype)
        return Descent(point, self.optimiser.init(point), jnp.int32(0), best, jnp.int32(0))

    def _step(self, start: Descent, gradient: Array, robustness: Array) -> Descent:
        updates, memory = self.optimiser.update(gradient, start.optimiser, start.point)
        return Descent(
            jnp.clip(start.point + updates, 0, 1),
            memory,
            start.age + 1,
            jnp.minimum(start.best, robustness),
            jnp.where(robustness < start.best, 0, start.stalled + 1),
        )
