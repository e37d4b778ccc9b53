"""Derivatives of implicit steps that never raise."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree


def has_known_stages(solver: diffrax.AbstractSolver) -> bool:
    """Whether `QuietImplicit` can wrap this solver."""
    return type(solver) is diffrax.ImplicitEuler or isinstance(solver, diffrax.AbstractDIRK)


class QuietImplicit(diffrax.AbstractWrappedSolver):
    """A diagonally implicit solver whose steps are diffrax's, and whose derivatives are not.

    diffrax differentiates its root finder with a linear solve that raises on any NaN, so one
    failed simulation would end a whole population's gradient.
    """

    solver: Any  # type: ignore[misc]

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        """That of the wrapped solver."""
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        """That of the wrapped solver."""
        return self.solver.interpolation_cls

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        """Nothing is kept between steps."""

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> Any:
        """The vector field."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        """One step, with neither dense output nor memory."""
        field = eqx.filter_closure_convert(lambda t, y: terms.vf(t, y, args), t0, y0)
        y1, (error, result, _) = _step((field, t0, t1, y0), self.solver)
        return y1, error, {}, None, result


@eqx.filter_custom_jvp
def _step(problem: PyTree, solver: Any) -> Any:
    field, t0, t1, y0 = problem
    term = diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t, t0.dtype), y))
    memory = solver.init(term, t0, t1, y0, None)
    y1, error, dense, _, result = solver.step(term, t0, t1, y0, None, memory, True)
    stages = dense["k"] if "k" in dense else jax.tree.map(lambda a, b: (a - b)[None], y1, y0)
    return y1, (error, result, stages)


@_step.def_jvp
def _step_jvp(primals: PyTree, tangents: PyTree) -> Any:
    problem, solver = primals
    y1, extras = _step(problem, solver)
    _, result, stages = extras
    stages = jax.vmap(lambda stage: ravel_pytree(stage)[0])(stages)
    # A failed attempt may be retried, and must leave no NaN in the gradient.
    solved = (result == diffrax.RESULTS.successful) & jnp.isfinite(stages).all()

    def through_stages(problem: PyTree) -> Any:
        field, t0, t1, y0 = problem
        h = jnp.where(solved, t1 - t0, 0)
        return _linearised(solver, field, t0, h, y0, jnp.where(solved, stages, 0))

    _, tangent = eqx.filter_jvp(through_stages, (problem,), tangents[:1])
    return (y1, extras), (tangent, jax.tree.map(lambda _: None, extras))


def _linearised(
    solver: Any, field: Any, t: Array, h: Array, y: PyTree, stages: Float[Array, "stages size"]
) -> Any:
    """The step through its solved `stages`, with the implicit function theorem's derivative."""
    start, unravel = ravel_pytree(y)
    nodes, rows, weights = _tableau(solver)

    def take_stage(stages: Array, stage: Any) -> tuple[Array, None]:
        index, node, row = stage

        def increment(own: Array) -> Array:
            at = unravel(start + row @ stages.at[index].set(own))
            return h * ravel_pytree(field(t + node * h, at))[0]

        own = jax.lax.stop_gradient(stages[index])
        matrix = jnp.eye(start.size) - jax.lax.stop_gradient(jax.jacfwd(increment)(own))
        moved = increment(own)
        change = jnp.linalg.solve(matrix, moved - jax.lax.stop_gradient(moved))
        return stages.at[index].set(own + change), None

    stages, _ = jax.lax.scan(take_stage, stages, (np.arange(len(nodes)), nodes, rows))
    return unravel(start + weights @ stages)


def _tableau(solver: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if type(solver) is diffrax.ImplicitEuler:
        return np.ones(1), np.ones((1, 1)), np.ones(1)
    tableau = solver.tableau
    rows = np.diag(tableau.a_diagonal).astype(float)
    for index, row in enumerate(tableau.a_lower, 1):
        rows[index, :index] = row
    return np.array([tableau.c1, *tableau.c]), rows, tableau.b_sol
