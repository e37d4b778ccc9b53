"""Advance an ODE by one step of a diffrax solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.systems.ode.implicit import QuietImplicit, has_known_stages
from osejax.systems.ode.state import State

Stage = tuple[float, np.ndarray, float]
# The derivative at a time and a state. The last argument numbers the stage, where it is known.
Field = Callable[[Float[Array, ""], State, Any], State]


def innermost(solver: Any) -> Any:
    """The solver inside wrappers such as `HalfSolver`."""
    return innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def with_innermost(solver: Any, inner: Any) -> Any:
    """`solver` with another solver inside its wrappers."""
    return inner if innermost(solver) is solver else eqx.tree_at(innermost, solver, inner)


def explicit_stages(solver: diffrax.AbstractSolver) -> list[Stage] | None:
    """Each stage's node, row and weight, or `None` if the solver is not explicit Runge-Kutta."""
    if type(solver) is diffrax.Euler:
        return [(0.0, np.zeros(0), 1.0)]
    if innermost(solver) is not solver or not isinstance(solver, diffrax.AbstractERK):
        return None
    tableau: Any = solver.tableau
    nodes, rows = [0.0, *tableau.c.tolist()], [np.zeros(0), *tableau.a_lower]
    # Trailing stages without weight serve only the error estimate.
    weights = np.trim_zeros(tableau.b_sol, "b").tolist()
    return list(zip(nodes, rows, weights, strict=False))


def diffrax_step(
    solver: diffrax.AbstractSolver, field: Field, t: Array, h: Array, y: State
) -> tuple[State, State | None, Bool[Array, ""]]:
    """One step of length `h`: the new state, its estimated error, and whether it was solved."""
    term = diffrax.ODETerm(lambda elapsed, y, _: field(t + elapsed, y, None))
    zero, inner = jnp.zeros_like(h), innermost(solver)
    if isinstance(inner, diffrax.AbstractRungeKutta):  # its default loop has no forward mode
        inner = eqx.tree_at(lambda s: s.scan_kind, inner, "bounded", is_leaf=lambda x: x is None)
    solver = with_innermost(solver, QuietImplicit(inner) if has_known_stages(inner) else inner)
    # Starting afresh discards the slope that an FSAL solver would carry across a jump.
    memory = solver.init(term, zero, h, y, None)
    y, error, _, _, result = solver.step(term, zero, h, y, None, memory, made_jump=True)
    return y, error, jnp.asarray(result == diffrax.RESULTS.successful)
