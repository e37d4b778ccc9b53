"""Nonuniform random sampling (NR), which prefers extreme values held for long."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.errors import InputError, check_count
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.seen import Seen
from osejax.signals.space import InputSpace

_MAX_LEVEL = 20  # finer fractions are lost in float32
_DRY_DRAWS = 2**17  # after this many draws without a new input, none is taken to be left


def default_holds(space: InputSpace) -> tuple[int, ...]:
    """Half the horizon for levels 0 and 1, and 1 / (level + 1) of it for the finer levels."""
    free = sum(lower < upper for lower, upper in space.inputs.values())
    levels, segments = range(11 if free == 1 else 7), len(space._layout.times)
    return tuple(max(1, round(segments / (max(level, 1) + 1))) for level in levels)


def sample_nonuniform(
    key: Array, space: InputSpace, count: int, holds: Sequence[int] | None = None
) -> Float[Array, "count size"]:
    """Draw points piece by piece. A piece of total level L lasts `holds[L]` segments."""
    holds = holds or default_holds(space)
    layout = space._layout
    bounds, segments = [*space.bounds, *layout.jump_bounds()], len(layout.times)
    free = np.array([lower < upper for lower, upper in bounds])
    signals, searched = np.split(free, [len(space.names)])
    piece_key, searched_key = jax.random.split(key)
    pieces = -(-segments // min(holds))
    values, levels = _draw(piece_key, (count, pieces), signals, len(holds) - 1)
    ends = jnp.cumsum(jnp.asarray(holds)[levels], axis=1)
    piece = jax.vmap(jnp.searchsorted, (0, None))(ends, jnp.arange(1, segments + 1))
    rows = jnp.take_along_axis(values, piece[..., None], axis=1)
    return space.join(rows, _draw(searched_key, (count,), searched, max(len(holds) - 1, 10))[0])


def _draw(
    key: Array, shape: tuple[int, ...], free: Bool[np.ndarray, " entries"], top: int
) -> tuple[Float[Array, "*shape entries"], Int[Array, "*shape"]]:
    """Fractions with probability proportional to 2^-L, where their levels sum to L <= `top`."""
    # A level's fractions weigh 1/2 together, but for the two of level 0, which weigh 1 each.
    weight = np.array([2.0] + [0.5] * top)
    after = np.ones(top + 1)  # the weight of the entries still to come, by the levels left
    tables = np.ones((len(free), top + 1, top + 1))
    for entry in np.flatnonzero(free)[::-1]:
        left = np.arange(top + 1)[:, None] - np.arange(top + 1)
        totals = np.cumsum(np.where(left >= 0, weight * after[left], 0), axis=1)
        tables[entry], after = totals / totals[:, -1:], totals[:, -1] / totals.max()

    def one_entry(left: Any, scanned: tuple[Array, Array]) -> tuple[Any, Array]:
        table, (chance, place) = scanned
        level = (table[left] <= chance[..., None]).sum(-1, dtype=jnp.int32)
        parts = (1 << level).astype(place.dtype)
        fraction = (2 * jnp.floor(place * parts / 2) + 1) / parts
        return left - level, jnp.where(level == 0, jnp.round(place), fraction)

    draws = jax.random.uniform(key, (len(free), 2, *shape))
    start: Any = jnp.full(shape, top, jnp.int32)
    left, values = jax.lax.scan(one_entry, start, (jnp.asarray(tables), draws))
    return jnp.where(free, jnp.moveaxis(values, 0, -1), 0), top - left


def _as_holds(holds: Sequence[int] | None) -> tuple[int, ...] | None:
    if holds is None:
        return None
    if not isinstance(holds, Sequence) or not 1 <= len(holds) <= _MAX_LEVEL + 1:
        raise InputError(f"holds must list 1 to {_MAX_LEVEL + 1} segment counts, not {holds!r}.")
    return tuple(check_count("each of holds", hold) for hold in holds)


class NonuniformState(NamedTuple):
    """The inputs so far, and the draws since the last new one."""

    seen: Seen
    dry: Int[Array, ""]


class Nonuniform(Method):
    """Sample inputs made of pieces, where simpler values are likelier and last longer.

    Level 0 holds the two bounds, level 1 the middle, level 2 the quarters, and so on. Repeats are
    never simulated, and the run ends when no new input turns up.

    Attributes:
        holds: The segments that a piece lasts, by the sum of its values' levels. The length sets
            the finest level. Default: half the horizon at first, and 1 / (level + 1) of it later,
            to level 10 for one input and to level 6 for several.
    """

    _learns: ClassVar[bool] = False
    holds: tuple[int, ...] | None = eqx.field(default=None, static=True, converter=_as_holds)

    def init(self, problem: Problem, library: Library, key: Array) -> NonuniformState:
        """Nothing is seen yet."""
        return NonuniformState(Seen.empty(), jnp.int32(0))

    def adopt(self, problem: Problem, state: NonuniformState, known: Batch) -> NonuniformState:
        """The known inputs are not drawn again."""
        return state._replace(seen=state.seen.add(problem.space, known.points, known.ok))

    def ask(
        self, problem: Problem, state: NonuniformState, library: Library, key: Array
    ) -> tuple[Points, NonuniformState]:
        """Draw until the batch is full of new inputs, or none seems to be left."""
        space, rows = problem.space, self.batch_size
        draws = max(2 * rows, 128)

        def wanting(carry: tuple[Array, Array, Points, NonuniformState]) -> Array:
            return (carry[1] < rows) & (carry[3].dry < _DRY_DRAWS)

        def draw(
            carry: tuple[Array, Array, Points, NonuniformState],
        ) -> tuple[Array, Array, Points, NonuniformState]:
            turn, filled, points, (seen, dry) = carry
            drawn = sample_nonuniform(jax.random.fold_in(key, turn), space, draws, self.holds)
            novel = seen.novel(space, drawn)
            place = jnp.where(novel, filled + jnp.cumsum(novel) - 1, rows)
            taken = place < rows
            state = NonuniformState(
                seen.add(space, drawn, taken), jnp.where(novel.any(), 0, dry + draws)
            )
            filled += taken.sum(dtype=jnp.int32)
            return turn + 1, filled, points.at[place].set(drawn, mode="drop"), state

        nothing = jnp.full((rows, space.size), jnp.nan, float)
        return jax.lax.while_loop(wanting, draw, (jnp.int32(0), jnp.int32(0), nothing, state))[2:]
