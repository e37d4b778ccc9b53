"""Reading the library once for each of many targets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from osejax.backend import on_cpu
from osejax.trees import row_of

Rows = list[tuple[Int[Array, " targets"], ...]]  # for each array, an index for each `vmap` over it


def for_each_target(select: Callable[[PyTree], PyTree], targets: PyTree) -> PyTree:
    """Apply `select` to a batch: in turn on a CPU, where each pass then stays in the cache.

    Under `vmap` the runs take turns too, since gathering a row from each library is far slower
    than slicing one. So each target is told its row of the arrays that `select` reads.
    """
    if not on_cpu():
        return jax.vmap(select)(targets)
    closed, result = jax.make_jaxpr(select, return_shape=True)(row_of(targets, 0))

    @jax.custom_batching.custom_vmap
    def in_turn(stacks: list[Array], rows: Rows, targets: PyTree) -> list[Array]:
        def one(turn: tuple[Rows, PyTree]) -> list[Array]:
            read = [stack[row] for stack, row in zip(stacks, turn[0], strict=True)]
            return jax.core.eval_jaxpr(closed.jaxpr, read, *jax.tree.leaves(turn[1]))

        return jax.lax.map(one, (rows, targets))

    @in_turn.def_vmap
    def for_runs(
        runs: int, mapped: PyTree, stacks: list[Array], rows: Rows, targets: PyTree
    ) -> tuple[list[Array], list[bool]]:
        def flat(leaf: Array, is_mapped: bool) -> Array:
            leaf = leaf if is_mapped else jnp.broadcast_to(leaf, (runs, *leaf.shape))
            return jax.lax.collapse(leaf, 0, 2)

        targets = jax.tree.map(flat, targets, mapped[2])
        run = jnp.repeat(jnp.arange(runs), len(jax.tree.leaves(targets)[0]) // runs)
        rows = [
            (run,) * is_mapped + tuple(flat(index, False) for index in row)
            for row, is_mapped in zip(rows, mapped[0], strict=True)
        ]
        chosen = in_turn(stacks, rows, targets)
        return [leaf.reshape(runs, -1, *leaf.shape[1:]) for leaf in chosen], [True] * len(chosen)

    chosen = in_turn(list(map(jnp.asarray, closed.consts)), [()] * len(closed.consts), targets)
    return jax.tree.unflatten(jax.tree.structure(result), chosen)
