"""Try each rule of a `System` on abstract values, and refuse what it could not simulate."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from osejax.errors import InputError, Notice, unknown_name
from osejax.signals.trace import check_names
from osejax.signals.vectors import Shape, picked, split_entry
from osejax.systems.mistakes import call_explained
from osejax.systems.ode.equations import Equations
from osejax.systems.ode.events import Guard, Rule
from osejax.systems.ode.jaxprs import depends_on_arguments, possible_values
from osejax.systems.ode.nesting import flattened, holds_entries, leaves_of, nested
from osejax.systems.ode.state import State, elements, initial_state, inputs_by_name, is_whole
from osejax.trees import is_key

_SPLIT_COMPLEX = "Keep the real and the imaginary part apart, as two real numbers."


class Inspection(NamedTuple):
    """The state's names, the continuous ones, each output's shape, and those that are inputs."""

    state_names: tuple[str, ...]
    continuous: tuple[str, ...]
    output_shapes: dict[str, Shape]
    repeated_inputs: frozenset[str]


def inspect_system(system: Equations) -> Inspection:
    """What the rules show, without compiling or computing."""
    found = []

    def probe(values: dict[str, PyTree]) -> None:
        for name in values.keys() & system.space.searched:
            if eqx.is_array(values[name]):  # as the search will hand it over
                values[name] = values[name].astype(float)
        rules = _Rules(system, values)
        rules.check_limits()
        shapes, repeated = rules.outputs()
        for index, logic in enumerate(system.sampled):
            rules.check_changes(f"sampled[{index}].update", logic.update)
        for index, guard in enumerate(system.guards):
            rules.check_guard(f"guards[{index}]", guard)
        rules.check_searched()
        found.append(
            Inspection(tuple(sorted(rules.x)), tuple(sorted(rules.continuous)), shapes, repeated)
        )

    eqx.filter_eval_shape(probe, dict(system.parameters))
    return found[0]


def check_initial_value(name: str, entry: Array, value: PyTree) -> None:
    """Refuse a value that the state entry cannot hold as it is."""
    _check_key(f"the value given for state {name!r}", value, entry)
    if isinstance(value, jax.core.Tracer) or not is_whole(entry):
        return
    given = np.asarray(value)
    with np.errstate(invalid="ignore"):
        if given.dtype.kind in "biuf" and (given.astype(entry.dtype) == given).all():
            return
    raise InputError(
        f"state {name!r} starts as {_kind(entry)}, so it cannot be set to {given}. "
        "Write its initial value with a decimal point, as in 1.0."
    )


class _Rules:
    """A system's rules, with traced arguments to try them on."""

    def __init__(self, system: Equations, values: dict[str, PyTree]) -> None:
        self.system, self.p, self.t = system, values, jnp.zeros(())
        self.u = inputs_by_name(system.space, [self.t + 0 for _ in system.space.names])
        self.written = self._written()
        defaults = self._defaults()
        self.x = initial_state(defaults, values, ())
        whole = [name for name, entry in self.x.items() if is_whole(entry)]
        try:
            rates = self._rates(self.x)
        except InputError as error:  # perhaps only since a continuous entry was written as 1
            try:
                rates = self._rates(initial_state(defaults, values, whole))
            except InputError:
                raise error from error.__cause__
            self.x = initial_state(defaults, values, rates)
            self._rates(self.x)
        self.continuous = tuple(rates)
        self.x = initial_state(defaults, values, self.continuous)

    def check_limits(self) -> None:
        for name, (lower, upper) in self.system.limits:
            if name not in self.continuous:
                raise unknown_name("continuous state", name, self.continuous)
            if not lower <= upper:
                raise InputError(f"the limits of {name!r} are reversed: put the lower first.")

    def outputs(self) -> tuple[dict[str, Shape], frozenset[str]]:
        known = {**self.u, **elements(self.x, self.system.outputs), **self.x}
        if self.system.output is not None:
            computed = self._call("output", self.system.output, self.x)
            known |= _as_dict("output", computed, "values, by output name")
        shapes = {}
        for name in self.system._without(self.system._recorded).outputs:
            if (value := picked(known, name)) is None and name not in known:
                raise InputError(
                    f"{unknown_name('output', name, known)} An output is a state entry, an "
                    "input, or a value that `output` returns."
                )
            value = _as_real(f"output {name!r}", value)
            if is_key(value):
                raise InputError(f"output {name!r} is a random key. Output a number drawn from it.")
            if not value.size:
                raise InputError(f"output {name!r} is an empty array. Leave it out.")
            shapes[name] = value.shape
        repeated = {name for name, value in self.u.items() if known[name] is value}
        inputs = (name for name in shapes if name in repeated or split_entry(name)[0] in repeated)
        return shapes, frozenset(inputs)

    def check_changes(self, label: str, rule: Rule) -> None:
        changes = self._call(label, rule, self.x, changes_state=True)
        changes = _as_dict(label, changes, "new values, by state name")
        for name, given in flattened(changes, self.x).items():
            entry, what = self._entry(label, name), f"the value that {label} gives {name!r}"
            value = _as_array(what, given) if jnp.iscomplexobj(entry) else _as_real(what, given)
            _check_fits(what, value, entry)
            if not is_whole(entry):
                continue
            if isinstance(given, int | float):
                fits = np.array(given).astype(entry.dtype) == given
            else:
                fits = is_whole(value)
            message = (
                f"state {name!r} starts as {_kind(entry)}, but {label} sets it to a real number. "
                "Write its initial value with a decimal point."
            )
            if not fits and entry.dtype == np.bool_ and not isinstance(given, int | float):
                _notify(f"{message} As it is, anything but zero is stored as True.")
            elif not fits:
                raise InputError(message)

    def check_guard(self, label: str, guard: Guard) -> None:
        def condition(t: Array, x: State) -> Array:
            result = self._call(f"{label}.condition", guard.condition, x, t)
            return _as_real(f"the result of {label}.condition", result)

        closed, value = jax.make_jaxpr(condition, return_shape=True)(self.t, self.x)
        (possible,) = possible_values(closed.jaxpr)
        if possible and min(possible) == 0 < max(possible):
            raise InputError(
                f"{label}.condition is a comparison, which is never below zero, so it would fire "
                "at once. Return a number that rises through zero: x - 1.25 for x >= 1.25, and "
                "1.25 - x for x <= 1.25. Further tests belong in `when`."
            )
        if not value.size:
            raise InputError(f"{label}.condition returns an empty array. Return a number.")
        self.check_changes(f"{label}.reset", guard.reset)
        if guard.when is not None:
            self._check_when(f"{label}.when", guard.when, value)

    def check_searched(self) -> None:
        for name in self.system.space.searched:
            choice = self.system.space._choice(name)
            if is_key(self.x.get(name)):
                raise InputError(
                    f"state {name!r} is a random key, but the search chooses real numbers. Search "
                    "a parameter, and make the key from p['seed'].astype(int) in a state function."
                )
            if choice:
                values = choice._bounds if choice._is_whole else choice.values
                for value in values if name in self.x else ():
                    check_initial_value(name, self.x[name], value)
                continue
            if name in self.x and is_whole(self.x[name]):
                raise InputError(
                    f"state {name!r} starts as {_kind(self.x[name])}, but the search chooses real "
                    "numbers. Search a Choice, or write its initial value with a decimal point, "
                    "as in 1.0."
                )
            default = self.system.parameters.get(name)
            if eqx.is_array_like(default) and np.result_type(default) == np.bool_:
                _notify(
                    f"parameter {name!r} is a Boolean, but the search chooses real numbers. Search "
                    "it over (False, True)."
                )

    def _check_when(self, label: str, rule: Rule, condition: Array) -> None:
        def when(t: Array, moving: State) -> Array:
            return _as_real(f"the result of {label}", self._call(label, rule, self.x | moving, t))

        moving = {name: self.x[name] for name in self.continuous}
        value = when(self.t, moving)
        if value.shape not in ((), condition.shape):
            raise InputError(
                f"{label} returns shape {value.shape}, and its condition {condition.shape}. "
                "Reduce it to one Boolean, with jnp.any or jnp.all."
            )
        if not is_whole(value) and depends_on_arguments(when, self.t, moving):
            _notify(
                f"{label} returns a real number, which is true whenever it is not zero. Return a "
                "comparison, such as x['y'] > 0."
            )

    def _written(self) -> Mapping[str, PyTree]:
        defaults: PyTree = self.system.state
        if callable(defaults):
            defaults = call_explained("state", defaults, {"p": self.p})
        if not isinstance(defaults, Mapping):
            raise InputError(
                "state must be a dict of initial values, as in {'y': 0.0}, or a function of the "
                "parameters that returns one."
            )
        check_names("state entry", defaults)
        return defaults

    def _defaults(self) -> State:
        defaults = leaves_of(self.written)
        arrays = {n: _as_array(f"the initial value of state {n!r}", v) for n, v in defaults.items()}
        for name in arrays.keys() & self.p.keys():
            what = f"the value given for state {name!r}"
            _check_fits(what, _as_array(what, self.p[name]), arrays[name])
        return arrays

    def _rates(self, x: State) -> Mapping[str, PyTree]:
        rates = self._call("vector_field", self.system.vector_field, x)
        rates = flattened(_as_dict("vector_field", rates, "derivatives, by state name"), x)
        for name, given in rates.items():
            entry = _as_real(f"state {name!r}", self._entry("vector_field", name))
            if is_key(entry):
                raise InputError(
                    f"vector_field gives the random key {name!r} a derivative. Leave it out, or "
                    "give it None within a nested entry."
                )
            rate = _as_real(f"the derivative that vector_field gives {name!r}", given)
            if rate.shape not in ((), entry.shape):
                raise InputError(
                    f"vector_field gives {name!r} a derivative of shape {rate.shape}, but the "
                    f"state entry has shape {entry.shape}. Change one of the two."
                )
        return rates

    def _call(
        self, label: str, rule: Rule, x: State, t: Array | None = None, changes_state: bool = False
    ) -> Any:
        given = nested(self.written, x)
        arguments = {"t": self.t if t is None else t, "x": given, "u": self.u, "p": self.p}
        result = call_explained(label, rule, arguments, changes_state)
        if changes_state and isinstance(result, Mapping):
            returned = flattened(result, x)
            for name, value in flattened(given, x).items():
                if name in x and value is not x[name] and name not in returned:
                    raise InputError(
                        f"{label} assigns to the state {name!r}, which has no lasting effect. "
                        "Return the new value, as in {'cart': {'x': 0.0}}."
                    )
        return result

    def _entry(self, label: str, name: str) -> Array:
        if holds_entries(name, self.x):
            raise InputError(
                f"{label} gives the nested state {name!r} a single value. Return its own "
                "structure, or a dict of the parts that change."
            )
        if name not in self.x:
            raise InputError(f"{label} returns an {unknown_name('state', name, self.x)}")
        return self.x[name]


def _notify(doubt: str) -> None:
    warnings.warn(doubt, Notice, stacklevel=1)


def _as_dict(label: str, result: PyTree, content: str) -> dict[str, PyTree]:
    if isinstance(result, Mapping):
        return dict(result)
    got = "None: is its return missing?" if result is None else f"{_described(result)}."
    raise InputError(f"{label} must return a dict of {content}, as in {{'y': 1.0}}, not {got}")


def _as_array(what: str, value: PyTree) -> Array:
    try:
        if value is not None and not isinstance(value, str | Mapping):
            return jnp.asarray(value)
    except (TypeError, ValueError, OverflowError):
        pass
    hint = " Number the modes, as in OFF, ON = range(2)." if isinstance(value, str) else ""
    raise InputError(f"{what} must be a number or an array, not {_described(value)}.{hint}")


def _as_real(what: str, value: PyTree) -> Array:
    if jnp.iscomplexobj(array := _as_array(what, value)):
        raise InputError(f"{what} is complex. {_SPLIT_COMPLEX}")
    return array


def _check_key(what: str, value: object, entry: object) -> None:
    if is_key(value) != is_key(entry):
        raise InputError(
            f"{what} is {'a' if is_key(value) else 'no'} typed random key, unlike the state entry. "
            "Make both with jax.random.key, or both with jax.random.PRNGKey."
        )


def _check_fits(what: str, value: PyTree, entry: Array) -> None:
    _check_key(what, value, entry)
    sizes = zip(value.shape[::-1], entry.shape[::-1], strict=False)
    if value.ndim > entry.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise InputError(
            f"{what} has shape {value.shape}, but the state entry has shape {entry.shape}. "
            "Change one of the two."
        )


def _described(value: PyTree) -> str:
    if value is None or isinstance(value, str):
        return repr(value)
    return "a number or an array" if eqx.is_array_like(value) else f"a {type(value).__name__}"


def _kind(entry: Array) -> str:
    return "a Boolean" if entry.dtype == np.bool_ else "an integer"
