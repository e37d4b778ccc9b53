"""The ask/tell protocol that every search method follows."""

import abc
import dataclasses
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from osejax.backend import on_cpu
from osejax.errors import InputError, check_count, unknown_name
from osejax.search.library import Library
from osejax.signals.space import InputSpace
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, implies
from osejax.systems.model import HostModel, Model
from osejax.trees import replaced

Points = Float[Array, "batch size"]
_BATCH_BYTES = 2**27


class Problem(eqx.Module):
    """What one search works on.

    Attributes:
        model: The model.
        formulas: All requirements.
        aims: Which of them this search is for: all, or one for a single-requirement method.
        falsified: In `ask` and `tell`, the aims that need no more search, as they have a
            confirmed counterexample.
        worst: Whether the least robustness is wanted, so that no aim ever counts as `falsified`.
        assumption: What a trace must satisfy to be a counterexample, if anything.
    """

    model: Model
    formulas: tuple[Formula, ...]
    aims: Int[Array, " aims"]
    falsified: Bool[Array, " aims"] = eqx.field(default=None)  # type: ignore[assignment]
    worst: bool = eqx.field(default=False, static=True)
    assumption: Formula | None = None
    _box: Float[Array, "2 size"] | None = None  # in compiled code, where `space` has unit bounds

    @property
    def space(self) -> InputSpace:
        """The inputs and parameters that a point stands for."""
        return self.model.space

    @property
    def _implications(self) -> tuple[Formula, ...]:
        """The formulas that just the counterexamples violate."""
        if self.assumption is None:
            return self.formulas
        return tuple(implies(self.assumption, formula) for formula in self.formulas)


class Batch(eqx.Module):
    """Simulated points, as `tell` receives them.

    Attributes:
        points: The points that `ask` proposed.
        traces: Their traces.
        robustness: For each of `problem.aims`. It is infinite where a simulation failed, unless
            what it produced settles the verdict. For a trace that breaks the assumption, it is
            raised to 0 and `shortfall` is added, so that minimising leads to counterexamples.
        violated: The verdicts. One that the replay rejected is False.
        gradient: The gradient of `Method.loss` at each point, for methods that define it.
        shortfall: With an assumption, each trace's distance from meeting it: 0 if it does.
    """

    points: Points
    traces: Trace
    robustness: Float[Array, "batch aims"]
    violated: Bool[Array, "batch aims"]
    gradient: Points | None = None
    shortfall: Float[Array, " batch"] | None = None

    @property
    def ok(self) -> Bool[Array, " batch"]:
        """The rows that were simulated and did not fail."""
        return self.traces.status == Status.OK

    @property
    def _met(self) -> Bool[Array | np.ndarray, " batch"]:
        """The rows that do not break an assumption."""
        return (
            np.ones(self.points.shape[:-1], bool) if self.shortfall is None else self.shortfall == 0
        )

    def best(self, count: int) -> tuple[Points, Float[Array, " count"], Bool[Array, " count"]]:
        """Up to `count` points by the first aim's robustness, with that and whether they ran."""
        order = jnp.lexsort((self.robustness[:, 0], ~self.ok))[:count]
        return self.points[order], self.robustness[order, 0], self.ok[order]


class Method(eqx.Module):
    """A search strategy. A subclass defines `ask`, and whichever other steps it needs.

    Methods work on points in the unit cube. Their steps are pure functions for one run, which the
    loop compiles and maps over runs. The state is any pytree of arrays that keep their shapes.

    Attributes:
        batch_size: The points in each `ask`. Default: `default_batch_size`.
        per_requirement: Whether each requirement gets a search and a budget of its own.
    """

    batch_size: int = eqx.field(default=None, static=True, kw_only=True)  # type: ignore[assignment]
    per_requirement: ClassVar[bool] = False
    _learns: ClassVar[bool] = True  # if not, a larger batch needs no more simulations

    def __check_init__(self) -> None:
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        for step in ("init", "adopt", "ask", "tell", "loss", "counters"):
            wanted = list(inspect.signature(getattr(Method, step)).parameters)
            try:
                inspect.signature(getattr(self, step)).bind(*wanted[1:])
            except TypeError:
                name = f"{type(self).__name__}.{step}"
                raise InputError(f"{name} must be a method of ({', '.join(wanted)}).") from None

    def default_batch_size(self, model: Model) -> int:
        """Few points where each simulation is dear, and many where a GPU runs them at once."""
        if isinstance(model, HostModel):
            return 16
        if on_cpu():
            return 64
        return 512 if self._learns else int(np.clip(_BATCH_BYTES // model.trace_bytes, 512, 4096))

    def for_model(self, model: Model) -> "Method":
        """This method with its batch size settled. The loop calls this before any other step."""
        return self.replace(batch_size=self.batch_size or self.default_batch_size(model))

    def replace(self, **settings: Any) -> "Method":
        """Return a copy with other settings."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name, value in settings.items():
            if name not in fields:
                raise unknown_name("setting", name, fields)
            settings[name] = fields[name].metadata.get("converter", lambda value: value)(value)
        changed = replaced(self, **settings)
        for kind in type(self).__mro__:
            if check := vars(kind).get("__check_init__"):
                check(changed)
        return changed

    def init(self, problem: Problem, library: Library, key: Array) -> Any:
        """The state at the start of a run."""
        return None

    def adopt(self, problem: Problem, state: Any, known: Batch) -> Any:
        """Learn from the successful simulations of an earlier run, before the first `ask`."""
        return state

    @abc.abstractmethod
    def ask(self, problem: Problem, state: Any, library: Library, key: Array) -> tuple[Points, Any]:
        """Propose `batch_size` points, and return them with the new state.

        A row of NaN proposes nothing and costs nothing. A batch of such rows ends the run.
        """

    def tell(self, problem: Problem, state: Any, batch: Batch) -> Any:
        """The state after seeing how the points of the last `ask` did."""
        return state

    def loss(self, problem: Problem, state: Any, row: Int[Array, ""], trace: Trace) -> Array:
        """A scalar to differentiate through the model. Define it to get `Batch.gradient`."""
        raise NotImplementedError

    def counters(self, state: Any) -> dict[str, Array]:
        """Counts that the result should report, such as restarts."""
        return {}

    @property
    def differentiates(self) -> bool:
        """Whether this method defines `loss`."""
        return type(self).loss is not Method.loss

    @property
    def _is_built_in(self) -> bool:
        """Whether all the code that it runs is osejax's own."""
        parts = [type(self), *filter(callable, vars(self).values())]
        return all(str(getattr(part, "__module__", "")).startswith("osejax.") for part in parts)


class HostMethod(Method):
    """A method whose steps run on the host, such as an optimiser from another library.

    The steps are those of `Method`, but they get NumPy arrays and a NumPy generator in place of
    the key, and the state is any Python object. It works with `falsify`, on any kind of model.
    """

    def __check_init__(self) -> None:
        if self.differentiates:
            raise InputError(f"{type(self).__name__} runs on the host, so it cannot have a loss.")

    def default_batch_size(self, model: Model) -> int:
        """Few points, as most optimisers learn from each."""
        return 16

    def init(self, problem: Problem, library: Library, rng: np.random.Generator) -> Any:  # type: ignore[override]
        """The state at the start of a run. Seed the optimiser from `rng`, so that runs repeat."""
        return None

    @abc.abstractmethod
    def ask(  # type: ignore[override]
        self, problem: Problem, state: Any, library: Library, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "count size"], Any]:
        """Propose up to `batch_size` points in the unit cube, and return them with the new state.

        `tell` gets just these rows. No points end the run.
        """
