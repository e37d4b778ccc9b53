"""Any Python function as a model."""

import contextlib
import copy
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from osejax.backend import usable_cores
from osejax.errors import InputError, check_count, check_positive
from osejax.signals.space import Bounds
from osejax.signals.trace import Status, Trace
from osejax.signals.vectors import split_entry
from osejax.systems.blackbox.call import Call, Ending, Scenario
from osejax.systems.blackbox.packing import pack_function
from osejax.systems.blackbox.pool import Pool
from osejax.systems.blackbox.remote import run_on_executor
from osejax.systems.blackbox.scenarios import scenario_of
from osejax.systems.model import HostModel, Model
from osejax.systems.paths import with_entries
from osejax.trees import replaced

DEFAULT_TIMEOUT = 60.0


class BlackBox(HostModel):
    """A model that calls a Python function, in worker processes and under a time limit.

    The function takes a `Scenario` and returns a dict of outputs by name. They are on
    `scenario.time`, or on the simulator's own stamps, given under `"time"`, which start at 0 and
    may end early. Those are resampled linearly, or held for integer outputs.

    ```python
    def echo(scenario):
        return {"y": scenario.parameters["gain"] * scenario.inputs["u"](scenario.time)}

    model = BlackBox(echo, inputs={"u": (0, 1)}, outputs=["y"], horizon=10, parameters={"gain": 2})
    ```

    A simulation that raises, hangs, kills its process or returns NaN fails alone and is never
    repeated.

    Args:
        function: The simulator. Lambdas and functions from notebooks and scripts work too.
        inputs: For each input signal its bounds, as in `{"throttle": (0, 100)}`, a `Choice` or an
            `Input`.
        outputs: The names of the outputs. For `["pos[0]", "pos[1]"]`, the function may return
            `"pos"` with a row for each time stamp.
        horizon: The length of a simulation in seconds.
        batched: Whether the function simulates many inputs in one call. Inputs, parameters and
            outputs then have a leading batch axis, and a call that raises fails all its members.
        timeout: Seconds for each simulation, start-up apart. `math.inf` sets no limit.
        workers: The number of processes. Default: one for each core, or one in all if `batched`.
            With 0 the function runs in this process, without a time limit, for debugging.
        executor: A `concurrent.futures.Executor` to run the simulations on. Each of its tasks
            watches over a worker process, or with `workers=0` calls the function itself.
        **settings: The other arguments of `Model`: `segments`, `interpolation`, `output_step`,
            `integer_outputs`, `parameters`, `search`, `requirements` and `name`.
    """

    function: Callable[[Scenario], Any] = eqx.field(static=True)
    batched: bool = eqx.field(static=True)
    timeout: float = eqx.field(static=True)
    workers: int | None = eqx.field(static=True)
    executor: Executor | None = eqx.field(static=True)
    _pool: Pool = eqx.field(static=True)
    _takes_paths: ClassVar[bool] = True

    def __init__(
        self,
        function: Callable[[Scenario], Any],
        *,
        inputs: Bounds,
        outputs: Iterable[str],
        horizon: float,
        batched: bool = False,
        timeout: float | None = DEFAULT_TIMEOUT,
        workers: int | None = None,
        executor: Executor | None = None,
        **settings: Any,
    ) -> None:
        if not callable(function):
            raise InputError(f"a black box needs a function to call, not {function!r}.")
        settings.setdefault("name", getattr(function, "__name__", "model").strip("<>"))
        Model.__init__(self, inputs=inputs, outputs=outputs, horizon=horizon, **settings)
        self.function = function
        self.batched = batched
        self.timeout = _check_timeout(timeout)
        self.workers = _check_workers(workers)
        self.executor = _check_executor(executor)
        self._pool = Pool()

    def replace(
        self,
        *,
        timeout: float | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        **settings: Any,
    ) -> Self:
        """Return a copy with other settings: those of `Model.replace`, and how to run it.

        The copy shares this model's worker processes.
        """
        changed = super().replace(**settings)
        return replaced(
            changed,
            timeout=self.timeout if timeout is None else _check_timeout(timeout),
            workers=self.workers if workers is None else _check_workers(workers),
            executor=self.executor if executor is None else _check_executor(executor),
        )

    def close(self) -> None:
        """End the worker processes now. They also end with the model, or with this process."""
        self._pool.close()

    def run_batch(
        self,
        inputs: Float[np.ndarray, "batch segments inputs"],
        parameters: Mapping[str, Float[np.ndarray, " batch"]],
    ) -> tuple[Trace, list[str]]:
        """Simulate each input exactly once. See `HostModel.run_batch`."""
        inputs = np.asarray(inputs, np.float64)
        if inputs.shape[1:] != self.space.shape:
            raise InputError(
                f"a batch of inputs needs shape (batch, {self.space.segments}, "
                f"{len(self.space.names)}), not {inputs.shape}."
            )
        self.check_settable(parameters)
        varied = {name: _per_member(name, value, len(inputs)) for name, value in parameters.items()}
        members: Iterable[Any] = range(len(inputs))
        if self.batched and len(inputs):
            members = np.array_split(np.arange(len(inputs)), min(self.workers or 1, len(inputs)))
        calls = [self._call(inputs[member], _of_member(varied, member)) for member in members]
        outcomes = [outcome for group in self._make(calls) for outcome in group]

        values = np.full((len(self.outputs), len(inputs), self.time.size), np.nan)
        for member, outcome in enumerate(outcomes):
            if outcome.values is not None:
                values[:, member] = outcome.values
        trace = Trace(
            self.stamps,
            dict(zip(self.outputs, values, strict=True)),
            integer=self.integer_outputs,
            status=np.array([Status[outcome.status] for outcome in outcomes], np.int32),
        )
        return trace, [outcome.reason for outcome in outcomes]

    def _identity(self) -> tuple[object, object]:
        return self.batched, self.function  # how it is run may change

    def _call(self, rows: Float[np.ndarray, "*batch segments inputs"], varied: dict) -> Call:
        batch = rows.shape[:-2]
        parameters = {name: _plain(value, batch) for name, value in self.parameters.items()}
        paths = self._paths() if varied.keys() - parameters.keys() else {}
        within: dict[str, PyTree] = {}
        for name, value in varied.items():
            shape = getattr(paths.get(name, self.parameters.get(name)), "shape", ())
            if shape and name in self.space.searched and np.shape(value) == batch:
                value = np.multiply.outer(value, np.ones(shape))
            (within if name in paths else parameters)[name] = _plain(value, batch)
        parameters = with_entries(parameters, within)
        entries = tuple(map(split_entry, self.outputs))
        return Call(
            scenario_of(self, rows, parameters), self.outputs, self.integer_outputs, entries
        )

    def _make(self, calls: list[Call]) -> list[list[Ending]]:
        if self.executor is not None:
            generation = None if self.workers == 0 else self._pool.generation
            return run_on_executor(self.executor, self.function, calls, self.timeout, generation)
        if self.workers == 0:
            with contextlib.redirect_stdout(sys.stderr):
                return [call.make(self.function) for call in calls]
        size = self.workers or (1 if self.batched else usable_cores())
        return self._pool.run(pack_function(self.function), calls, size, self.timeout)


def _of_member(varied: dict[str, PyTree], member: PyTree) -> dict[str, PyTree]:
    return jax.tree.map(lambda leaf: leaf[member] if eqx.is_array(leaf) else leaf, varied)


def _per_member(name: str, value: PyTree, count: int) -> PyTree:
    """A parameter as an array with a row for each member, or as the pytree of those that it is."""
    if isinstance(value, Mapping | eqx.Module) or (
        isinstance(value, list | tuple) and any(map(eqx.is_array, jax.tree.leaves(value)))
    ):
        return value
    values = np.array(value, np.float64)
    if values.ndim and len(values) != count:
        raise InputError(f"parameter {name!r} has {len(values)} values for {count} inputs.")
    return values if values.ndim else np.full(count, values)


def _plain(value: PyTree, batch: tuple[int, ...]) -> PyTree:
    """A number as a Python float, or one for each member of a batch. Else a copy of its own."""
    if getattr(value, "shape", None) != ():
        with contextlib.suppress(Exception):  # a handle, say, which only `workers=0` can be given
            return copy.deepcopy(value)
        return value
    return np.full(batch, value) if batch else value.item()


def _check_timeout(timeout: float | None) -> float:
    return math.inf if timeout in (None, math.inf) else check_positive("timeout", timeout)


def _check_workers(workers: int | None) -> int | None:
    return None if workers is None else check_count("workers", workers, least=0)


def _check_executor(executor: Executor | None) -> Executor | None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    return executor
