"""Call a user's rule, and explain what goes wrong in it."""

import inspect
import random
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from osejax.errors import InputError, Notice, unknown_name

_KINDS = {"x": "state entry", "u": "input", "p": "parameter"}
_KINDS |= {"scenario.inputs": "input", "scenario.parameters": "parameter"}


def call_explained(
    label: str, rule: Any, arguments: dict[str, Any], changes_state: bool = False
) -> Any:
    """`rule(*arguments.values())`, with any mistake raised as an `InputError` that names `label`.

    A rule that `changes_state` must return each entry of `x` that it assigns to.
    """
    _check_signature(label, rule, list(arguments))

    def call() -> tuple[Any, dict[str, Any], bool]:
        given = {name: dict(v) if name in _KINDS else v for name, v in arguments.items()}
        before = _random_states()
        try:
            return rule(*given.values()), given, _random_states() != before
        except Exception as error:
            raise InputError(f"{label} {explain(error, rule, arguments)}") from error

    result, given, drew = call()
    if drew and call()[2]:  # one that sets its own seed draws the same each time
        raise InputError(
            f"{label} draws random numbers outside JAX, so one draw would be compiled in. Make "
            "the noise an input, or draw it with jax.random from a fixed key."
        )
    returned = result if changes_state and isinstance(result, Mapping) else {}
    for name in sorted({"x", "p"} & given.keys()):
        old, new = arguments[name], given[name]
        for key in [*old, *new]:
            if new.get(key) is old.get(key) or (name == "x" and key in returned):
                continue
            message = (
                f"{label} assigns to {name}[{key!r}], which has no lasting effect. A reset or an "
                "update changes the state by returning new values, as in {'y': 0.0}; for anything "
                "else, use a local variable."
            )
            if changes_state and name == "x" and key in old:
                raise InputError(message)
            warnings.warn(message, Notice, stacklevel=1)
    return result


def _check_signature(label: str, rule: object, names: list[str]) -> None:
    expected = f"({', '.join(names)})"
    if not callable(rule):
        raise InputError(f"{label} must be a function of {expected}, not {rule!r}.")
    try:
        signature = inspect.signature(rule, follow_wrapped=False)
    except (TypeError, ValueError):  # some built-in callables do not tell
        return
    try:
        signature.bind(*names)
    except TypeError:
        raise InputError(
            f"{label} takes ({', '.join(signature.parameters)}), but is called with {expected}. "
            "Give it exactly these arguments, also those that it does not use."
        ) from None


def explain(error: Exception, rule: Callable[..., Any], arguments: dict[str, Any]) -> str:
    """The cause and the fix, to follow the rule's name."""
    where, errors = _place(error, rule), jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            f"branches on a value that JAX traces{where}. Use jnp.where from jax.numpy in place "
            "of if; &, | and ~ in place of and, or and not; jnp.minimum and jnp.maximum in place "
            "of min and max. Or wrap the simulator in BlackBox."
        )
    if isinstance(error, errors.TracerIntegerConversionError):
        return (
            f"indexes or counts with a value that JAX traces{where}. Index a jax.numpy array, as "
            "in jnp.array(ratios)[gear], and keep sizes as plain constants."
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return f"indexes with a mask{where}. Use jnp.where from jax.numpy, which keeps the shape."
    conversions = (errors.ConcretizationTypeError, errors.TracerArrayConversionError)
    if isinstance(error, conversions) or isinstance(error.__cause__, conversions):
        return (
            f"hands a value that JAX traces to NumPy, math, float or int{where}. Use jax.numpy "
            "throughout, as in jnp.sin(x) and jnp.array(table)[i]; or wrap the simulator in "
            "BlackBox."
        )
    if isinstance(error, KeyError) and error.args:
        return f"reads {error.args[0]!r}{where}{_missing(error.args[0], arguments)}"
    message = str(error).strip().partition("\n")[0].rstrip(".")
    if "immutable" in message or "item assignment" in message:
        return f"assigns into an array{where}. Make a changed copy, as in v.at[0].set(1.0)."
    if "must have integer" in message:
        return (
            f"needs a whole number{where}, and parameters are real: {message}. Convert it, as in "
            "p['seed'].astype(int)."
        )
    if "unhashable" in message and "Tracer" in message:
        return f"looks up a traced value in a dict{where}. Write jnp.array(values)[mode] instead."
    advice = "It takes p, the dict of the parameters."
    if "scenario" in arguments:
        advice = "It takes a Scenario, as in scenario.inputs['u'](t) and scenario.parameters['k']."
    if "t" in arguments:
        advice = "It takes (t, x, u, p): the time, then dicts of arrays by name, as in x['y']."
    return f"raised {type(error).__name__}{where}: {message}. {advice}"


def _missing(key: Any, arguments: dict[str, Any]) -> str:
    holders = {name: arguments[name] for name in _KINDS if name in arguments}
    if scenario := arguments.get("scenario"):
        holders = {"scenario.inputs": scenario.inputs, "scenario.parameters": scenario.parameters}
    for name, entries in holders.items():
        if key in entries:
            return f" from a dict that lacks it. For the {_KINDS[name]}, write {name}[{key!r}]."
    known = [entry for entries in holders.values() for entry in entries]
    kinds = " or ".join(_KINDS[name] for name in holders)
    return f": {unknown_name(kinds, key, known)}"


def _place(error: Exception, rule: object) -> str:
    """The last line that ran in the rule's own file."""
    file = getattr(getattr(rule, "__code__", None), "co_filename", None)
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
    ]
    return f" at line {frames[-1].lineno} of {file}" if frames else ""


def _random_states() -> object:
    legacy = np.random.get_state(legacy=False)
    return random.getstate(), [np.asarray(part).tobytes() for part in jax.tree.leaves(legacy)]
