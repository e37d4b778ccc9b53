"""The fixed-capacity library of inputs and their traces."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.errors import check_count, unknown_name
from osejax.signals.space import InputSpace
from osejax.signals.trace import Stamps, Status, Trace, check_names
from osejax.systems.model import Model

EMPTY = -1  # the status of a slot that holds no simulation


class Library(eqx.Module):
    """The latest simulations of a run. When it is full, the oldest is evicted first.

    The array fields have a slot for each of `capacity` simulations and suit `jit`. The properties
    `inputs`, `parameters` and `traces` list the filled slots, oldest first, on the host.

    Attributes:
        points: Each slot's point in the unit cube.
        status: Each slot's `Status`, or -1 if it is empty.
        values: The outputs. Slots come last, so that one instant of all traces is one row.
        lower: The least value of each output at each instant, over all successful simulations
            ever added. It is infinite until there is one.
        upper: The greatest value.
        added: The number of simulations ever added. The next goes to slot `added % capacity`.
    """

    space: InputSpace = eqx.field(static=True)
    stamps: Stamps = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    integer: tuple[str, ...] = eqx.field(static=True)
    points: Float[Array, "capacity size"]
    status: Int[Array, " capacity"]
    values: Float[Array, "outputs time capacity"]
    lower: Float[Array, "outputs time"]
    upper: Float[Array, "outputs time"]
    added: Int[Array, ""]

    @classmethod
    def empty(cls, model: Model, capacity: int, outputs: Iterable[str] | None = None) -> Self:
        """A library for a model's traces, which keeps the named `outputs`, or all."""
        capacity = check_count("capacity", capacity)
        names = model.outputs if outputs is None else check_names("output", outputs)
        for name in names:
            if name not in model.outputs:
                raise unknown_name("output", name, model.outputs)
        grid = (len(names), model.time.size)
        return cls(
            space=model.space,
            stamps=model.stamps,
            outputs=names,
            integer=tuple(name for name in model.integer_outputs if name in names),
            points=jnp.zeros((capacity, model.space.size), float),
            status=jnp.full(capacity, EMPTY, jnp.int32),
            values=jnp.zeros((*grid, capacity), float),
            lower=jnp.full(grid, jnp.inf, float),
            upper=jnp.full(grid, -jnp.inf, float),
            added=jnp.zeros((), jnp.int32),
        )

    def add(
        self,
        points: Float[Array, "batch size"],
        traces: Trace,
        where: Bool[Array, " batch"] | None = None,
    ) -> Self:
        """Return the library with a batch added, or just its rows in `where`."""
        where = jnp.ones(len(points), bool) if where is None else where
        rank, count = jnp.cumsum(where) - 1, where.sum(dtype=jnp.int32)
        survives = where & (rank >= count - self.capacity)
        slots = jnp.where(survives, (self.added + rank) % self.capacity, self.capacity)
        values = jnp.zeros((len(points), *self.lower.shape), self.values.dtype)
        if self.outputs:
            values = jnp.stack([traces[name] for name in self.outputs], 1).astype(values.dtype)
        counts = (where & (traces.status == Status.OK))[:, None, None]
        return dataclasses.replace(
            self,
            points=jnp.asarray(self.points).at[slots].set(points, mode="drop"),
            status=jnp.asarray(self.status).at[slots].set(traces.status, mode="drop"),
            values=jnp.asarray(self.values)
            .at[..., slots]
            .set(jnp.moveaxis(values, 0, -1), mode="drop"),
            lower=jnp.minimum(self.lower, jnp.where(counts, values, jnp.inf).min(0)),
            upper=jnp.maximum(self.upper, jnp.where(counts, values, -jnp.inf).max(0)),
            added=self.added + count,
        )

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.status.shape[-1]

    @property
    def usable(self) -> Bool[Array, " capacity"]:
        """The slots that hold a successful simulation. Only these may be parents."""
        return self.status == Status.OK

    def index(self, output: str) -> int:
        """The position of an output along the first axis of `values`."""
        if output not in self.outputs:
            raise unknown_name("output", output, self.outputs)
        return self.outputs.index(output)

    @property
    def slots(self) -> Int[np.ndarray, " count"]:
        """The filled slots, oldest first."""
        return np.arange(int(self.added) - len(self), int(self.added)) % self.capacity

    @property
    def inputs(self) -> Float[np.ndarray, "count segments inputs"]:
        """The inputs in the model's units."""
        return self._decoded()[0]

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " count"]]:
        """The values of the searched parameters and initial conditions."""
        return self._decoded()[1]

    @property
    def traces(self) -> Trace:
        """The traces as one batch, failed ones included."""
        slots = self.slots
        values = np.asarray(self.values)
        signals = {name: values[i][:, slots].T for i, name in enumerate(self.outputs)}
        status = np.asarray(self.status)[slots]
        return Trace(self.stamps, signals, integer=self.integer, status=status)

    def _decoded(self) -> Any:
        return self.space.decode(np.asarray(self.points)[self.slots])

    def __len__(self) -> int:
        return min(int(self.added), self.capacity)

    def __repr__(self) -> str:
        concrete = isinstance(self.added, np.ndarray | np.generic)
        filled = f"{len(self):,} traces, " if concrete and not self.added.ndim else ""
        return f"Library({filled}capacity {self.capacity:,}; {', '.join(self.outputs)})"
