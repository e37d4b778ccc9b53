"""How large a search's libraries are, and whether the search fits."""

import math

import jax

from osejax.backend import check_memory
from osejax.search.task import Task
from osejax.stl.syntax.nodes import walk

DEFAULT_CAPACITY, DEFAULT_LIBRARY_BYTES = 20_000, 200 * 2**20


def slot_bytes(task: Task) -> int:
    """The memory that one simulation takes in a library."""
    model = task.model
    return model.trace_bytes // len(model.outputs) * len(task.keep) + 4 * model.space.size


def job_capacity(task: Task) -> int:
    """The traces that each job's library may come to hold."""
    default = max(min(DEFAULT_CAPACITY, DEFAULT_LIBRARY_BYTES // slot_bytes(task)), 16)
    return math.ceil((task.capacity or default) / task.jobs_per_run)


def check_fits(task: Task, state_bytes: float) -> None:
    """Refuse a search whose rounds and state would not fit in memory.

    The factors are bytes in float32, rounded up from peaks measured on very long inputs and traces.
    """
    model, rows = task.model, task.jobs * task.methods[0].batch_size
    outputs, parts = len(model.outputs), len(walk(*(formula.node for formula in task.formulas)))
    for_each_value = 4000 + 96 * rows
    for_each_sample = 2500 + 12 * outputs * rows + (36 * outputs + 2 * parts) * min(rows, 128)
    widening = jax.dtypes.canonicalize_dtype(float).itemsize / 4
    working = widening * (for_each_value * model.space.size + for_each_sample * model.time.size)
    check_memory(
        working + state_bytes,
        "this search",
        "Use fewer runs, fewer segments, a smaller batch or capacity, or a larger output step.",
    )
