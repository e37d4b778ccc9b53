"""How osejax compiles for the back end at hand."""

import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import platformdirs
import psutil
from jax.extend.core import Jaxpr, get_opaque_trace_state
from jaxtyping import Array, Bool

from osejax.constants import fresh_constants
from osejax.errors import InputError, Notice, check_count

CACHE_BYTES = 2**30
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_FOR_SMALL_KERNELS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take a third less time
    # Waking another thread takes longer than such a kernel does.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# XLA reads these only at start-up.
_START_UP_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000000",  # time loops become one kernel
    "xla_cpu_disable_loop_unrolling=1",  # unrolling doubles the compile time and gains nothing
)
Value = TypeVar("Value")


def configure(*, cores: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Use all cores and a compilation cache, as the command line does. Call it before JAX runs.

    This changes JAX's settings for the whole process, which importing osejax never does. Settings
    that were already made, in JAX or in its environment variables, are kept.

    Args:
        cores: The number of CPU devices. Default: one for each core that this process may use.
        cache: The folder for compiled code, or `False` for none. Default: `osejax` in the user's
            cache folder. Beyond 1 GiB, the code that was used longest ago is deleted.
    """
    wanted = usable_cores() if cores is None else check_count("cores", cores)
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags
    try:
        if cores is not None or not chosen:
            jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        message = "JAX has already started, so it keeps its devices. Call osejax.configure() first."
        warnings.warn(message, Notice, stacklevel=2)
    # Batched linear algebra waits for XLA's threads, for ever on jax 0.10 if devices hold them all.
    threads = max(usable_cores(), jax.config.values["jax_num_cpu_devices"]) + 1
    os.environ.setdefault("PJRT_NPROC", str(threads))
    if "xla_backend_extra_options" not in flags:
        options = ",".join(_START_UP_OPTIONS)
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={options}".strip()
    if cache is False or (cache is True and jax.config.values["jax_compilation_cache_dir"]):
        return
    try:
        folder = platformdirs.user_cache_path("osejax") if cache is True else Path(cache)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        for entry in folder.glob("*-cache"):  # JAX cannot evict what it wrote without a limit
            entry.with_name(entry.name.removesuffix("cache") + "atime").touch()
    except (OSError, RuntimeError) as error:
        warnings.warn(f"Compiled code is not cached: {error}", Notice, stacklevel=2)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, default, value in (
        ("jax_persistent_cache_min_compile_time_secs", 1.0, 0.1),
        ("jax_compilation_cache_max_size", -1, CACHE_BYTES),
    ):
        if jax.config.values[name] == default and name.upper() not in os.environ:
            jax.config.update(name, value)


def usable_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def current_device() -> Any:
    """The device that JAX computes on, unless arguments are placed on others."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether JAX computes on the CPU, where small batches suit the caches and vector units."""
    is_chosen = jax.config.values["jax_default_device"] is not None
    return (current_device().platform if is_chosen else jax.default_backend()) == "cpu"


def fuses_loops() -> bool:
    """Whether a loop is one kernel on this CPU, as after `configure`, so that turns cost little."""
    return on_cpu() and _START_UP_OPTIONS[0] in os.environ.get("XLA_FLAGS", "")


def if_needed(
    needed: Bool[Array, ""], compute: Callable[[], Value], skip: Callable[[], Value]
) -> Value:
    """`compute()`, or on a CPU `skip()` where that gives the same, as it must unless `needed`.

    A GPU would have to wait for the host to take the branch, which costs more than it saves.
    """
    return jax.lax.cond(eqxi.unvmap_any(needed), compute, skip) if on_cpu() else compute()


def check_memory(needed: float, job: str, fix: str) -> None:
    """Refuse a job of `needed` bytes that this host's devices could not hold."""
    limits: list[Any] = [
        (device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()
    ]
    available = sum(limits) if all(limits) else _host_memory()
    if needed > available:
        raise InputError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {fix}"
        )


def _host_memory() -> int:
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container, or one without a limit
        return total


def compiler_options(small_kernels: bool = False) -> dict[str, Any]:
    """The tuning options that suit the device and that this jax accepts."""
    return _cpu_options(small_kernels) if on_cpu() else {}


@functools.cache
def _cpu_options(small_kernels: bool) -> dict[str, Any]:
    wanted = _CPU_OPTIONS | (_FOR_SMALL_KERNELS if small_kernels else {})
    if _accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_tracing(*arguments: Any) -> bool:
    """Whether a JAX transformation is tracing the caller or any of `arguments`."""
    leaves = [*jax.tree.leaves(arguments), jax.lax.stop_gradient(jnp.zeros(()))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_top_level() -> bool:
    """Whether no transformation is under way, whose tracers a model might close over."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())


def staged(function: Callable[..., Any], *example: Any) -> tuple[Jaxpr, list[Any], Any]:
    """A function's jaxpr, all that it closes over, and a function of that and its own arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )

    def run(constants: list[Any], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jaxpr, list(closed.consts), run


def tuned_jit(
    function: Callable[..., Any], *, donates: bool = False, small_kernels: bool = False
) -> Callable[..., Any]:
    """`eqx.filter_jit` with `compiler_options`, which JAX allows only on the outermost `jit`.

    Args:
        function: What to compile.
        donates: Whether it may write over all of its arguments but the first.
        small_kernels: Whether it has hundreds of those, as a round of a search has.
    """

    @functools.wraps(function)
    def precise(*arguments: Any) -> Any:
        # GPUs would otherwise round the factors of matrix products to ten bits.
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    nested = eqx.filter_jit(precise)

    @functools.cache
    def outermost(for_cpu: bool) -> Callable[..., Any]:
        tuned: dict[str, Any] = {"compiler_options": compiler_options(small_kernels)}
        return eqx.filter_jit(precise, donate="all-except-first" if donates else "none", **tuned)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with fresh_constants():
            return (outermost(on_cpu()) if is_top_level() else nested)(*arguments)

    return call
