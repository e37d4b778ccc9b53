"""Models without dynamics, which compile in an instant."""

import jax.numpy as jnp
import numpy as np

import osejax


class Static(osejax.JaxModel):
    """Its outputs are `function(rows, parameters)`, at each of three instants."""

    function: object

    def __init__(self, function, **settings):
        defaults = {"inputs": {"u": (-2, 3)}, "outputs": ["y"], "horizon": 2, "output_step": 1}
        super().__init__(**defaults | {"segments": 4} | settings)
        self.function = function

    def run(self, inputs, parameters):
        values = self.function(inputs, self.parameters | parameters)
        signals = {name: jnp.broadcast_to(values[name], 3) for name in self.outputs}
        finite = jnp.isfinite(jnp.stack(list(signals.values()))).all()
        status = jnp.where(finite, int(osejax.Status.OK), int(osejax.Status.DIVERGED))
        return osejax.Trace(self.stamps, signals, status=status.astype("int32"))


def first_violations(result, name):
    return np.array([run[name].first_simulation or np.inf for run in result.runs])
