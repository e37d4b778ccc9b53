"""Take the work that depends only on inputs and parameters out of the step loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal


def hoist(function: Callable[..., Any], *example: Any) -> tuple[list[Any], Callable[..., Any]]:
    """Compute now all that `function` can compute without its arguments.

    XLA does not do this by itself, and a table row for each throttle value costs as much as the
    rest of a step. Returns those values and `finish`, with
    `finish(values, *arguments) == function(*arguments)` for arguments shaped like `example`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = closed.jaxpr
    varying = set(jaxpr.invars)
    early, late = [], []
    for equation in jaxpr.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    read = [atom for equation in late for atom in equation.invars] + list(jaxpr.outvars)
    handed = [variable for variable in dict.fromkeys(_variables(read)) if variable not in varying]
    first = jaxpr.replace(invars=[], eqns=early, outvars=handed)
    rest = jaxpr.replace(constvars=handed, eqns=late)

    def finish(values: list[Any], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(rest, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return jax.core.eval_jaxpr(first, closed.consts), finish


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
