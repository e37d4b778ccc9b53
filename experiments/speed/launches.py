"""What a program costs on a GPU: its kernel launches, and the times that the host must wait.

XLA compiles for a described card, so none is needed. See docs/gpu.md for what to install.
"""

import contextlib
import functools
import re
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

from osejax.systems import fusing

# The figures are NVIDIA's, for the H100 SXM.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "copy-done"}
_OPERATION = re.compile(r"^  .*? = .*?[\])}] ([a-z-]+)\(")

_BRANCHES = re.compile(r"_computations?=(\{.*?\}|\S+)")


class Cost(NamedTuple):
    """The least that one call of a compiled program costs.

    A branch counts as its cheapest side, and a loop of unknown length as one turn.
    """

    launches: int
    waits: int
    compile_seconds: float


def cost_of(function: Callable[..., Any], *arguments: Any) -> Cost:
    """Compile `function` for this machine's GPU, or else for an H100. Call it in `as_on_a_gpu`."""
    start = time.perf_counter()
    program = optimised(function, *arguments)
    return Cost(*counted(program), time.perf_counter() - start)


def optimised(function: Callable[..., Any], *arguments: Any) -> str:
    """The text of the program that the card would run."""
    place = jax.NamedSharding(jax.sharding.Mesh(np.array([_card()]), ("card",)), jax.P())
    arrays, static = eqx.partition(
        arguments, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    )
    types = jax.eval_shape(lambda arrays: arrays, arrays)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), types)
    jitted = jax.jit(lambda arrays: function(*eqx.combine(arrays, static)), donate_argnums=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some donated buffers")  # only a search's state is reused
        return jitted.lower(shapes).compile().as_text() or ""


def counted(program: str) -> tuple[int, int]:
    """The launches and waits in the text of an optimised program."""
    parts = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    bodies = {name: body.splitlines() for _, name, body in parts}

    @functools.cache
    def of_computation(name: str) -> np.ndarray:
        return sum(map(of_instruction, bodies[name]), np.zeros(2, int))

    def of_instruction(line: str) -> np.ndarray:
        def called(role: str) -> np.ndarray:
            return of_computation(re.findall(rf"\b{role}=%([\w.-]+)", line)[0])

        operation = found[1] if (found := _OPERATION.match(line)) else "constant"
        if operation == "call":
            return called("to_apply")
        if operation == "conditional":
            names = re.findall(r"%([\w.-]+)", "".join(_BRANCHES.findall(line)))
            return np.add(min(map(of_computation, names), key=tuple), (0, 1))
        if operation != "while":
            return np.array([operation not in _FREE, 0])
        if turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(turns[1]) * called("body")
        return called("body") + 2 * np.add(called("condition"), (0, 1))

    (entry,) = (name for is_entry, name, _ in parts if is_entry)
    launches, waits = of_computation(entry).tolist()
    return launches, waits


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Have osejax make the choices that it makes on the card, although JAX may be on a CPU."""
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(fusing, "_why_not", lambda *_: ""),  # a described card cannot run a trial
    ):
        yield


@functools.cache
def _card() -> Any:
    if jax.devices()[0].platform == "gpu":
        return jax.devices()[0]
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    described = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    return described.devices[0]
