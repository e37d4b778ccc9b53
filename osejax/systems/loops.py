"""A loop that is as fast as `while_loop` and can be differentiated in both modes."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


def select(condition: Bool[Array, ""], chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def tied_to(source: Array, start: Carry) -> Carry:
    """`start`, made to depend on `source` in form only, which XLA removes again.

    `vmap` and `grad` trace a loop's body anew whenever they find that more of its carry varies,
    and nested loops multiply that. A carry that varies from the start is traced once.
    """
    return jax.tree.map(lambda leaf: jnp.where(False, source.astype(leaf.dtype), leaf), start)


def capped_while(
    going: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    cap: int,
) -> Carry:
    """Apply `body` while `going`, at most `cap` times. `going` must read only its argument."""
    return _loop((eqx.filter_closure_convert(body, start), start), going=going, cap=cap)


@eqx.filter_custom_jvp
def _loop(body_and_start: Any, *, going: Callable[..., Any], cap: int) -> Any:
    body, start = body_and_start
    # One test for the whole batch keeps the counter, and so the loop's control, scalar.
    return jax.lax.while_loop(
        lambda carry: (carry[0] < cap) & eqxi.unvmap_any(going(carry[1])),
        lambda carry: (carry[0] + 1, select(going(carry[1]), body(carry[1]), carry[1])),
        (0, start),
    )[1]


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, going: Callable[..., Any], cap: int) -> Any:
    """Reverse mode needs a fixed length: run `cap` turns, and skip those that nobody needs."""

    def bounded(body_and_start: Any) -> Any:
        body, start = body_and_start

        @jax.checkpoint
        def turn(carry: Any, _: None) -> tuple[Any, None]:
            wanted = going(carry)
            step = lambda: select(wanted, body(carry), carry)  # noqa: E731
            return jax.lax.cond(eqxi.unvmap_any(wanted), step, lambda: carry), None

        return jax.lax.scan(turn, start, length=cap)[0]

    return eqx.filter_jvp(bounded, primals, tangents)
