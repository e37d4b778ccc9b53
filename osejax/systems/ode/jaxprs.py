"""What a rule's jaxpr tells: which of its work varies, and which values it can return."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

Values = set[float] | None  # None stands for any
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_MOST_VALUES = 64


def hoist(function: Callable[..., Any], *example: Any) -> tuple[list[Any], Callable[..., Any]]:
    """Compute now all that `function` can compute without its arguments.

    XLA does not do this by itself, and a table row for each throttle value costs as much as the
    rest of a step. Returns those values and `finish`, with
    `finish(values, *arguments) == function(*arguments)` for arguments shaped like `example`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = closed.jaxpr
    early, late, varying = _split(jaxpr)
    read = [atom for equation in late for atom in equation.invars] + list(jaxpr.outvars)
    handed = [variable for variable in dict.fromkeys(_variables(read)) if variable not in varying]
    first = jaxpr.replace(invars=[], eqns=early, outvars=handed)
    rest = jaxpr.replace(constvars=handed, eqns=late)

    def finish(values: list[Any], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(rest, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return jax.core.eval_jaxpr(first, closed.consts), finish


def depends_on_arguments(function: Callable[..., Any], *example: Any) -> bool:
    """Whether anything that `function` returns is computed from its arguments."""
    jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    return not _split(jaxpr)[2].isdisjoint(_variables(jaxpr.outvars))


def possible_values(jaxpr: Jaxpr, *arguments: Values) -> list[Values]:
    """For each result that is made of comparisons and literals, the values that it can take."""
    known: dict[Any, Values] = dict(zip(jaxpr.invars, arguments, strict=False))

    def read(atom: Any) -> Values:
        if getattr(atom.aval, "dtype", None) == np.bool_:
            return {0.0, 1.0}
        if isinstance(atom, Literal):
            return {float(atom.val)} if np.isrealobj(atom.val) and not np.ndim(atom.val) else None
        return known.get(atom)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        given: list[Any] = [read(atom) for atom in equation.invars]
        results: list[Values] = []
        if name in ("jit", "pjit"):
            results = possible_values(equation.params["jaxpr"].jaxpr, *given)
        elif None in given:
            continue
        elif name in ("convert_element_type", "broadcast_in_dim", "reduce_max", "reduce_min"):
            results = given[:1]
        elif name == "select_n":
            results = [set().union(*given[1:])]
        elif name in _ARITHMETIC and len(given[0]) * len(given[1]) <= _MOST_VALUES:
            results = [{_ARITHMETIC[name](a, b) for a in given[0] for b in given[1]}]
        known.update(zip(equation.outvars, results, strict=False))
    return [read(atom) for atom in jaxpr.outvars]


def _split(jaxpr: Jaxpr) -> tuple[list[Any], list[Any], set[Any]]:
    """The equations that need no argument, the others, and the variables that vary with those."""
    varying = set(jaxpr.invars)
    early, late = [], []
    for equation in jaxpr.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    return early, late, varying


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
