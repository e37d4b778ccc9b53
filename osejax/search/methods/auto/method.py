"""The default method, and its form for dear simulations."""

import numbers
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from osejax.backend import on_cpu
from osejax.errors import InputError, Notice
from osejax.search.method import Method, Problem
from osejax.search.methods.auto.learnt.grid import Grid
from osejax.search.methods.auto.pursuit import Pursuit
from osejax.search.methods.perturbation import as_real
from osejax.systems.model import HostModel, Model
from osejax.trees import replaced

_MOST_SAMPLES = 20_000  # for a learnt model, whose search would else outlast most simulations
_RETIRED = {"exploration": 0.02, "diversity": 1.0}  # with their defaults, which stored runs hold


class Auto(Pursuit):
    """Pursue every open requirement, with one library and one budget.

    After an opening of simple and uniform inputs, most inputs are mutations of the leads for a
    requirement that is not falsified yet, and an evolution strategy closes in on those that
    resist. Every simulation is offered to every requirement. No input is simulated twice, and
    the run ends if none is left.

    Attributes:
        nonuniform: The share of inputs from nonuniform random sampling, after the opening.
        patience: The most simulations that a requirement gets without progress, before its leads
            are dropped. Each such restart lowers its share, so a true requirement starves no other.
        surrogate: Whether to search a learnt model too, as `Surrogate` does. That saves simulations
            and takes seconds. Default: on black boxes and FMUs, where batches then start small.
        exploration: Accepted, but without effect.
        diversity: Likewise.
    """

    exploration: ArrayLike = eqx.field(default=0.02, converter=as_real, kw_only=True)
    diversity: ArrayLike = eqx.field(default=1.0, converter=as_real, kw_only=True)
    surrogate: bool | None = eqx.field(default=None, static=True, kw_only=True)
    _starts_small: bool = eqx.field(default=False, static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.surrogate, bool | None):
            raise InputError(f"surrogate must be True, False or None, not {self.surrogate!r}.")
        for name in _RETIRED:
            value = getattr(self, name)
            is_size = isinstance(value, numbers.Real) and 0 <= float(value) < np.inf
            if not (is_size or isinstance(value, jax.Array)):
                raise InputError(f"{name} must be a number of 0 or more, not {value!r}.")

    def default_batch_size(self, model: Model) -> int:
        """Small batches learn sooner, and so need fewer simulations."""
        return 16 if on_cpu() or isinstance(model, HostModel) else 128

    def for_model(self, model: Model) -> Method:
        """This method with its batch size settled, and whether it learns a model."""
        for name, default in _RETIRED.items():
            if isinstance(value := getattr(self, name), numbers.Real) and value != default:
                warnings.warn(f"auto's {name} no longer has any effect.", Notice, stacklevel=2)
        learns = isinstance(model, HostModel) if self.surrogate is None else self.surrogate
        starts_small = self._starts_small or (learns and self.batch_size is None)
        return replaced(super().for_model(model), surrogate=learns, _starts_small=starts_small)

    def _learns_model(self, problem: Problem) -> bool:
        return bool(self.surrogate) and Grid.of(problem).stamps.array.size <= _MOST_SAMPLES

    def _width(self, proposed: Int[Array, ""]) -> Int[ArrayLike, ""]:
        return jnp.maximum(proposed // 2, 4) if self._starts_small else self.batch_size


class Surrogate(Pursuit):
    """Learn the dynamics from the traces so far, and search that model with gradients.

    It spends computing to save simulations, on any kind of model: the gradients are the learnt
    model's. One model serves all requirements. Where its proposals stop paying, their share goes
    to the mutations of `Auto`.

    Attributes:
        batch_size: The inputs proposed at once. Default: 1, which needs the fewest simulations.
        nonuniform: As for `Auto`.
        patience: As for `Auto`.
    """

    def default_batch_size(self, model: Model) -> int:
        """Each proposal learns from all before it."""
        return 1
