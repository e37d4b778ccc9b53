"""A JAX model as it is now.

JAX reuses compiled code for as long as a function is the same object, whatever has happened to the
globals, files and arrays that it reads. So each call traces the model anew, and compiled code is
kept by a digest of that trace.
"""

import collections
import enum
import functools
import hashlib
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Float, Int, PyTree

from osejax.backend import fuses_loops
from osejax.constants import fresh_constants
from osejax.errors import InputError
from osejax.signals.trace import Status, Trace
from osejax.systems.mistakes import explain
from osejax.systems.model import JaxModel
from osejax.systems.noise import with_float32_draws
from osejax.systems.paths import entries
from osejax.trees import without_keys

# Part of every cache key in JAX, so that it reaches the model's own `jit`, `scan` and solvers too.
VERSION = jax.make_user_context(None)
KERNEL = jax.make_user_context(None)  # the `Kernel` that a system's batches run in, if any
_repeatable: collections.deque[str] = collections.deque(maxlen=256)


class Kernel(NamedTuple):
    """How the fused path runs."""

    interpret: bool
    on_trial: bool = False  # then what cannot be fused is an error


class Version(NamedTuple):
    """What tells one state of a model's code and constants from another, in one precision.

    Attributes:
        digest: Of its operations and constants, but not of the values of its parameters.
        draws: The width of each random draw and the value of each constant seed.
        float32_draws: Whether it runs with the noise of float32, although it is in float64.
        kernel: How its batches are fused, if they are.
    """

    digest: str
    draws: tuple[int, ...]
    float32_draws: bool
    kernel: Kernel | None = None


def version_of(
    model: JaxModel, parameters: Mapping[str, PyTree], float32_draws: bool = False
) -> Version:
    """Trace the model, in the current precision, for parameters shaped like these."""
    version, is_constant = _traced(model, parameters, float32_draws)
    if is_constant and version.digest not in _repeatable:
        if _traced(model, parameters, float32_draws)[0] != version:
            raise InputError(
                f"{model.name} has other constants each time that JAX traces it, so a search and "
                "its replay would run different models. If it draws from NumPy's or Python's "
                "random numbers, or reads a clock, use jax.random with a fixed key, draw them "
                "once outside its functions, or wrap it in BlackBox."
            )
        _repeatable.append(version.digest)
    return version


def run(
    model: JaxModel,
    version: Version,
    inputs: Float[Array, "segments inputs"],
    parameters: Mapping[str, PyTree],
) -> Trace:
    """`model.run` in this version, with a trace that is not finite marked as diverged."""
    trace = _run(model._without(model._echoed), version, inputs, parameters)
    if not model._echoed:
        return trace
    return model._with_echoes(trace, jnp.asarray(inputs, float), _for_run(model, parameters))


def _run(
    model: JaxModel,
    version: Version,
    inputs: Float[Array, "segments inputs"],
    parameters: Mapping[str, PyTree],
) -> Trace:
    with VERSION(version.digest), KERNEL(version.kernel):
        trace = _staged(model, version, inputs, dict(parameters))
    if not isinstance(trace, Trace) or set(model.outputs) - set(trace.names):
        raise InputError(
            f"{type(model).__name__}.run must return Trace(self.stamps, signals), with a signal "
            f"for each of {', '.join(model.outputs)}, not {trace!r}."
        )
    if trace.stamps != model.stamps and not (
        trace.time.shape == model.time.shape and np.allclose(trace.time, model.time, 1e-6, 0)
    ):
        raise InputError(
            f"{type(model).__name__}.run returned {trace.stamps!r}, but the model has "
            f"{model.stamps!r}. Build the trace on self.stamps."
        )
    signals = {name: jnp.asarray(trace[name], float) for name in (*model.outputs, *trace.names)}
    status = jnp.asarray(trace.status, jnp.int32)
    if not model._marks_divergence():
        status = marked(status, [signals[name] for name in model.outputs])
    integer = dict.fromkeys([*model.integer_outputs, *trace.integer])
    return Trace(model.stamps, signals, integer=integer, status=status)


def marked(status: Int[Array, ""], signals: list[Float[Array, " time"]]) -> Int[Array, ""]:
    """The status, with a simulation that seemed to succeed marked if a signal is not finite."""
    # Zero times anything but a finite number is NaN, and a sum is far quicker than `all`.
    values = jax.lax.stop_gradient(signals)
    if fuses_loops():  # a reduction would wake XLA's other threads, which takes far longer

        def add(total: Array, row: list[Array]) -> tuple[Array, None]:
            return total + sum(0 * value for value in row), None

        poison: Any = jax.lax.scan(add, 0 * values[0][0], values)[0]
    else:
        poison = sum((0 * value).sum() for value in values)
    return jnp.where((status == Status.OK) & jnp.isnan(poison), jnp.int32(Status.DIVERGED), status)


def _staged(
    model: JaxModel, version: Version, inputs: Array, parameters: dict[str, PyTree]
) -> PyTree:
    """`model.run`, by way of a jaxpr where that must be changed or kept from the mesh.

    Within `shard_map` some arrays' types name the mesh and some do not, which the linear solvers
    behind implicit methods take for a mismatch.
    """
    if not version.float32_draws and jax.sharding.get_abstract_mesh().empty:
        return model.run(inputs, _for_run(model, parameters))
    arrays, static = eqx.partition((model, inputs, parameters), eqx.is_array)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type),
        jax.tree.map(jax.typeof, arrays),
    )

    def run(arrays: PyTree) -> PyTree:
        model, inputs, parameters = eqx.combine(arrays, static)
        return model.run(inputs, _for_run(model, parameters))

    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        closed, result = jax.make_jaxpr(run, return_shape=True)(shapes)
    closed = with_float32_draws(closed) if version.float32_draws else closed
    leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arrays))
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


def _for_run(model: JaxModel, parameters: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Without dotted names, and with one number that is searched for an array in each entry."""
    shaped, own = dict(parameters), entries(model.parameters) if model.space.searched else {}
    for name, value in parameters.items():
        shape = getattr(own.get(name), "shape", ())
        if shape and name in model.space.searched and getattr(value, "shape", None) == ():
            shaped[name] = jnp.broadcast_to(value, shape)
    return model._folded(shaped)


def _traced(
    model: JaxModel, parameters: Mapping[str, PyTree], float32_draws: bool
) -> tuple[Version, bool]:
    """The version, and whether the model is free of values that an outer transformation traces."""
    arrays, static = eqx.partition(
        (model._without(model._echoed), dict(parameters)),
        lambda leaf: eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct),
    )

    def sample(inputs: Array, arrays: PyTree) -> list[Any]:
        model, parameters = eqx.combine(arrays, static)
        leaves = jax.tree.leaves(model._sample(inputs, _for_run(model, parameters)))
        return [leaf for leaf in leaves if eqx.is_array_like(leaf)]

    inputs = jax.ShapeDtypeStruct(model.space.shape, jax.dtypes.canonicalize_dtype(float))
    try:
        with VERSION(object()), fresh_constants():
            closed = jax.make_jaxpr(sample)(inputs, arrays)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(f"{model.name} {explain(error, model.run, {})}") from error
    closed = with_float32_draws(closed) if float32_draws else closed
    draws: list[int] = []
    digest, is_constant = hashlib.sha256(), True
    for part in _parts(closed, draws):
        if isinstance(part, jax.core.Tracer):
            part, is_constant = uuid.uuid4().bytes, False
        digest.update(part if isinstance(part, bytes) else as_bytes(part))
    return Version(digest.hexdigest(), tuple(draws), float32_draws and bool(draws)), is_constant


def as_bytes(array: Any) -> bytes:
    """An array's type, shape and content."""
    array = np.asarray(without_keys(array))
    return f"{array.dtype}{array.shape}".encode() + array.tobytes()


def _parts(value: PyTree, draws: list[int]) -> Iterator[Any]:
    """The bytes and arrays of a jaxpr or a parameter in it, but no address or place in a file."""
    if isinstance(value, ClosedJaxpr):
        yield from value.consts
        yield from _equations(value.jaxpr, draws)
    elif isinstance(value, Jaxpr):
        yield from _equations(value, draws)
    elif isinstance(value, tuple | list):
        for entry in value:
            yield from _parts(entry, draws)
    elif isinstance(value, np.ndarray | jax.Array):
        yield value
    elif isinstance(value, int | float | str | np.dtype | np.generic | enum.Enum):
        yield f"{value!r},".encode()


def _equations(jaxpr: Jaxpr, draws: list[int]) -> Iterator[Any]:
    numbers = {variable: n for n, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else b"%d," % numbers[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(named, equation.invars))
        yield from (name.encode(), *operands)
        for key in sorted(equation.params.keys() - {"name"}):
            yield from _parts(equation.params[key], draws)
        yield from _parts(expansion(equation), draws)
        numbers.update({v: n for n, v in enumerate(equation.outvars, len(numbers))})
        if name.startswith("random_"):
            draws += _draws(equation)
    yield from map(named, jaxpr.outvars)


def expansion(equation: Any) -> ClosedJaxpr | None:
    """What an opaque equation stands for, such as an `einsum` in jax 0.12. Others have none."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))


def _draws(equation: Any) -> list[int]:
    """What must be the same in two precisions, if a random operation is to give the same."""
    source, made = equation.invars[0], equation.outvars[0].aval.dtype
    if equation.primitive.name != "random_seed":
        is_key = jax.dtypes.issubdtype(made, jax.dtypes.prng_key)
        return [] if is_key else [made.itemsize]
    if jnp.issubdtype(
        kind := source.aval.dtype, jnp.floating
    ):  # which JAX refuses only when it compiles
        raise InputError(
            "a random key's seed must be a whole number, and parameters are real. Convert it, as "
            "in p['seed'].astype(int)."
        )
    if not isinstance(source, Literal):
        return []
    return [int(np.ravel(source.val)[0]) % 256**kind.itemsize]
