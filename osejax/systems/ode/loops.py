"""A loop that is as fast as `while_loop` and can be differentiated in both modes."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
from jaxtyping import Array, Bool, PyTree

from osejax.trees import select

Carry = TypeVar("Carry")
_FLAT_TURNS = 64  # a longer loop is differentiated in blocks, each of which is skipped whole


def capped_while(
    going: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    cap: int,
) -> Carry:
    """Apply `body` while `going`, at most `cap` times. `going` must read only its argument."""
    return _loop((eqx.filter_closure_convert(body, start), start), going=going, cap=cap)


@eqx.filter_custom_jvp
def _loop(body_and_start: PyTree, *, going: Callable[..., Any], cap: int) -> PyTree:
    body, start = body_and_start
    # One test for the whole batch keeps the counter, and so the loop's control, scalar.
    return jax.lax.while_loop(
        lambda carry: (carry[0] < cap) & eqxi.unvmap_any(going(carry[1])),
        lambda carry: (carry[0] + 1, select(going(carry[1]), body(carry[1]), carry[1])),
        (0, start),
    )[1]


@_loop.def_jvp
def _loop_jvp(primals: PyTree, tangents: PyTree, *, going: Callable[..., Any], cap: int) -> PyTree:
    """Reverse mode needs a fixed length: run `cap` turns, and skip those that nobody needs."""

    def bounded(body_and_start: PyTree) -> PyTree:
        body, start = body_and_start

        def turn(carry: PyTree) -> PyTree:
            count, state = carry
            return count + 1, select(going(state), body(state), state)

        def repeat(work: Callable[[Any], Any], times: int, start: PyTree) -> PyTree:
            @jax.checkpoint
            def if_needed(carry: PyTree, _: None) -> tuple[PyTree, None]:
                needed = (carry[0] < cap) & eqxi.unvmap_any(going(carry[1]))
                return jax.lax.cond(needed, work, lambda carry: carry, carry), None

            return jax.lax.scan(if_needed, start, length=times)[0]

        if cap <= _FLAT_TURNS:
            return repeat(turn, cap, (0, start))[1]
        block = math.isqrt(cap)
        return repeat(functools.partial(repeat, turn, block), -(-cap // block), (0, start))[1]

    return eqx.filter_jvp(bounded, primals, tangents)
