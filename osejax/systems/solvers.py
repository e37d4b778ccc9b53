"""Advance an ODE over one step with any diffrax solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.systems.loops import capped_while, select

State = dict[str, Any]
Stage = tuple[float, np.ndarray, float]
# The derivative at a time and a state. The last argument numbers the stage, where it is known.
Field = Callable[[Float[Array, ""], State, Any], State]
# On the CPU, XLA repeats the work of each unrolled stage in all later ones. Beyond this many
# stages, a loop over them runs faster and compiles much faster.
_UNROLLED_STAGES = 3


def explicit_stages(solver: diffrax.AbstractSolver) -> list[Stage] | None:
    """Each stage's node, row and weight, or `None` if the solver is not explicit Runge-Kutta."""
    if type(solver) is diffrax.Euler:
        return [(0.0, np.zeros(0), 1.0)]
    if not isinstance(solver, diffrax.AbstractERK):
        return None
    tableau: Any = solver.tableau
    nodes, rows = [0.0, *tableau.c.tolist()], [np.zeros(0), *tableau.a_lower]
    # Trailing stages without weight serve only the error estimate.
    weights = np.trim_zeros(tableau.b_sol, "b").tolist()
    return list(zip(nodes, rows, weights, strict=False))


def fixed_step(
    solver: diffrax.AbstractSolver, field: Field, t: Array, h: Array, y: State
) -> tuple[State, Bool[Array, ""]]:
    """One step of length `h`. Returns the new state and whether the solver succeeded."""
    if (stages := explicit_stages(solver)) is None:
        y, _, succeeded = _diffrax_step(solver, field, t, h, y)
        return y, succeeded
    slopes: list[State] = []
    if len(stages) > _UNROLLED_STAGES and jax.default_backend() == "cpu":
        slopes = _looped_slopes(stages, field, t, h, y)
    else:
        for index, (node, row, _) in enumerate(stages):
            slopes.append(field(t + node * h, _combine(y, h, row.tolist(), slopes), index))
    return _combine(y, h, [weight for *_, weight in stages], slopes), jnp.array(True)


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


def adaptive_steps(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    cap: int,
    field: Field,
    t: Array,
    h: Array,
    y: State,
) -> tuple[State, Bool[Array, ""]]:
    """Cover a length `h` in at most `cap` attempts, with step sizes that `controller` picks."""
    term = diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y, None))
    order: Any = solver.error_order(term)
    zero = jnp.zeros_like(h)
    # The controller works in time since `t`, which keeps short steps resolved in float32.
    _, memory = controller.init(term, zero, h, y, h, None, solver.func, order)

    def attempt(carry: Any) -> Any:
        _, done, until, y, memory = carry
        until = jnp.minimum(until, h)
        trial, error, succeeded = _diffrax_step(solver, field, t + done, until - done, y)
        error = jax.tree.map(lambda e: jnp.where(succeeded & ~jnp.isnan(e), e, jnp.inf), error)
        keep, done, until, _, memory, _ = controller.adapt_step_size(
            done, until, y, trial, None, error, order, memory
        )
        return done < h, done, until, select(jnp.asarray(keep), trial, y), memory

    start = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (h > 0, zero, h, y, memory)
    )
    unfinished, _, _, y, _ = capped_while(lambda carry: carry[0], attempt, start, cap)
    return y, ~unfinished


def _diffrax_step(
    solver: diffrax.AbstractSolver, field: Field, t: Array, h: Array, y: State
) -> tuple[State, Any, Bool[Array, ""]]:
    term = diffrax.ODETerm(lambda elapsed, y, _: field(t + elapsed, y, None))
    zero = jnp.zeros_like(h)
    if isinstance(solver, diffrax.AbstractRungeKutta):  # its default loop has no forward mode
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    # Starting afresh discards the slope that an FSAL solver would carry across a jump.
    memory = solver.init(term, zero, h, y, None)
    y, error, _, _, result = solver.step(term, zero, h, y, None, memory, made_jump=True)
    return y, error, jnp.asarray(result == diffrax.RESULTS.successful)


def _combine(y: State, h: Array, weights: list[Any], slopes: list[State]) -> State:
    def update(value: Array, *rates: Array) -> Array:
        pairs = zip(weights, rates, strict=True)
        terms = [weight * rate for weight, rate in pairs if isinstance(weight, Array) or weight]
        return value + h * sum(terms[1:], terms[0]) if terms else value

    return jax.tree.map(update, y, *slopes)
