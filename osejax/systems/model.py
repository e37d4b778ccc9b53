"""What every model offers, whether it is written in JAX or not."""

import abc
import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from osejax.errors import InputError, check_positive, unknown_name
from osejax.signals.space import Bounds, InputSpace
from osejax.signals.trace import Stamps, Trace, check_names
from osejax.signals.vectors import expanded, split_entry
from osejax.systems.paths import entries, with_entries
from osejax.systems.recording import Recorder
from osejax.systems.setups import (
    Needs,
    Setting,
    Setups,
    as_arguments,
    checked_setups,
    settings_in,
    shared,
    unmet,
)
from osejax.trees import replaced

MAX_SAMPLES = 10_000_000
Fused = bool | Literal["interpret"]


class Model(eqx.Module, Recorder):
    """A system with named, bounded inputs and named outputs on an even time grid.

    Build one with `System`, `from_function`, `BlackBox` or `load_fmu`. To add another kind,
    subclass `JaxModel` or `HostModel`.

    Args:
        inputs: For each input signal its bounds, as in `{"throttle": (0, 100)}`, a `Choice`, or an
            `Input` with a shape of its own. Bounds that are arrays make a vector.
        outputs: The names of the outputs. A vector has a signal for each entry, such as `"pos[0]"`.
        horizon: The length of a simulation in seconds.
        segments: The number of rows in an input, or the time of each row.
        interpolation: `"constant"`, `"linear"` or `"cubic"` between the rows.
        output_step: Seconds between output samples. Default: a hundredth of the horizon.
        integer_outputs: The outputs that take whole numbers only.
        parameters: The default value of each parameter: a number, an array or a pytree.
        search: The bounds or the `Choice` of each parameter and initial condition to search.
            A dotted name, such as `"env.mass"`, is an entry within a nested parameter.
        requirements: What `falsify` checks when it is given no requirements.
        setups: For any of those, by name, the `inputs` (bounds), `horizon`, `segments` or
            `output_step` that it is defined for. A search for it takes them, with a notice.
        name: The name that results show.
        fused: Whether to run a `System`'s batches in one GPU kernel, where the card and the model
            allow it. `"interpret"` tries that kernel's code on any device, slowly.
    """

    space: InputSpace = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    integer_outputs: tuple[str, ...] = eqx.field(static=True)
    stamps: Stamps = eqx.field(static=True)
    name: str = eqx.field(static=True)
    parameters: dict[str, PyTree]
    requirements: Any
    fused: Fused = eqx.field(static=True, default=False, kw_only=True)
    # The entries that `replace` has set within nested parameters.
    _set_paths: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    # The outputs that `record` has added, and of those the inputs and parameters.
    _recorded: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    _echoed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    _needs: Needs = eqx.field(static=True, default=(), kw_only=True)
    _chosen: frozenset[Setting] = eqx.field(static=True, default=frozenset(), kw_only=True)
    _takes_paths: ClassVar[bool] = True

    def __init__(
        self,
        *,
        inputs: Bounds,
        outputs: Iterable[str],
        horizon: float,
        segments: int | Sequence[float] = 10,
        interpolation: str = "constant",
        output_step: float | None = None,
        integer_outputs: Iterable[str] = (),
        parameters: Mapping[str, PyTree] | None = None,
        search: Bounds | None = None,
        requirements: Any = None,
        name: str = "model",
        fused: Fused = False,
        setups: Setups | None = None,
    ) -> None:
        horizon = check_positive("horizon", horizon)
        step = horizon / 100 if output_step is None else output_step
        self.stamps = _output_grid(horizon, step)
        self.space = InputSpace(inputs, horizon, segments, interpolation, search, output_step=step)
        self.outputs = check_names("output", outputs)
        if not self.outputs:
            raise InputError("a model needs at least one output.")
        whole = check_names("integer output", integer_outputs)
        self.integer_outputs = expanded(whole, self.outputs)
        for output in self.integer_outputs:
            if output not in self.outputs and split_entry(output)[0] not in self.outputs:
                raise unknown_name("output", output, self.outputs)
        self.parameters = as_leaves(parameters or {})
        self.requirements = requirements
        self.name, self.fused, self._set_paths = name, _checked_fused(fused), ()
        self._recorded = self._echoed = ()
        self._needs, self._chosen = checked_setups(setups or {}, self.space), frozenset()

    def __check_init__(self) -> None:
        self._check_searched()

    def _check_searched(self) -> None:
        self.check_settable(self.space.searched)
        for name, shape in zip(self.space.searched, self.space.searched_shapes, strict=True):
            default = self._defaults().get(name, {})
            is_record = dataclasses.is_dataclass(default) or hasattr(default, "_fields")
            if isinstance(default, Mapping | str) or callable(default) or is_record:
                within = (n for n in self._defaults() if n.startswith(f"{name}."))
                raise InputError(
                    f"{name!r} is not a number or an array, so it cannot be searched. Make the "
                    "number to search a parameter of its own, or name an entry within one, as in "
                    f"{next(within, 'env.mass')!r}."
                )
            if shape not in ((), np.shape(default)):
                raise InputError(
                    f"the bounds of {name!r} have shape {shape}, but it has shape "
                    f"{np.shape(default)}. Write them as (lower, upper), each of that shape."
                )

    def _defaults(self) -> dict[str, PyTree]:
        """For each name that can be set, a value with its structure and shapes."""
        return self._paths() | dict.fromkeys(self.settable, 0.0) | self.parameters

    def _paths(self) -> dict[str, PyTree]:
        """The entries within nested parameters, by the dotted names that mean nothing else."""
        found, taken = entries(self.parameters) if self._takes_paths else {}, set(self.settable)
        return {name: entry for name, entry in found.items() if name not in taken}

    def _by_leaf(self, parameters: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """`parameters`, with any value for a nested initial state split into its entries."""
        return dict(parameters)

    def _folded(self, parameters: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """`parameters`, with each dotted name's value put into the parameter that holds it."""
        given = self._by_leaf(parameters)
        paths = self._paths() if any("." in name for name in given) else {}
        within = {name: given.pop(name) for name in list(given) if name in paths}
        for name, value in within.items():
            if isinstance(value, list | tuple) and eqx.is_array(paths[name]):
                is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
                within[name] = (jnp if is_traced else np).asarray(value, float)
        holders = {
            holder: value
            for holder, value in self.parameters.items()
            if any(name.startswith(f"{holder}.") for name in within)
        }
        return with_entries(holders | given, within)

    def _values(self, parameters: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """All parameters, with these in place of the model's own."""
        return self.parameters | self._folded(parameters)

    def _settings(self) -> dict[str, Any]:
        """What an input file carries of it, besides the input space. See `Result.settings`."""
        paths = self._paths() if self._set_paths else {}
        within = as_leaves({name: paths[name] for name in self._set_paths if name in paths})
        parameters = {
            name: float(value)
            for name, value in (self.parameters | within).items()
            if getattr(value, "shape", None) == () and eqx.is_inexact_array(value)
            if np.isreal(value) and np.isfinite(value)
        }
        record = {"record": list(self._recorded)} if self._recorded else {}
        return {"output_step": self.output_step, "parameters": parameters, **record}

    def _set_up(self, requirements: Collection[str]) -> Self:
        """This model with what its requirements need, but for the settings given to `replace`."""
        needed = shared(self._needs, requirements)
        differing = {setting for name in requirements for setting in self._unmet(name)}
        settings = {setting: needed[setting] for setting in differing - self._chosen}
        return self.replace(**as_arguments(settings)) if settings else self

    def _unmet(self, requirement: str) -> dict[Setting, tuple[Any, Any]]:
        return unmet(self._needs, requirement, self.space, self.output_step)

    def _as_released(self, space: InputSpace) -> Self:
        """This model with `space`, if that is what osejax 0.1 made of its settings."""
        return self

    def _notices(self) -> list[str]:
        """What to tell before a search."""
        return [
            f"{name} has {size} entries, but its bounds are single numbers, so one value is "
            "searched and copied to all. Bounds that are arrays search each entry."
            for name, shape in zip(self.space.searched, self.space.searched_shapes, strict=True)
            if not shape and (size := np.size(self._defaults()[name])) > 1
        ]

    def _why_not_fused(self) -> str:
        """What rules out the fused path, if anything in its kind or its settings does."""
        return "only a System has one"

    def _not_fused(self, reason: str) -> str:
        return f"{self.name} takes the plain path, not the fused one, as {reason}."

    def _identity(self) -> tuple[object, object]:
        """The values and the code that make it this model, beyond the arguments of `Model`."""
        return None, (type(self), self._own_fields())

    def _own_fields(self) -> list[object]:
        common = {field.name for field in dataclasses.fields(Model)}
        return [getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in common]

    def _bare(self) -> Self:
        """This model without what no simulation reads, so that changing that compiles nothing."""
        return replaced(self, requirements=None, _set_paths=(), _needs=(), _chosen=frozenset())

    @property
    def time(self) -> Float[np.ndarray, " time"]:
        """The instants at which the outputs are sampled."""
        return self.stamps.array

    @property
    def output_step(self) -> float:
        """Seconds between output samples."""
        return self.space.horizon / (self.time.size - 1)

    @property
    def trace_bytes(self) -> int:
        """The memory that one trace takes, in JAX's precision."""
        return len(self.outputs) * self.time.size * jax.dtypes.canonicalize_dtype(float).itemsize

    @property
    def settable(self) -> tuple[str, ...]:
        """The names that `parameters=` and `search=` accept, besides paths within them."""
        return tuple(self.parameters)

    def check_settable(self, names: Iterable[str]) -> None:
        """Refuse any name that is neither in `settable` nor a path within a parameter."""
        for name in names:
            if name not in self.settable and name not in (paths := self._paths()):
                raise unknown_name("parameter", name, [*self.settable, *paths])

    def replace(
        self,
        *,
        inputs: Bounds | None = None,
        horizon: float | None = None,
        segments: int | Sequence[float] | None = None,
        interpolation: str | None = None,
        output_step: float | None = None,
        parameters: Mapping[str, PyTree] | None = None,
        search: Bounds | None = None,
        fused: Fused | None = None,
        record: Iterable[str] = (),
        requirements: Any = None,
    ) -> Self:
        """Return a copy with other settings.

        `inputs` and `parameters` change the entries that they name and keep the others. `search`
        replaces all that is searched; without it, a parameter given a value is no longer searched.
        A dotted name, such as `"env.mass"`, sets an entry within a nested parameter. New bounds
        leave an input its shape, and an `Input` without values leaves it its bounds. `record` adds
        inputs, parameters and state entries to the outputs, as a search does for its formulas.
        """
        old, parameters = self.space, self._by_leaf(parameters or {})
        if search is None:
            search = {name: box for name, box in old.search.items() if name not in parameters}
        self.check_settable([*parameters, *search])
        asked, horizon = (
            horizon,
            old.horizon if horizon is None else check_positive("horizon", horizon),
        )
        step = self.output_step if output_step is None else output_step
        stamps = _output_grid(horizon, step)
        space = old._changed(
            inputs or {},
            horizon=horizon,
            segments=old.spacing if segments is None else segments,
            interpolation=old.interpolation if interpolation is None else interpolation,
            search=search,
            output_step=step,
        )
        values = self._values(parameters := as_leaves(parameters))
        dotted = {name: value for name, value in parameters.items() if name not in values}
        _check_visible(dotted, values)
        given = {"inputs": inputs, "segments": segments, "output_step": output_step}
        chosen = dict(settings_in(given | {"horizon": asked}))
        changed = replaced(
            self._without(self._recorded),
            space=space,
            stamps=stamps,
            parameters=values,
            requirements=self.requirements if requirements is None else requirements,
            _chosen=self._chosen.union(chosen if self._needs else ()),
            fused=self.fused if fused is None else _checked_fused(fused),
            _set_paths=tuple(dict.fromkeys([*self._set_paths, *entries(dotted)])),
        )
        changed._check_searched()
        return changed._recording([*self._recorded, *check_names("signal", record)])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name}: {', '.join(self.space.names) or 'no inputs'} -> "
            f"{', '.join(self.outputs)}; {self.space.segments} segments, {self.stamps!r})"
        )


class JaxModel(Model):
    """A model that JAX can compile, batch and differentiate."""

    @abc.abstractmethod
    def run(
        self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, PyTree]
    ) -> Trace:
        """Simulate one input, as a pure function. `parameters` override the model's own.

        A simulation that fails is judged up to its first sample that is NaN or infinite.
        """

    def _sample(
        self, inputs: Float[Array, "segments inputs"], parameters: Mapping[str, PyTree]
    ) -> Any:
        """Something that runs all of the user's code, whose trace tells if that has changed."""
        return self.run(inputs, parameters)

    def _identity(self) -> tuple[object, object]:
        return self._own_fields(), None  # its trace stands for its code

    def _notices(self) -> list[str]:
        dtype, notices = jax.dtypes.canonicalize_dtype(float), super()._notices()
        for choice in dict.fromkeys(c for c in self.space._choices if c and c._is_whole):
            fix = "Choose among smaller ones, or search in float64 with JAX_ENABLE_X64=1."
            values = np.array([*choice.values[:1000], *choice.values[-1000:]], float)
            if len(np.unique(values.astype(dtype))) < len(np.unique(values)):
                raise InputError(f"{dtype} cannot tell the values of {choice} apart. {fix}")
            if (values.astype(dtype) != values).any():
                notices.append(
                    f"The search rounds some values of {choice} to {dtype}. If they are seeds or "
                    f"counts, it may miss violations. {fix}"
                )
        return notices

    def _marks_divergence(self) -> bool:
        """Whether `run` is known to give a trace that is not finite its status."""
        return False

    def refined(self) -> Self:
        """The version of this model on which counterexamples are replayed."""
        return self


class HostModel(Model):
    """A model that runs outside JAX and is called from the host."""

    _takes_paths: ClassVar[bool] = False  # a subclass's `run_batch` would overlook them

    @abc.abstractmethod
    def run_batch(
        self,
        inputs: Float[np.ndarray, "batch segments inputs"],
        parameters: Mapping[str, Float[np.ndarray, " batch"]],
    ) -> tuple[Trace, list[str]]:
        """Simulate each input exactly once, in float64. `parameters` override the model's own.

        Returns the batch of traces and, for each, the reason why it failed, or `""`. A failed
        simulation has a status other than OK, and NaN outputs from where it failed.
        """

    def _run_batch(
        self,
        inputs: Float[np.ndarray, "batch segments inputs"],
        parameters: Mapping[str, Float[np.ndarray, " batch"]],
    ) -> tuple[Trace, list[str]]:
        """`run_batch`, with the inputs and parameters that are recorded."""
        traces, reasons = self._without(self._echoed).run_batch(inputs, parameters)
        return self._with_echoes(traces, inputs, parameters), reasons

    def _notices(self) -> list[str]:
        notices = super()._notices()
        return [*notices, self._not_fused(self._why_not_fused())] if self.fused else notices


def check_model(model: object) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        hint = (
            "Call it first, or wrap a simulator in BlackBox, or in from_function if it is in JAX"
            if callable(model)
            else "Build one with System, from_function, BlackBox or load_fmu, or take one from "
            "osejax.models"
        )
        raise InputError(f"{model!r} is not a model. {hint}.")


def as_leaves(parameters: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Turn Python numbers into arrays, so that a new value does not recompile."""

    def convert(value: PyTree) -> PyTree:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return np.asarray(value, np.float64) if is_number else value

    check_names("parameter", parameters)
    return {
        name: value if isinstance(value, eqx.Module) else jax.tree.map(convert, value)
        for name, value in parameters.items()
    }


def _checked_fused(fused: Fused) -> Fused:
    if not isinstance(fused, bool | np.bool_) and fused != "interpret":
        raise InputError(f"fused must be True, False or 'interpret', not {fused!r}.")
    return fused


def _check_visible(given: Mapping[str, PyTree], values: Mapping[str, PyTree]) -> None:
    """Refuse a traced value that was put where JAX does not look."""
    visible = set(map(id, jax.tree.leaves(values)))
    for name, value in given.items():
        if isinstance(value, jax.core.Tracer) and id(value) not in visible:
            raise InputError(
                f"{name!r} lies in an object that is no pytree, so it cannot be traced. Make that "
                "a dict, a NamedTuple or an equinox module."
            )


def _output_grid(horizon: float, output_step: float) -> Stamps:
    intervals = horizon / check_positive("output_step", output_step)
    if intervals > MAX_SAMPLES:
        raise InputError(
            f"an output step of {output_step:g} s gives {intervals:.3g} samples, and the limit is "
            f"{MAX_SAMPLES:,}. Use a larger step or a shorter horizon."
        )
    if round(intervals) < 1 or abs(intervals - round(intervals)) > 1e-6:
        raise InputError(
            f"the horizon, {horizon:g} s, must be a whole number of output steps of "
            f"{output_step:g} s. Change one of the two."
        )
    # Dividing last makes 3 * 0.1 come out as 0.3.
    return Stamps(np.arange(round(intervals) + 1) * float(horizon) / round(intervals))
