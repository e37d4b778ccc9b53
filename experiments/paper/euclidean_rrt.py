"""The RRT of the paper's Section 3.2, for the integrator."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.search import RRT, Library

REACH = 10.0  # targets have |y| up to this


class EuclideanRRT(RRT):
    """Extend the node nearest to a uniform target (t, y), by the Euclidean distance."""

    def choose(
        self, key: Array, library: Library, depths: Int[Array, " capacity"]
    ) -> tuple[Array, Array]:
        """The slot and the depth of the nearest node that ends before the horizon."""
        space = library.space
        across, up = jax.random.uniform(key, (2,))
        time, y = across * space.horizon, (2 * up - 1) * REACH
        inner = jnp.clip(depths, 0, space.segments - 1)
        heights = library.values[0, self.ends(library)[inner], jnp.arange(library.capacity)]
        distance = (jnp.asarray(space.times)[inner] - time) ** 2 + (heights - y) ** 2
        distance = jnp.where(library.usable & (depths == inner), distance, jnp.inf)
        slot = distance.argmin()
        return slot, jnp.where(distance[slot] < time**2 + y**2, depths[slot], 0)


def node_depths(inputs: Float[np.ndarray, "nodes segments"]) -> Int[np.ndarray, " nodes"]:
    """The segments that each node owns: its input holds the last one's value to the end."""
    changes = np.diff(inputs, axis=1, prepend=np.nan) != 0
    return inputs.shape[1] - changes[:, ::-1].argmax(1)
