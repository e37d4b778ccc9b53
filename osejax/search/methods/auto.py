"""The default method: exploration and optimisation for all requirements, from one budget."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from osejax.backend import on_cpu
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.nonuniform import sample_nonuniform
from osejax.search.methods.ose import nearest_trace, sample_target
from osejax.search.mutations import MUTATIONS, Family, mutate
from osejax.search.perturbation import as_real, perturb
from osejax.search.seen import Seen
from osejax.stl import predicate_scales, predicates, violation_distance
from osejax.systems.model import HostModel, Model

ELITES = 8


class Leads(NamedTuple):
    points: Float[Array, "aims elites size"]
    distance: Float[Array, "aims elites"]
    mark: Float[Array, " aims"]
    stalled: Float[Array, " aims"]
    restarts: Int[Array, " aims"]


class Campaign(NamedTuple):
    seen: Seen
    scale: Float[Array, " predicates"]
    successes: Int[Array, ""]
    leads: Leads
    aim: Int[Array, " batch"]


class Auto(Method):
    """Experimental."""

    opening: ArrayLike = 48.0
    nonuniform: ArrayLike = 0.1
    exploration: ArrayLike = 0.1
    mutations: ArrayLike = eqx.field(
        default=(1.0,) * len(MUTATIONS), converter=lambda w: np.asarray(w, float)
    )
    patience: ArrayLike = 150.0
    greed: ArrayLike = 0.5
    progress: ArrayLike = 0.05
    focus: ArrayLike = 1.0
    use_distance: ArrayLike = 1.0
    low: ArrayLike = 0.01
    high: ArrayLike = 0.3
    isolate: ArrayLike = 0.0

    def default_batch_size(self, model: Model) -> int:
        return 16 if on_cpu() or isinstance(model, HostModel) else 128

    def init(self, problem, library, key):
        aims, size = len(problem.aims), problem.space.size
        leads = Leads(
            jnp.zeros((aims, ELITES, size)),
            jnp.full((aims, ELITES), jnp.inf),
            jnp.full(aims, jnp.inf),
            jnp.zeros(aims),
            jnp.zeros(aims, jnp.int32),
        )
        scale = jnp.ones(len(predicates(problem.formulas)))
        return Campaign(Seen.empty(), scale, jnp.int32(0), leads, jnp.full(self.batch_size, -1))

    def ask(self, problem, state, library, key):
        space, rows, leads = problem.space, self.batch_size, state.leads
        count = 2 * rows
        keys = jax.random.split(key, 10)
        source, rank_draw, step_draw, stranger = jax.random.uniform(keys[0], (4, count))
        uniform = jax.random.uniform(keys[1], (count, space.size))
        simple = sample_nonuniform(keys[2], space, count)

        def explore(key):
            a, b = jax.random.split(key)
            return perturb(b, library.points[nearest_trace(library, sample_target(a, library))])

        explored = jax.vmap(explore)(jax.random.split(keys[3], max(count // 8, 1)))
        explored = jnp.resize(explored, uniform.shape)
        known = jnp.isfinite(leads.distance).sum(1)
        open_ = ~problem.falsified & (known > 0)
        weight = jnp.where(open_, (1.0 + leads.restarts) ** -self.focus, 0)
        aim = jax.random.choice(keys[4], len(weight), (count,), p=weight / weight.sum())
        rank = jnp.minimum(
            jnp.floor(jnp.log(rank_draw) / jnp.log(1 - self.greed)).astype(int), known[aim] - 1
        )
        pair = jax.random.randint(keys[5], (count, 2), 0, known[aim][:, None])
        slot = (stranger * jnp.minimum(library.added, library.capacity)).astype(int)
        family = Family(
            leads.points[aim, rank], leads.points[aim[:, None], pair], library.points[slot]
        )
        kind = jax.random.choice(
            keys[6], len(MUTATIONS), (count,), p=self.mutations / self.mutations.sum()
        )
        step = self.low * (self.high / self.low) ** step_draw
        mutants = jax.vmap(lambda k, *a: mutate(k, space, *a))(
            jax.random.split(keys[7], count), family, kind, step
        )
        opening = (state.successes < self.opening) | ~open_.any()
        is_simple = source < jnp.where(opening, 0.75, self.nonuniform)
        is_explored = ~is_simple & (source < self.nonuniform + self.exploration)
        points = jnp.where(
            is_simple[:, None],
            simple,
            jnp.where(opening, uniform, jnp.where(is_explored[:, None], explored, mutants)),
        )
        aim = jnp.where(opening | is_simple | is_explored, -1, aim)
        novel = state.seen.novel(space, points)
        order = jnp.argsort(~novel, stable=True)[:rows]
        points = jnp.where(novel[:, None], points, uniform)[order]
        seen = state.seen.add(space, points, jnp.ones(rows, bool))
        return points, state._replace(seen=seen, aim=aim[order])

    def tell(self, problem, state, batch):
        leads = state.leads
        scale = jnp.where(
            state.successes < 8, predicate_scales(problem.formulas, batch.traces), state.scale
        )
        distance = violation_distance(problem.formulas, batch.traces, scale)
        distance = jnp.where(self.use_distance > 0, distance, batch.robustness)
        own = state.aim == jnp.arange(len(problem.aims))[:, None]
        distance = jnp.where(batch.ok[:, None], distance, jnp.inf).T
        distance = jnp.where(
            (self.isolate > 0) & (leads.restarts[:, None] > 0) & ~own & (state.aim >= 0),
            jnp.inf,
            distance,
        )
        restart = leads.stalled > self.patience
        old = jnp.where(restart[:, None], jnp.inf, leads.distance)
        distance = jnp.where(restart[:, None] & own, jnp.inf, distance)
        both = jnp.concatenate([distance, old], 1)
        order = jnp.argsort(both, axis=1, stable=True)[:, :ELITES]
        pool = jnp.concatenate(
            [jnp.broadcast_to(batch.points, (len(both), *batch.points.shape)), leads.points], 1
        )
        distance = jnp.take_along_axis(both, order, 1)
        gained = restart | (distance[:, 0] < leads.mark * (1 - self.progress))
        leads = Leads(
            jnp.take_along_axis(pool, order[..., None], 1),
            distance,
            jnp.where(gained, distance[:, 0], leads.mark),
            jnp.where(gained, 0, leads.stalled + own.sum(1)),
            leads.restarts + restart,
        )
        return state._replace(scale=scale, successes=state.successes + batch.ok.sum(), leads=leads)
