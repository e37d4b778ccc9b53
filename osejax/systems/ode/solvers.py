"""Advance an ODE by one step of a diffrax solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.backend import on_cpu
from osejax.systems.ode.implicit import QuietImplicit, has_known_stages
from osejax.systems.ode.state import State

Stage = tuple[float, np.ndarray, float]
# The derivative at a time and a state. The last argument numbers the stage, where it is known.
Field = Callable[[Float[Array, ""], State, Any], State]
# On the CPU, XLA repeats the work of each unrolled stage in all later ones. Beyond this many
# stages, a loop over them runs faster and compiles much faster.
_UNROLLED_STAGES = 3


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


def explicit_step(stages: list[Stage], field: Field, t: Array, h: Array, y: State) -> State:
    """One Runge-Kutta step of length `h`, without the cost of an error estimate."""
    slopes: list[State] = []
    if len(stages) > _UNROLLED_STAGES and on_cpu():
        slopes = _looped_slopes(stages, field, t, h, y)
    else:
        for index, (node, row, _) in enumerate(stages):
            slopes.append(field(t + node * h, _combine(y, h, row.tolist(), slopes), index))
    return _combine(y, h, [weight for *_, weight in stages], slopes)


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


def _looped_slopes(stages: list[Stage], field: Field, t: Array, h: Array, y: State) -> list[State]:
    """The slope at each stage, from a loop that shifts the newest into a list."""
    count = len(stages)
    nodes = np.array([node for node, *_ in stages])
    rows = np.array([np.pad(row, (count - 1 - row.size, 0)) for _, row, _ in stages])

    def take_stage(slopes: list[State], stage: Any) -> tuple[list[State], None]:
        index, node, weights = stage
        return [*slopes[1:], field(t + node * h, _combine(y, h, weights, slopes[1:]), index)], None

    empty = [jax.tree.map(lambda value: 0 * value, y)] * count  # varies with y: see `tied_to`
    return jax.lax.scan(take_stage, empty, (np.arange(count), nodes, list(rows.T)))[0]


def _combine(y: State, h: Array, weights: list[Any], slopes: list[State]) -> State:
    def update(value: Array, *rates: Array) -> Array:
        pairs = zip(weights, rates, strict=True)
        terms = [weight * rate for weight, rate in pairs if isinstance(weight, Array) or weight]
        return value + h * sum(terms[1:], terms[0]) if terms else value

    return jax.tree.map(update, y, *slopes)
