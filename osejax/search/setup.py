"""Laying out a search: its jobs, their memory and their first state."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, UInt32

from osejax.backend import check_memory, tuned_jit
from osejax.devices import fetch, on_each_device, place, unplaced
from osejax.errors import InputError, check_count
from osejax.search.library import Library
from osejax.search.method import Method, Problem
from osejax.search.rounds import Work, plan_layout
from osejax.search.step import Job, Limits, begin
from osejax.search.warm_start import check_start, inherit, known_batch
from osejax.signals.trace import check_names
from osejax.stl import Formula
from osejax.stl.syntax.nodes import walk
from osejax.systems.model import HostModel, JaxModel, Model
from osejax.systems.tracing import version_of
from osejax.trees import replaced

DEFAULT_CAPACITY, DEFAULT_LIBRARY_BYTES = 20_000, 200 * 2**20
_SMALLER = "Use fewer runs, fewer segments, a smaller batch or capacity, or a larger output step."


def plan_work(
    model: Model, requirements: Mapping[str, Formula], methods: Sequence[Method], runs: int
) -> tuple[Work, int]:
    """The unchanging part of a search, and its number of jobs."""
    first = methods[0]
    if model.space.size == 0:
        raise InputError("the model has no input and no searched parameter; give it one.")
    if first.differentiates and isinstance(model, HostModel):
        raise InputError(
            f"{type(first).__name__} needs gradients, and {model.name} runs outside JAX, so it has "
            "none. Choose another method, such as auto."
        )
    formulas = tuple(requirements.values())
    aims = np.arange(len(formulas), dtype=np.int32)
    aims = aims[:, None] if first.per_requirement else aims[None]
    count = len(methods) * runs * len(aims)
    check_memory(_working_bytes(model, formulas, count * first.batch_size), "this search", _SMALLER)
    layout = plan_layout(model, first, count)
    index = np.minimum(np.arange(layout.slots), count - 1)
    stacked = _stack(methods, index // (runs * len(aims)))
    limits = Limits(np.zeros(layout.slots, np.int32), np.zeros(layout.slots, bool))
    bare, formulas = unplaced((replaced(model, requirements=None), formulas))
    version = None
    if isinstance(bare, JaxModel):
        version = version_of(bare, model.space.decode(np.zeros(model.space.size))[1])
    return Work(bare, version, formulas, layout, stacked, aims[index % len(aims)], limits), count


def _working_bytes(model: Model, formulas: Sequence[Formula], rows: int) -> float:
    """What compiling and running a round takes, beside the libraries and the methods' states.

    The factors are bytes in float32, rounded up from peaks measured on very long inputs and traces.
    """
    outputs, parts = len(model.outputs), len(walk(*(formula.node for formula in formulas)))
    for_each_value = 4000 + 96 * rows
    for_each_sample = 2500 + 12 * outputs * rows + (36 * outputs + 2 * parts) * min(rows, 128)
    widening = jax.dtypes.canonicalize_dtype(float).itemsize / 4
    return widening * (for_each_value * model.space.size + for_each_sample * model.time.size)


def first_jobs(
    work: Work,
    count: int,
    seeds: Sequence[int],
    budget: int,
    capacity: int | None,
    keep: Iterable[str] | None,
    start: Sequence[Library] | None,
) -> tuple[Job, int]:
    """The jobs before their first simulation, on the devices, and the capacity of each run."""
    model, layout = work.model, work.layout
    keep = model.outputs if keep is None else check_names("output", keep)
    slot_bytes = model.trace_bytes // len(model.outputs) * len(keep) + 4 * model.space.size
    is_default = capacity is None
    if capacity is None:
        capacity = max(min(DEFAULT_CAPACITY, DEFAULT_LIBRARY_BYTES // slot_bytes), 16)
    per_run = len(work.formulas) // work.aims.shape[1]
    capacity = math.ceil(check_count("capacity", capacity) / per_run)
    run = np.minimum(np.arange(layout.slots), count - 1) // per_run % len(seeds)
    keys = np.array([divmod(seed, 2**32) for seed in seeds], np.uint32)[run]
    for library in start or ():
        check_start(model, library)

    copies = layout.slots * (1 if layout.splits_jobs else layout.mesh.size) / jax.process_count()
    room = capacity
    # Small libraries are left alone, and others rounded up, so that a new budget seldom compiles.
    if is_default and count * capacity * slot_bytes > DEFAULT_LIBRARY_BYTES:
        filled = budget + work.methods.batch_size + max(map(len, start or ()), default=0)
        room = min(capacity, 1 << (filled - 1).bit_length())
    check_memory(copies * room * slot_bytes, "this search", _SMALLER)
    shapes = eqx.filter_eval_shape(_begin_all, work, room, keep, keys)
    needed = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    working = _working_bytes(model, work.formulas, count * work.methods.batch_size)
    check_memory(working + needed * copies / layout.slots, "this search", _SMALLER)

    jobs = _begin_all(work, room, keep, keys)
    if start:
        jobs = fetch(jobs)
        for number, library in enumerate(start):
            known: Any = known_batch(model, work.formulas, library)
            for job in np.flatnonzero(run[:count] == number) if known else ():
                revise(work, jobs, int(job), functools.partial(inherit, known=known))
        return place(jobs, layout.mesh, layout.spec), capacity * per_run
    return jax.device_put(jobs, jax.NamedSharding(layout.mesh, layout.spec)), capacity * per_run


@tuned_jit
def _begin_all(
    work: Work, capacity: int, keep: tuple[str, ...], keys: UInt32[Array, "jobs 2"]
) -> Job:
    settings, static = eqx.partition((work.methods, work.aims), eqx.is_array)

    def one(problem: Problem, method: Method, key: Array) -> Job:
        return begin(problem, method, Library.empty(work.model, capacity, keep), key)

    def on_device(settings: Any, keys: Array) -> Job:
        methods, aims = eqx.combine(settings, static)
        return work._replace(methods=methods, aims=aims).for_each(one, keys)

    return on_each_device(on_device, work.layout.mesh, work.layout.spec)(settings, keys)


def revise(
    work: Work, jobs: Job, index: int, change: Callable[[Problem, Method, Job], Job]
) -> None:
    """Replace one of the jobs on the host by what `change` makes of it."""
    method, job = jax.tree.map(
        lambda leaf: np.asarray(leaf[index]) if eqx.is_array(leaf) else leaf, (work.methods, jobs)
    )
    changed = change(Problem(work.model, work.formulas, work.aims[index]), method, job)
    for old, new in zip(jax.tree.leaves(jobs), jax.tree.leaves(changed), strict=True):
        old[index] = new


def _stack(methods: Sequence[Method], which: np.ndarray) -> Method:
    """One method whose real-valued settings have a row for each job, so they never recompile."""

    def is_setting(leaf: Any) -> bool:
        return isinstance(leaf, float) or eqx.is_array(leaf)

    settings, statics = zip(*(eqx.partition(m, is_setting) for m in methods), strict=True)
    if not all(eqx.tree_equal(static, statics[0]) for static in statics):
        raise InputError(
            "methods that run together may differ only in their real-valued settings. "
            "Run the others separately."
        )
    rows = jax.tree.map(lambda *values: np.stack(values)[which], *settings)
    return eqx.combine(rows, statics[0])
