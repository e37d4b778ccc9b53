"""How osejax compiles for the back end at hand."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

# Wide vectors, and time-stepping loops compiled whole instead of launched kernel by kernel.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=16777216",
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """The tuning options that suit the default back end and that this jax accepts."""
    accepted = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


def is_tracing(*arguments: Any) -> bool:
    """Whether a JAX transformation is tracing the caller or any of `arguments`."""
    leaves = [*jax.tree.leaves(arguments), jax.lax.stop_gradient(jnp.zeros(()))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def tuned_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`eqx.filter_jit` with `compiler_options`, which JAX allows only on the outermost `jit`."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return eqx.filter_jit(function, compiler_options=compiler_options(), **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if is_tracing(arguments) else outermost())(*arguments)

    return call
