"""A float64 trace of a model that draws the random numbers of its float32 trace.

In float64, `jax.random` takes 64 bits for each real number, and they are other bits.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, UInt32, UInt64

_UNIFORM = "_uniform"  # the function through which JAX draws real numbers of every distribution
_UNUSED_BITS = 9  # of 32, beside float32's mantissa


def with_float32_draws(value: Any, is_uniform: bool = False) -> Any:
    """A jaxpr, or any parameter within one, whose real draws start from float32's bits.

    Other draws of 64 bits, such as `randint`'s, are left as they are.
    """
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:  # one class in jax 0.12
        return value.replace(jaxpr=with_float32_draws(value.jaxpr, is_uniform))
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten(equation, is_uniform) for equation in value.eqns])
    if type(value) is tuple:
        return tuple(with_float32_draws(entry, is_uniform) for entry in value)
    return value


def _rewritten(equation: Any, is_uniform: bool) -> Any:
    params = equation.params
    if equation.primitive.name != "random_bits":
        inner = params.get("name") == _UNIFORM
        return equation.replace(params={k: with_float32_draws(v, inner) for k, v in params.items()})
    if not is_uniform or params["bit_width"] != 64:
        return equation

    @jax.jit
    def widened(keys: jax.Array) -> Any:
        return jax.tree.map(_widen, equation.primitive.bind(keys, **params | {"bit_width": 32}))

    keys = equation.invars[0].aval
    (call,) = jax.make_jaxpr(widened)(jax.ShapeDtypeStruct(keys.shape, keys.dtype)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _widen(bits: UInt32[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    # The added quarter of a last place keeps a normal draw's far tail where float32 has it.
    mantissa = bits.astype(jnp.uint64) >> _UNUSED_BITS
    return ((mantissa << 2) + 1) << (32 + _UNUSED_BITS - 2)
