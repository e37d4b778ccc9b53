"""Two ways to one result: a quick one, and one that JAX can differentiate.

This is a primitive, since `scan` may drop a `custom_jvp`, and `vmap` assumes that such a rule maps
the same axes as its function.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Value = TypeVar("Value")
Flat = Callable[..., list[Array]]
_quick_p = Primitive("quick")
_quick_p.multiple_results = True


def differentiated_as(
    quick: Callable[..., Value], usual: Callable[..., Value], *arguments: PyTree
) -> Value:
    """`quick(*arguments)`, or under `grad` and `jvp`, `usual`. Neither may close over a tracer."""
    arrays, static = eqx.partition((quick, usual, arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def call(is_quick: bool, *leaves: Array) -> Value:
        quick, usual, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        return (quick if is_quick else usual)(*arguments)

    jaxpr, shapes = jax.make_jaxpr(functools.partial(call, True), return_shape=True)(*leaves)
    results = _quick_p.bind(*leaves, jaxpr=jaxpr, usual=lambda *a: jax.tree.leaves(call(False, *a)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arrays: Array, jaxpr: ClosedJaxpr, usual: Flat) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _mapped(arrays: list[Array], axes: list[Any], *, jaxpr: ClosedJaxpr, usual: Flat) -> Any:
    quick, usual = (jax.vmap(way, tuple(axes)) for way in (jaxpr_as_fun(jaxpr), usual))
    results = _quick_p.bind(*arrays, jaxpr=jax.make_jaxpr(quick)(*arrays), usual=usual)
    return results, [0] * len(results)


def _derivative(primals: list[Array], tangents: list[Any], *, usual: Flat, **_: Any) -> Any:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    moving, still = eqx.partition(list(primals), moves)
    along = [
        tangent if it_moves else None for tangent, it_moves in zip(tangents, moves, strict=True)
    ]
    return jax.jvp(lambda moving: usual(*eqx.combine(moving, still)), (moving,), (along,))


_quick_p.def_impl(_run)
_quick_p.def_effectful_abstract_eval(lambda *_, jaxpr, usual: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_quick_p, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_quick_p] = _mapped
ad.primitive_jvps[_quick_p] = _derivative
