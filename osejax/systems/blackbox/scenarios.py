"""The `Scenario` for an input, in NumPy or in JAX."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.signals.interpolation import coefficients
from osejax.signals.trace import Stamps
from osejax.systems.blackbox.call import InputSignal, Scenario
from osejax.systems.model import Model


def scenario_of(
    model: Model,
    rows: Float[np.ndarray | Array, "*batch segments inputs"],
    parameters: dict[str, PyTree],
) -> Scenario:
    """What a model's function is given for these rows and parameters."""
    xp, times, interpolation = (
        rows.__array_namespace__(),
        model.space.times,
        model.space.interpolation,
    )
    # `coefficients` treats each column alike, so a batch passes as more columns.
    by_segment = xp.moveaxis(rows, -2, 0)
    flat = xp.stack(coefficients(times, by_segment.reshape(len(times), -1), interpolation))
    powers = xp.moveaxis(flat.reshape(len(flat), *by_segment.shape), 1, -1)
    signals = {
        name: InputSignal(times, powers[..., column, :])
        for column, name in enumerate(model.space.names)
    }
    return Scenario(signals, parameters, model.time, xp.array(rows), times, interpolation)


def _flatten(scenario: Scenario) -> tuple[tuple[PyTree, ...], tuple[Any, ...]]:
    children = list(scenario.inputs.values()), scenario.parameters, scenario.rows
    grids = Stamps(scenario.time), Stamps(scenario.row_times)
    return children, (tuple(scenario.inputs), *grids, scenario.interpolation)


def _unflatten(static: tuple[Any, ...], children: tuple[PyTree, ...]) -> Scenario:
    (names, time, row_times, interpolation), (signals, parameters, rows) = static, children
    inputs = dict(zip(names, signals, strict=True))
    return Scenario(inputs, parameters, time.array, rows, row_times.array, interpolation)


# So that a simulator may be jitted, or hand its scenario to `diffeqsolve` as `args`.
jax.tree_util.register_pytree_node(Scenario, _flatten, _unflatten)
jax.tree_util.register_pytree_node(
    InputSignal, lambda u: ((u.times, u._powers), None), lambda _, parts: InputSignal(*parts)
)
