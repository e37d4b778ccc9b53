"""The paper's Cauchy step, which OSE, the random walks and hill climbing share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from osejax.errors import InputError, check_positive
from osejax.search.method import Method


@jax.jit
def perturb(
    key: Array,
    point: Float[Array, "*batch size"],
    crossover: ArrayLike = 0.5,
    scale: ArrayLike = 0.25,
) -> Float[Array, "*batch size"]:
    """Add a Cauchy step to each value with probability `crossover`, and clip to the unit cube.

    If no value is picked, one is, so that a short input is not simulated twice.
    """
    pick, angle = jax.random.uniform(key, (2, *point.shape), point.dtype)
    changes = (pick < crossover) | (pick == pick.min(-1, keepdims=True))
    return jnp.clip(point + jnp.where(changes, scale * jnp.tan(jnp.pi * (angle - 0.5)), 0), 0, 1)


def as_real(value: ArrayLike) -> ArrayLike:
    """Make a whole-number setting a float, which can be swept and changed without recompiling."""
    return float(value) if isinstance(value, int) else value


def check_share(name: str, value: ArrayLike) -> None:
    """Refuse a probability outside (0, 1]. A JAX array, which may be traced, passes."""
    if not isinstance(value, jax.Array) and check_positive(name, value) > 1:
        raise InputError(f"{name} is a probability, so it must be at most 1, not {value!r}.")


def check_size(name: str, value: ArrayLike) -> None:
    """Refuse a step size that is not positive. A JAX array, which may be traced, passes."""
    if not isinstance(value, jax.Array):
        check_positive(name, value)


class Perturbing(Method):
    """A method with the settings of `perturb`."""

    crossover: ArrayLike = eqx.field(default=0.5, kw_only=True, converter=as_real)
    scale: ArrayLike = eqx.field(default=0.25, kw_only=True, converter=as_real)

    def __check_init__(self) -> None:
        check_share("crossover", self.crossover)
        check_size("scale", self.scale)
