"""The `Scenario` for an input, in NumPy or in JAX."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.signals.trace import Stamps
from osejax.signals.vectors import Shape
from osejax.systems.blackbox.call import InputSignal, Scenario
from osejax.systems.model import Model


def scenario_of(
    model: Model,
    rows: Float[np.ndarray | Array, "*batch segments inputs"],
    parameters: dict[str, PyTree],
) -> Scenario:
    """What a model's function is given for these rows and parameters."""
    xp, space = rows.__array_namespace__(), model.space
    times, powers = space.times, space._rows.powers(xp.moveaxis(rows, -2, 0))
    columns = xp.moveaxis(xp.moveaxis(xp.stack(powers), -1, 0), 2, -1)
    if xp is np:  # a simulator may restart its solver at each row
        needed = space._rows.needed(rows)  # type: ignore[arg-type]
        times, rows, columns = times[needed], rows[..., needed, :], columns[..., needed]

    def vector(own: Any, shape: Shape) -> Any:
        return xp.moveaxis(own.reshape(*shape, *own.shape[1:]), len(shape), 0)

    signals = {
        name: InputSignal(times, own, own.ndim - rows.ndim)
        for name, own in space._grouped(columns, vector).items()
    }
    return Scenario(
        signals, parameters, model.time, xp.array(rows), times, space._rows.interpolation
    )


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
    InputSignal,
    lambda u: ((u.times, u._powers), u._axes),
    lambda axes, parts: InputSignal(parts[0], parts[1], axes),
)
