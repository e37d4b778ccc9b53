"""Ways to vary an input that suit signals in time, for the `auto` method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.search.methods.perturbation import perturb
from osejax.signals.space import InputSpace

MUTATIONS = ("cauchy", "set", "shift", "gaussian", "delay", "splice", "difference")


class Family(NamedTuple):
    """The points that a mutation draws on."""

    parent: Float[Array, " size"]
    siblings: Float[Array, "2 size"]  # other good points for the same requirement
    stranger: Float[Array, " size"]


def mutate(
    key: Array, space: InputSpace, family: Family, kind: Int[Array, ""], step: Float[Array, ""]
) -> Float[Array, " size"]:
    """Apply entry `kind` of `MUTATIONS`. `step` sizes those that move by a small amount."""
    cauchy_key, normal_key, uniform_key = jax.random.split(key, 3)
    parent, layout = family.parent, space._layout
    segments, inputs = len(layout.times), layout.inputs
    noise = jax.random.normal(normal_key, parent.shape)
    draws = jax.random.uniform(uniform_key, (8 + 2 * (inputs + layout.size - layout.cut),))
    (length, start, coin, factor, *_), (picks, levels) = draws[:8], draws[8:].reshape(2, -1)

    # A run of segments, short ones being likelier, in one or more of the inputs.
    count = jnp.floor((segments + 1.0) ** length).astype(int)
    first = jnp.floor(start * (segments + count - 1)).astype(int) - count + 1
    index = jnp.arange(segments)
    run = (layout.reach >= first) & (index[:, None] < first + count)
    chosen = (picks < 0.5) | (picks == picks.min())

    def spread(by_name: Array, by_segment: Array | np.ndarray) -> Array:
        return space.join(by_name[:inputs] * by_segment, by_name[inputs:])

    everywhere = jnp.ones((segments, 1), bool)
    patch = spread(chosen, run)
    rows, searched = space.split(parent)
    lag = jnp.where(coin < 0.5, 1, -1) * jnp.floor((segments / 4 + 1) ** factor).astype(int)
    delayed = rows[jnp.clip(jnp.where(index >= first, index - lag, index), 0, segments - 1)]
    donor = jnp.where(coin < 0.5, family.siblings[0], family.stranger)
    offsets = jnp.concatenate([noise[:inputs], noise[layout.cut :]])
    children = (
        perturb(cauchy_key, parent),
        jnp.where(patch, spread(jnp.clip(2 * levels - 0.5, 0, 1), everywhere), parent),
        parent + patch * spread(offsets, everywhere) * 2 * step,
        parent + noise * step,
        space.join(delayed, searched),
        jnp.where(spread(jnp.ones_like(chosen), run), donor, parent),
        parent + (0.4 + 0.8 * factor) * (family.siblings[0] - family.siblings[1]),
    )
    return jnp.clip(jnp.stack(children)[kind], 0, 1)
