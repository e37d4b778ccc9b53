"""A user's JAX function as a part of an expression."""

import dataclasses
import hashlib
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ArrayLike, Float, PyTree

from osejax.constants import fresh_constants
from osejax.errors import InputError, Notice
from osejax.trees import without_keys

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class PythonFunction:
    """A function without its arrays, which follow its arguments among the operands of its node.

    Attributes:
        arguments: How many it takes.
        structure: That of the function as a pytree, or `None` if only its name was parsed.
        leaves: Its leaves, with `None` for each array.
        digest: Of its operations and constants when it was last traced. Compiled code is kept by
            this, so that it follows the globals that the function reads.
        holds_tracers: Whether it closes over values that an outer transformation traces.
    """

    name: str
    arguments: int
    structure: Any = None
    leaves: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    identity: tuple[Hashable, ...] = ()
    digest: str = ""
    holds_tracers: bool = False

    @classmethod
    def split(cls, function: Callable[..., Any], name: str, arguments: int) -> tuple[Self, list]:
        """Take the arrays out of a function that is a pytree, such as a network."""
        leaves, structure = jax.tree.flatten(function)
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        made = cls(name, arguments, structure, rest, tuple(map(_identity, rest)))
        return made, list(filter(eqx.is_array, leaves))

    @property
    def is_missing(self) -> bool:
        """Whether it was read from text, which holds only its name."""
        return self.structure is None

    def traced(self, shapes: Sequence[Shape], arrays: Sequence[ArrayLike]) -> Self:
        """With the digest of what it does now to arguments of these shapes."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        try:
            with fresh_constants():
                closed, result = jax.make_jaxpr(
                    lambda arrays, values: self._with(arrays, dtype)(*values), return_shape=True
                )(list(arrays), arguments)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"JAX cannot trace {self.name} with arguments of the shapes "
                f"{', '.join(map(str, shapes))}: {cause} Write it with jax.numpy, for the values "
                "at one instant, and with jnp.where in place of if."
            ) from error
        if getattr(result, "size", None) != 1 or result.dtype == bool:
            raise InputError(
                f"{self.name} must return one number, such as the margin x - 1 in place of "
                f"x >= 1, not {eqx.tree_pformat(result, struct_as_array=True)}."
            )
        digest, holds_tracers = hashlib.sha256(re.sub(r"0x\w+", "", str(closed)).encode()), False
        for constant in _constants(closed):
            if isinstance(constant, jax.core.Tracer):
                constant, holds_tracers = id(constant), True
            digest.update(np.asarray(without_keys(constant)).tobytes())
        return dataclasses.replace(self, digest=digest.hexdigest(), holds_tracers=holds_tracers)

    def __call__(
        self, xp: ModuleType, values: Sequence[Any], arrays: Sequence[ArrayLike], axes: int
    ) -> Float[np.ndarray | Array, "time *batch"]:
        """Its value at each position along the last `axes` of `values`, in their precision."""
        if self.is_missing:
            raise InputError(
                f"{self.name} is a Python function, of which text and stored runs hold only the "
                "name. Build the formula with stl.predicate or stl.apply, and pass that."
            )
        if xp is not np:
            return self._mapped(values, arrays, axes)
        dtype = values[0].dtype
        try:
            return self._on_host(values, arrays, axes)
        except TypeError:  # as when a loop's carry was made in float32
            if dtype == np.float32:
                raise
        warnings.warn(
            f"{self.name} does not run in float64, so it was evaluated in float32. Take the types "
            "of its arrays from its arguments.",
            Notice,
            stacklevel=2,
        )
        return self._on_host([v.astype(np.float32) for v in values], arrays, axes).astype(dtype)

    def _on_host(self, values: Sequence[Any], arrays: Sequence[ArrayLike], axes: int) -> np.ndarray:
        with (
            jax.ensure_compile_time_eval(),
            jax.enable_x64(values[0].dtype != np.float32),
            jax.default_matmul_precision("highest"),
            fresh_constants(),
        ):
            return np.asarray(self._mapped(list(map(jnp.asarray, values)), arrays, axes))

    def _mapped(self, values: Sequence[Array], arrays: Sequence[ArrayLike], axes: int) -> Array:
        dtype = values[0].dtype
        function = self._with(arrays, dtype)

        def at_instant(*values: Array) -> Array:
            result = jnp.asarray(function(*values), dtype).reshape(())
            # A comparison within the function would turn a missing sample into a number.
            is_missing = jnp.stack([jnp.isnan(value).any() for value in values]).any()
            return jnp.where(is_missing, np.nan, result)

        for _ in range(axes):
            at_instant = jax.vmap(at_instant, in_axes=-1, out_axes=-1)
        return at_instant(*values)

    def _with(self, arrays: Sequence[ArrayLike], dtype: np.dtype) -> Callable[..., Any]:
        cast = (jnp.asarray(a, dtype if eqx.is_inexact_array(a) else None) for a in arrays)
        leaves = [next(cast) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def _identity(leaf: Any) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return leaf


def _constants(part: PyTree) -> Iterator[Any]:
    """The numbers in a jaxpr, which its text rounds or leaves out."""
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        yield from _constants(part.jaxpr.eqns)
    elif isinstance(part, Jaxpr):
        yield from _constants(part.eqns)
    elif isinstance(part, Literal):
        yield part.val
    elif hasattr(part, "primitive"):
        yield from _constants([*part.invars, *part.params.values()])
    elif isinstance(part, tuple | list):
        for each in part:
            yield from _constants(each)
