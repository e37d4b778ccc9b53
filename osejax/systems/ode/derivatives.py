"""Two ways to one result: a quick one, and one that JAX can differentiate."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from osejax.systems.ode.hints import tied_to
from osejax.trees import without_keys

Value = TypeVar("Value")


def differentiated_as(
    quick: Callable[..., Value], usual: Callable[..., Value], *arguments: PyTree
) -> Value:
    """`quick(*arguments)`, or under `grad` and `jvp`, `usual`. Neither may close over a tracer."""
    return _quick(((quick, usual), arguments))


@eqx.filter_custom_jvp
def _quick(call: PyTree) -> Any:
    return _run(call, 0)


@_quick.def_jvp
def _usual(primals: PyTree, tangents: PyTree) -> PyTree:
    return eqx.filter_jvp(lambda call: _run(call, 1), primals, tangents)


def _run(call: PyTree, way: int) -> Any:
    """`vmap` takes it on trust that both ways map the same axes. Tying makes that the first."""
    arrays = without_keys(jax.tree.leaves(eqx.filter(call, eqx.is_array)))
    corners = [(a.ravel()[:1].sum() if a.ndim else a).real.astype(float) for a in arrays]
    return tied_to(jax.lax.stop_gradient(jnp.asarray(sum(corners))), call[0][way](*call[1]))
