"""The values that an FMU's inputs and parameters may take."""

import contextlib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from osejax.errors import InputError, unknown_name
from osejax.signals.inputs import Choice, Input, as_input, as_values, for_each_entry
from osejax.signals.space import Bounds
from osejax.signals.trace import check_names
from osejax.systems.blackbox.fmu_description import Description, by_name

if TYPE_CHECKING:
    from osejax.systems.blackbox.cosimulation import Variable


def input_bounds(inputs: Iterable["Variable"], given: Bounds, required: bool) -> Bounds:
    """The bounds of each input: those given, or else the FMU's."""
    variables = by_name(inputs)
    bounds: dict[str, Any] = {name: _own_bounds(variable) for name, variable in variables.items()}
    declared = {name: as_input(given.get(name)) for name in bounds}
    missing = [name for name in bounds if bounds[name] is None and declared[name].values is None]
    if missing and required:
        example = ", ".join(f"{name!r}: (LOW, HIGH)" for name in missing)
        raise InputError(
            f"the FMU gives no bounds for {', '.join(map(repr, missing))}. Pass "
            f"inputs={{{example}}}, or --input NAME=LOW:HIGH for each, as in "
            f"--input {missing[0]}=0:1. Equal bounds hold an input constant."
        )
    for name in missing:
        start = dict(zip(variables[name].names, variables[name].start, strict=False)).get(name, 0)
        bounds[name] = start, start
    return {
        name: each._with(bounds[name]) if each.values is None else each
        for name, each in declared.items()
    }


def as_choice(name: str, variable: "Variable", extent: tuple[float, float]) -> Any:
    """For an integer, a Boolean or an enumeration, the values that its bounds round to."""
    if not variable.is_integer:
        return extent
    if not isinstance(choice := as_values(extent), Choice):
        lower, upper = variable.nearest(extent)
        levels = [level for level in variable.levels if lower <= level <= upper]
        return Choice(levels or range(lower, upper + 1))
    # If any of a range's values does not fit, one of the first few does not.
    is_range = isinstance(choice.values, range)
    for value in choice.values[: len(variable.levels) + 1] if is_range else choice.values:
        if variable.nearest([value]) != [value]:
            allowed = ", ".join(map(str, variable.levels)) or "whole numbers"
            raise InputError(f"{name!r} cannot be {value:g}: the FMU allows {allowed}.")
    return choice


def without_aliases(description: Description, inputs: Bounds) -> Bounds:
    """The bounds of inputs, each under the first of its names."""
    if not isinstance(inputs, Mapping):
        raise InputError("inputs maps names to bounds, as in {'throttle': (0, 100)}.")
    first = {variable.key: variable for variable in reversed(description.inputs)}
    known = {
        alias: name
        for variable in description.inputs
        for alias, name in zip(variable.names, first[variable.key].names, strict=True)
    }
    arrays = {v.name: v.names for v in description.inputs if v.names != (v.name,)}
    given: list[tuple[str, Any]] = []
    for name, box in inputs.items():
        elements = arrays.get(name, ())
        given += zip(elements, _for_elements(name, box, len(elements)), strict=True)
        given += [] if elements else [(name, box)]
    bounds: dict[str, Any] = {}
    for alias, box in given:
        if alias not in known:
            raise unknown_name("input", alias, known)
        if known[alias] in bounds and not np.array_equal(bounds[known[alias]], box):
            raise InputError(f"{known[alias]!r} gets other bounds under an alias. Remove one.")
        bounds[known[alias]] = box
    return bounds


def _for_elements(name: str, given: Any, count: int) -> list[Any]:
    """What is given for a whole array, for each of its elements."""
    if not count:
        return []
    values = for_each_entry(name, as_input(given).values, (count,))
    return list(map(given._with, values)) if isinstance(given, Input) else values


def search_bounds(description: Description, search: Bounds | Iterable[str]) -> Bounds:
    """The bounds of the searched parameters, from the FMU if only their names are given."""
    if isinstance(search, Mapping):
        return search
    bounds: dict[str, Any] = {}
    for name in check_names("searched parameter", search):
        bounds[name] = _own_bounds(_parameter(description, name))
        if bounds[name] is None:
            raise InputError(
                f"the FMU gives no bounds for {name!r}. Pass search={{{name!r}: (LOW, HIGH)}}, "
                f"or --search {name}=LOW:HIGH."
            )
    return bounds


def parse_parameters(description: Description, given: Mapping[str, Any]) -> dict[str, Any]:
    """A float for each number, Boolean and item's name, and an entry for each array element."""
    arrays = {v.name: v for v in description.parameters if v.names != (v.name,)}
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in arrays:
            values[name] = _parse(name, _parameter(description, name), value)
            continue
        array = arrays[name]
        elements = value.split() if isinstance(value, str) else np.ravel(value).tolist()
        if len(elements) != len(array.names):
            raise InputError(f"{name!r} takes {len(array.names)} values, not {len(elements)}.")
        values |= {n: _parse(n, array, e) for n, e in zip(array.names, elements, strict=True)}
    return values


def check_parameters(
    description: Description, fixed: Mapping[str, Any], varied: Mapping[str, Any]
) -> None:
    """Refuse what the FMU cannot take. `varied` has several values or bounds for each name."""
    setters: dict[tuple[Any, int], tuple[str, Any]] = {}
    for variable in description.parameters:
        changes = variable.changes(fixed)
        changes |= {i: varied[name] for i, name in enumerate(variable.names) if name in varied}
        if changes and not variable.start and len(changes) < len(variable.names):
            raise InputError(
                f"the FMU has no start values for {variable.name!r} at this size, so give all "
                f"{len(variable.names)} of its elements."
            )
        for index, value in changes.items():
            name = variable.names[index]
            other, others = setters.setdefault((variable.key, index), (name, value))
            if other != name and (varied.keys() & {name, other} or value != others):
                raise InputError(f"{other!r} and {name!r} are one variable. Set only one of them.")
            if variable.accessor != "String":
                check_range(name, variable, value, declared=True)
            elif name in varied:
                raise InputError(f"{name!r} is a string, so it cannot be searched or varied.")
        if variable.is_structural and variable.reference in description.sizes:
            size = description.sizes[variable.reference]
            if set(variable.nearest(np.ravel(changes.get(0, variable.start)))) - {size}:
                raise InputError(
                    f"{variable.name!r} sets the size of arrays, so it cannot be searched or "
                    f"changed from {size} later. Give it to load_fmu in parameters=, or as --param."
                )


def check_range(name: str, variable: "Variable", values: Any, *, declared: bool) -> None:
    """Refuse values that the variable's type cannot hold, or that its `min` and `max` rule out."""
    lower, upper = _type_range(variable)
    whose = f"its type, {variable.accessor},"
    if declared and (narrowed := declared_range(variable)) != (lower, upper):
        (lower, upper), whose = narrowed, "the FMU"
    values = np.asarray(values, np.float64)
    for value in (values.min().item(), values.max().item()) if values.size else ():
        is_rounded = variable.is_integer and abs(value) < 2**52
        if not lower <= (math.floor(value + 0.5) if is_rounded else value) <= upper:
            raise InputError(
                f"{name!r} cannot be {value:.12g}: {whose} allows {lower:.12g} to {upper:.12g}. "
                "Keep its value or its bounds within that range."
            )


def declared_range(variable: "Variable") -> tuple[float, float]:
    """The range that the description and the type allow together."""
    if levels := variable.levels:
        return levels[0], levels[-1]
    lower, upper = _type_range(variable)
    return max(lower, variable.limits[0]), min(upper, variable.limits[1])


def _type_range(variable: "Variable") -> tuple[float, float]:
    if variable.levels or variable.accessor in ("Real", "Float64", "String"):
        return -math.inf, math.inf  # any number has a nearest level
    dtype = "int32" if variable.accessor == "Integer" else variable.accessor.lower()
    if variable.is_integer:
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return float(np.finfo(dtype).min), float(np.finfo(dtype).max)


def _own_bounds(variable: "Variable") -> tuple[float, float] | None:
    """The FMU's bounds. Exporters write the ends of the number range for none."""
    largest = 2**31 - 1 if variable.is_integer else 1e30
    lower, upper = variable.limits
    if levels := variable.levels:
        lower = lower if abs(lower) < largest else levels[0]
        upper = upper if abs(upper) < largest else levels[-1]
    if variable.accessor.startswith("UInt"):
        lower = max(lower, 0)
    return (lower, upper) if max(abs(lower), abs(upper)) < largest else None


def _parameter(description: Description, name: str) -> "Variable":
    if name not in description.settable:
        raise unknown_name("parameter", name, description.settable)
    return description.settable[name]


def _parse(name: str, variable: "Variable", value: Any) -> float | str:
    if variable.accessor == "String":
        if not isinstance(value, str):
            raise InputError(f"{name!r} takes a string, not {value!r}.")
        return value
    if isinstance(value, str):
        value = _parse_text(name, variable, value)
    if not isinstance(value, numbers.Real):
        if np.shape(value) != () or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{name!r} takes a number, not {value!r}.")
        value = np.asarray(value).item()
    if variable.is_integer and isinstance(value, numbers.Integral) and float(value) != int(value):
        raise InputError(f"{name!r} cannot be {value}: parameters are exact only up to 2**53.")
    return float(value)


def _parse_text(name: str, variable: "Variable", text: str) -> float:
    for number in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(value := number(text)):
                return value
    if variable.accessor == "Boolean" and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not (items := dict(variable.items)):
        kind = "true or false" if variable.accessor == "Boolean" else "a number"
        raise InputError(f"{name!r} takes {kind}, not {text!r}.")
    if text not in items:
        raise InputError(f"{name}: {unknown_name('item', text, items)}")
    return items[text]
