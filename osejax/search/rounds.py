"""Many rounds of many jobs as one compiled program, which never calls the host."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from osejax.devices import AXIS, SPLIT, WHOLE, block_size, local_mesh, mesh_for, on_each_device
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.step import Job, Limits, accept, is_live, propose, record, suspects
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate
from osejax.stl.semantics.endings import counts
from osejax.systems import tracing
from osejax.systems.model import HostModel, Model

_ROWS_PER_DEVICE = 16  # fewer do not repay sharing each batch's traces
_CPU_STRAGGLERS = 32  # jobs for single requirements finish unevenly and leave wide blocks empty


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the work is spread: each device has its own jobs, or a share of every batch."""

    mesh: Mesh
    splits_jobs: bool
    slots: int  # the jobs, and idle ones that fill the last device
    block: int

    @property
    def spec(self) -> PartitionSpec:
        """How arrays with a row for each job lie on the mesh."""
        return SPLIT if self.splits_jobs else WHOLE


def plan_layout(model: Model, method: Method, jobs: int) -> Layout:
    """Spread `jobs` over the devices."""
    rows = jobs * method.batch_size
    if isinstance(model, HostModel):
        return Layout(local_mesh(), False, jobs, rows)
    by_job, by_row = mesh_for(jobs), mesh_for(rows // _ROWS_PER_DEVICE)
    splits_jobs = jobs >= max(by_job.size, by_row.size)
    mesh = by_job if splits_jobs else by_row
    slots = -(-jobs // mesh.size) * mesh.size if splits_jobs else jobs
    block = block_size(-(-slots * method.batch_size // mesh.size), model.trace_bytes)
    if method.per_requirement and mesh.devices.flat[0].platform == "cpu":
        block = min(block, _CPU_STRAGGLERS)
    return Layout(mesh, splits_jobs, slots, block)


class Work(NamedTuple):
    """The part of a search that no round changes. The last three have a row for each job."""

    model: Model
    version: tracing.Version | None
    formulas: tuple[Formula, ...]
    layout: Layout
    methods: Method
    aims: Int[Array, "jobs aims"]
    limits: Limits

    def for_each(self, step: Any, *arguments: Any) -> Any:
        """Map `step(problem, method, *arguments)` over the jobs."""

        def one(aims: Array, method: Method, *arguments: Any) -> Any:
            return step(Problem(self.model, self.formulas, aims), method, *arguments)

        return eqx.filter_vmap(one)(self.aims, self.methods, *arguments)


def prepare(work: Work, jobs: Job) -> tuple[Job, Bool[Array, "jobs batch"]]:
    """The part of a round that comes before the simulations, and the rows that are due."""
    return work.for_each(propose, jax.vmap(record)(jobs), work.limits)


def run_chunk(work_and_rounds: tuple[Work, Int[Array, ""]], jobs: Job) -> Job:
    """Run some rounds, or fewer if the jobs end or a violation awaits its replay."""
    work, rounds = work_and_rounds
    settings, static = eqx.partition((work.methods, work.aims, work.limits), eqx.is_array)

    def on_device(settings: Any, jobs: Job) -> Job:
        methods, aims, limits = eqx.combine(settings, static)
        local = work._replace(methods=methods, aims=aims, limits=limits)

        def going(carry: tuple[Array, Job]) -> Array:
            done, jobs = carry
            busy = is_live(jobs, limits).any() | jobs.fresh.any()
            return (done < rounds) & busy & ~suspects(jobs).any()

        def one_round(carry: tuple[Array, Job]) -> tuple[Array, Job]:
            jobs, due = prepare(local, carry[1])
            return carry[0] + 1, accept(jobs, _simulate_due(local, jobs, due), due)

        return jax.lax.while_loop(going, one_round, (jnp.int32(0), jobs))[1]

    return on_each_device(on_device, work.layout.mesh, work.layout.spec)(settings, jobs)


def judge(problem: Problem, points: Points | np.ndarray, traces: Trace) -> Batch:
    """Score traces. `problem.aims` is one list for all of them, or has a row for each."""
    robustness, satisfied = evaluate(problem.formulas, traces)
    xp: Any = robustness.__array_namespace__()
    aims = xp.broadcast_to(problem.aims, (len(points), problem.aims.shape[-1]))
    robustness, satisfied = (xp.take_along_axis(a, aims, axis=1) for a in (robustness, satisfied))
    ran, undefined = traces.status == Status.OK, xp.isnan(robustness)
    status = xp.where(ran & undefined.all(-1), int(Status.UNDEFINED), traces.status)
    taken = counts(traces.status[:, None], robustness, satisfied)
    traces = eqx.tree_at(lambda t: t.status, traces, status.astype("int32"))
    robustness = xp.where(taken, robustness, xp.inf)
    return Batch(xp.asarray(points), traces, robustness, taken & ~satisfied)


def _simulate_due(work: Work, jobs: Job, due: Bool[Array, "jobs batch"]) -> Batch:
    """Pack the due rows of all jobs into full blocks, so that finished jobs cost no simulation."""
    layout, total = work.layout, due.size
    sharers = 1 if layout.splits_jobs else layout.mesh.size
    stride = layout.block * sharers
    (queue,) = jnp.nonzero(due.ravel(), size=-(-total // stride) * stride, fill_value=total)

    def run_block(index: Array, batch: Batch) -> Batch:
        rows = jax.lax.dynamic_slice_in_dim(queue, index * stride, stride)
        own = jnp.minimum(rows, total - 1)
        if sharers > 1:
            own = own.reshape(sharers, -1)[jax.lax.axis_index(AXIS)]
        done = _simulate_rows(work, jobs, *jnp.divmod(own, due.shape[1]))
        if sharers > 1:
            done = jax.lax.all_gather(done, AXIS, tiled=True)
        places = jnp.divmod(rows, due.shape[1])
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), batch, done)

    return jax.lax.fori_loop(0, -(-due.sum() // stride), run_block, jobs.batch)


def _simulate_rows(
    work: Work, jobs: Job, job: Int[Array, " block"], row: Int[Array, " block"]
) -> Batch:
    model: Any = work.model
    version: Any = work.version
    points, aims = jobs.batch.points[job, row], work.aims[job]

    def run(point: Float[Array, " size"]) -> Trace:
        trace = tracing.run(model, version, *model.space.decode(point))
        outputs = {name: trace[name] for name in model.outputs}
        return Trace(trace.stamps, outputs, integer=model.integer_outputs, status=trace.status)

    def loss(point: Float[Array, " size"], job: Array, row: Array) -> tuple[Array, Trace]:
        method, state, aims = jax.tree.map(
            lambda leaf: leaf[job] if eqx.is_array(leaf) else leaf,
            (work.methods, jobs.state, work.aims),
        )
        trace = run(point)
        return method.loss(Problem(model, work.formulas, aims), state, row, trace), trace

    if work.methods.differentiates:
        gradient, traces = jax.vmap(jax.grad(loss, has_aux=True))(points, job, row)
    else:
        gradient, traces = None, jax.vmap(run)(points)
    batch = judge(Problem(model, work.formulas, aims), points, traces)
    return dataclasses.replace(batch, gradient=gradient)
