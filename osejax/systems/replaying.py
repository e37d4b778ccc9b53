"""Simulating an input again, more exactly than a search does."""

import abc
import itertools
import textwrap
import warnings
from collections.abc import Mapping
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from osejax.backend import on_cpu
from osejax.devices import chosen_devices, on_host, unplaced
from osejax.errors import InputError, Notice
from osejax.signals.trace import Trace
from osejax.systems.arguments import Found, checked, mismatches_explained
from osejax.systems.model import HostModel, JaxModel, Model, as_leaves
from osejax.systems.simulation import run_one
from osejax.systems.tracing import Version, version_of

_MOST_REFINEMENTS = 3


def replay(
    model: Model,
    inputs: Float[ArrayLike, "segments inputs"] | Found,
    parameters: Mapping[str, PyTree] | None = None,
) -> Trace:
    """Simulate one input as counterexamples are checked: in float64, at a finer step.

    It runs on the host's CPU. The arguments are those of `simulate`. The trace holds NumPy arrays,
    so that it is judged in float64 too. A model that float64 would change or break keeps its
    precision, with a notice.
    """
    with jax.enable_x64(True):
        model, inputs, parameters = checked(model, inputs, parameters)
    if inputs.ndim != 2:
        raise InputError(f"replay takes one input, of shape {model.space.shape}.")
    replayer = replayer_for(model)
    with mismatches_explained(model, {} if replayer.only_repeats else parameters):
        trace = replayer.trace(np.asarray(inputs, np.float64), parameters)
    if replayer.notice:
        warnings.warn(replayer.notice, Notice, stacklevel=2)
    return trace


class Replayer(abc.ABC):
    """Simulates single inputs of one model again. All have parameters of like shapes.

    Attributes:
        only_repeats: Whether a replay is no more exact than the search, and as dear.
        notice: Why the replays are not in float64, if they are not.
        reason: Why a black box's last simulation failed, if it did.
    """

    only_repeats: ClassVar[bool]
    notice = reason = ""

    @property
    def depth(self) -> int:
        """The most refinements that are worth making, as known after the first replay."""
        return 0

    @abc.abstractmethod
    def trace(
        self,
        inputs: Float[np.ndarray, "segments inputs"],
        parameters: Mapping[str, PyTree],
        refinements: int = 1,
    ) -> Trace:
        """One input's trace. With no refinement, it is the search's, in the search's precision."""


def replayer_for(model: Model) -> Replayer:
    """The replayer that suits a model's kind."""
    return _Repeating(model) if isinstance(model, HostModel) else _Refining(model)


class _Repeating(Replayer):
    only_repeats = True

    def __init__(self, model: HostModel) -> None:
        self._model = model

    def trace(
        self, inputs: np.ndarray, parameters: Mapping[str, PyTree], refinements: int = 1
    ) -> Trace:
        model, parameters = self._model, as_leaves(parameters)
        searched = {n: parameters.pop(n) for n in model.space.searched if n in parameters}
        varied = {name: np.asarray(value)[None] for name, value in searched.items()}
        model = model.replace(parameters=parameters) if parameters else model
        traces, (self.reason,) = model._run_batch(inputs[None], varied)
        return traces.select(0)


class _Refining(Replayer):
    """Traces each refinement of a JAX model only once."""

    only_repeats = False

    def __init__(self, model: Model) -> None:
        self._models: list[JaxModel] = [unplaced(model._bare())]  # each finer than the last
        self._versions: dict[int, Version] = {}
        self._runs_on_host = True

    @property
    def depth(self) -> int:
        if self._refined(1) is self._refined(0):
            return 0
        if self.notice:  # in float32, yet shorter steps would only gather rounding errors
            return 1
        finer = itertools.takewhile(
            lambda n: self._refined(n) is not self._refined(n - 1), range(1, _MOST_REFINEMENTS + 1)
        )
        return max(finer)

    def trace(
        self, inputs: np.ndarray, parameters: Mapping[str, PyTree], refinements: int = 1
    ) -> Trace:
        with chosen_devices():
            if self._runs_on_host and not on_cpu():
                try:
                    with on_host():  # one simulation would take a GPU as long as thousands do
                        return self._trace(inputs, parameters, refinements)
                except InputError:
                    raise
                except Exception:  # its code may be for a GPU alone; any other error comes again
                    self._runs_on_host, self.notice = False, ""
                    self._versions.clear()
            return self._trace(inputs, parameters, refinements)

    def _trace(self, inputs: np.ndarray, given: Mapping[str, PyTree], refinements: int) -> Trace:
        parameters, trace = unplaced(as_leaves(given)), None
        if refinements and not self.notice and not jax.config.values["jax_enable_x64"]:
            trace = self._in_float64(inputs, parameters, refinements)
        return self._run(inputs, parameters, refinements) if trace is None else trace

    def _in_float64(self, inputs: np.ndarray, parameters: dict, refinements: int) -> Trace | None:
        """The trace, or `None` and a notice if float64 would not run the same model."""
        model, is_new = self._refined(refinements), refinements not in self._versions
        try:
            with jax.enable_x64(True):
                if is_new:
                    self._versions[refinements] = version_of(model, parameters, float32_draws=True)
            draws = self._versions[refinements].draws
            if not (is_new and draws and draws != version_of(model, parameters).draws):
                with jax.enable_x64(True):
                    return self._run(inputs, parameters, refinements)
            cause = (
                "in float64 it would draw other random numbers. For a replay in float64, give "
                "each draw a 32-bit dtype, such as jnp.int32, and keep seeds from 0 to 2**32 - 1."
            )
        except InputError:
            raise
        except Exception as error:
            if not is_new:
                raise
            cause = (
                f"it does not run in float64 ({textwrap.shorten(str(error), 120)}). Make "
                "its constant arrays with NumPy, since one made with jax.numpy stays float32."
            )
        self.notice = f"{model.name} is replayed in float32, its own precision: {cause}"
        self._versions.clear()
        return None

    def _run(self, inputs: np.ndarray, parameters: dict, refinements: int) -> Trace:
        model = self._refined(refinements)
        trace = run_one(model, self._version(parameters, refinements), inputs, parameters)
        signals = {name: np.asarray(values, np.float64) for name, values in trace.signals.items()}
        # Building it again checks the integer outputs, which compiled code cannot do.
        return Trace(trace.stamps, signals, integer=trace.integer, status=np.asarray(trace.status))

    def _refined(self, refinements: int) -> JaxModel:
        while len(self._models) <= refinements:
            self._models.append(self._models[-1].refined())
        return self._models[refinements]

    def _version(self, parameters: dict, refinements: int) -> Version:
        if refinements not in self._versions:
            self._versions[refinements] = version_of(self._refined(refinements), parameters)
        return self._versions[refinements]
