"""What a rule's jaxpr tells: which of its work varies, and which values it can return."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, Int, PyTree

Values = set[float] | None  # None stands for any
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_MOST_VALUES = 64


def needs_host(jaxpr: Jaxpr) -> bool:
    """Whether a GPU turns to the host within this work, for a callback or to test a loop's end."""
    return any(
        "callback" in equation.primitive.name
        or equation.primitive.name in ("while", "debug_print")
        or any(map(needs_host, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def tabulate(
    function: Callable[..., Any], table: PyTree, room: int, *example: Any
) -> tuple[Callable[[Any], list[Array]], Callable[..., Any]]:
    """Compute now, for each row of a table, all that `function(row, *arguments)` can without those.

    XLA does not do this by itself, and a lookup table's row for one throttle value costs as much
    as the rest of a step. If the results exceed `room` numbers or need the host, each look-up
    computes its own.

    Returns `look_up` and `finish`, with `finish(look_up(i), *arguments)` equal to
    `function(table[i], *arguments)` for arguments shaped like `example`.
    """
    columns = jax.tree.leaves(table)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(row_at(table, 0), *example)
    jaxpr = closed.jaxpr
    row, arguments = jaxpr.invars[: len(columns)], jaxpr.invars[len(columns) :]
    early, late, varying = _split(jaxpr.eqns, arguments)
    fixed, by_row, of_row = _split(early, row)
    read = dict.fromkeys(_variables([*(a for e in late for a in e.invars), *jaxpr.outvars]))
    own = [variable for variable in read if variable in of_row]
    read |= dict.fromkeys(_variables(atom for equation in by_row for atom in equation.invars))
    shared = [variable for variable in read if variable not in varying and variable not in of_row]

    def part(equations: list[Any], given: list[Any], wanted: list[Any]) -> Callable[..., Any]:
        piece = jaxpr.replace(constvars=[], invars=given, eqns=equations, outvars=wanted)
        return functools.partial(jax.core.eval_jaxpr, piece, [])

    constants = part(fixed, list(jaxpr.constvars), shared)(*closed.consts)
    for_row = functools.partial(part(by_row, shared + row, own), *constants)
    rest = functools.partial(part(late, shared + own + arguments, jaxpr.outvars), *constants)

    def finish(values: list[Array], *arguments: Any) -> Any:
        outputs = rest(*values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    if len(columns[0]) * sum(v.aval.size for v in own) > room or needs_host(jaxpr):
        return lambda index: for_row(*row_at(columns, index)), finish
    return functools.partial(row_at, jax.vmap(for_row)(*columns)), finish


def row_at(table: PyTree, *index: Int[Array, ""] | int) -> PyTree:
    """Each array of a table at one index into its leading axes."""

    def row(column: Any) -> Array:
        starts = [jnp.asarray(i, jnp.int32) for i in index + (0,) * (column.ndim - len(index))]
        shape = column.shape[len(index) :]
        sizes = (1,) * len(index) + shape
        piece = jax.lax.dynamic_slice(column, starts, sizes, allow_negative_indices=False)
        return piece.reshape(shape)

    return jax.tree.map(row, table)


def depends_on_arguments(function: Callable[..., Any], *example: Any) -> bool:
    """Whether anything that `function` returns is computed from its arguments."""
    jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    return not _split(jaxpr.eqns, jaxpr.invars)[2].isdisjoint(_variables(jaxpr.outvars))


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


def _split(equations: list[Any], arguments: list[Any]) -> tuple[list[Any], list[Any], set[Any]]:
    """The equations that need no argument, the others, and the variables that vary with those."""
    varying = set(arguments)
    early, late = [], []
    for equation in equations:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    return early, late, varying


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
