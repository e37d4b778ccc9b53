"""The default method: exploration and optimisation for all requirements, from one budget."""

import numbers
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from osejax.backend import on_cpu
from osejax.errors import InputError
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.auto.leads import Leads
from osejax.search.methods.auto.mutations import MUTATIONS, Family, mutate
from osejax.search.methods.auto.normalisation import Normalisation
from osejax.search.methods.nonuniform import sample_nonuniform
from osejax.search.methods.ose import nearest_traces, sample_target
from osejax.search.methods.perturbation import as_real, check_size, perturb
from osejax.search.methods.seen import Seen
from osejax.stl import predicates, violation_distance
from osejax.systems.model import HostModel, Model

_OPENING = 48  # successful simulations before the first mutation
_OPENING_NONUNIFORM = 0.75  # the rest of the opening is uniform
_SMALLEST_STEP, _LARGEST_STEP = 0.01, 0.3  # as shares of an input's range
_NO_AIM = -1


class AutoState(NamedTuple):
    """What `Auto` knows."""

    seen: Seen
    successes: Int[Array, ""]
    normalisation: Normalisation
    leads: Leads  # with a row for each requirement
    aim: Int[Array, " batch"]  # the requirement that each row of the last batch was for


class Auto(Method):
    """Explore the outputs and pursue every open requirement, with one library and one budget.

    After an opening of simple and uniform inputs, most inputs are mutations of the leads for a
    requirement that is not falsified yet. Every simulation is offered to every requirement, and
    no input is simulated twice.

    Attributes:
        nonuniform: The share of inputs from nonuniform random sampling.
        exploration: The share from OSE. It needs a library that keeps an output.
        diversity: How strongly the leads are pulled apart. At 0, only the best input is a lead.
        patience: The simulations that a requirement gets without progress, before its leads are
            dropped. Each such restart lowers its share, so a true requirement starves no other.
    """

    nonuniform: ArrayLike = eqx.field(default=0.02, converter=as_real, kw_only=True)
    exploration: ArrayLike = eqx.field(default=0.02, converter=as_real, kw_only=True)
    diversity: ArrayLike = eqx.field(default=1.0, converter=as_real, kw_only=True)
    patience: ArrayLike = eqx.field(default=300.0, converter=as_real, kw_only=True)

    # The ablation experiment overrides these two and `_distance`.
    _mutations: ClassVar[tuple[str, ...]] = MUTATIONS
    _curiosity: ClassVar[float] = 2.0  # a lead's chance falls as this power of its fruitless tries

    def __check_init__(self) -> None:
        check_size("patience", self.patience)
        for name in ("nonuniform", "exploration", "diversity"):
            value = getattr(self, name)
            if isinstance(value, jax.Array):
                return
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < float("inf"):
                raise InputError(f"{name} must be a number of 0 or more, not {value!r}.")
        if np.add(self.nonuniform, self.exploration) > 1:
            raise InputError("nonuniform and exploration are shares, so they may add up to 1.")

    def default_batch_size(self, model: Model) -> int:
        """Small batches learn sooner, and so need fewer simulations."""
        return 16 if on_cpu() or isinstance(model, HostModel) else 128

    def init(self, problem: Problem, library: Library, key: Array) -> AutoState:
        """Nothing is known yet."""
        leads, aim = self._no_leads(problem, key), jnp.full(self.batch_size, _NO_AIM)
        return AutoState(Seen.empty(), jnp.int32(0), Normalisation.empty(problem), leads, aim)

    def adopt(self, problem: Problem, state: AutoState, known: Batch) -> AutoState:
        """Take the leads from the known inputs, and do not repeat them."""
        seen = state.seen.add(problem.space, known.points, known.ok)
        return self.tell(problem, state._replace(seen=seen), known)

    def ask(
        self, problem: Problem, state: AutoState, library: Library, key: Array
    ) -> tuple[Points, AutoState]:
        """Draw twice the batch from all sources, and keep the first inputs that are new."""
        space, count = problem.space, 2 * self.batch_size
        restart_key, uniform_key, simple_key, explore_key, mutate_key = jax.random.split(key, 5)
        fresh = self._no_leads(problem, restart_key)
        leads = jax.vmap(Leads.restarted, (0, 0, None))(state.leads, fresh, self.patience)
        pursued = ~problem.falsified & jnp.isfinite(leads.mark)
        shares = jnp.where(pursued, 1 / (1 + leads.restarts), 0)
        mutants, aim, niche = self._mutants(mutate_key, problem, library, leads, shares, count)

        draws = jax.random.uniform(uniform_key, (count, 1 + space.size))
        source, uniform = draws[:, 0], draws[:, 1:]
        opening = (state.successes < _OPENING) | ~pursued.any()
        simple = source < jnp.where(opening, _OPENING_NONUNIFORM, self.nonuniform)
        mutated = ~opening & (source >= self.nonuniform + self.exploration)
        others = jnp.where(opening, uniform, _explored(explore_key, library, uniform))
        others = jnp.where(simple[:, None], sample_nonuniform(simple_key, space, count), others)
        points = jnp.where(mutated[:, None], mutants, others)

        novel = state.seen.novel(space, points)
        kept = jnp.argsort(~novel, stable=True)[: self.batch_size]
        points = jnp.where(novel[:, None], points, uniform)[kept]
        tries = leads.tries.at[aim[kept], niche[kept]].add(mutated[kept].astype(jnp.int32))
        return points, state._replace(
            seen=state.seen.add(space, points, jnp.ones(self.batch_size, bool)),
            leads=leads._replace(tries=tries),
            aim=jnp.where(mutated, aim, _NO_AIM)[kept],
        )

    def tell(self, problem: Problem, state: AutoState, batch: Batch) -> AutoState:
        """Offer the batch to the leads of every requirement."""
        normalisation = state.normalisation.updated(problem, batch)
        distance = self._distance(problem, batch, normalisation.scale).T
        if problem.worst:  # the distance ends at the first violation, and the robustness goes on
            distance += _scaled_robustness(problem, batch, normalisation.scale)
        distance = jnp.where(batch.ok & normalisation.ready, distance, jnp.inf)
        spent = (state.aim == jnp.arange(len(problem.aims))[:, None]).sum(1, dtype=jnp.int32)
        leads = jax.vmap(Leads.updated, (0, None, 0, None, 0))(
            state.leads, batch.points, distance, normalisation.standardised(problem, batch), spent
        )
        successes = state.successes + batch.ok.sum(dtype=jnp.int32)
        return state._replace(successes=successes, normalisation=normalisation, leads=leads)

    def counters(self, state: AutoState) -> dict[str, Array]:
        """The restarts, over all requirements."""
        return {"restarts": state.leads.restarts.sum()}

    def _distance(
        self, problem: Problem, batch: Batch, scale: Float[Array, " predicates"]
    ) -> Float[Array, "batch aims"]:
        return violation_distance(problem._implications, batch.traces, scale)

    def _no_leads(self, problem: Problem, key: Array) -> Leads:
        values = len(problem.model.outputs) * problem.model.time.size
        keys = jax.random.split(key, len(problem.aims))
        return jax.vmap(lambda k: Leads.empty(k, problem.space.size, values, self.diversity))(keys)

    def _mutants(
        self,
        key: Array,
        problem: Problem,
        library: Library,
        leads: Leads,
        shares: Float[Array, " aims"],
        count: int,
    ) -> tuple[Float[Array, "count size"], Int[Array, " count"], Int[Array, " count"]]:
        """Mutations of leads, with the requirement and the niche that each came from."""
        draw_key, niche_key, mutate_key = jax.random.split(key, 3)
        for_aim, for_kind, for_step, for_stranger = jax.random.uniform(draw_key, (4, count))
        aim = _pick(for_aim, shares)
        chances = (1.0 + leads.tries[aim]) ** -self._curiosity
        niches = jax.vmap(_pick)(jax.random.uniform(niche_key, (count, 3)), chances)
        relatives = leads.points[aim[:, None], niches]
        slot = (for_stranger * jnp.minimum(library.added, library.capacity)).astype(int)
        family = Family(relatives[:, 0], relatives[:, 1:], library.points[slot])
        kind = _pick(for_kind, jnp.array([name in self._mutations for name in MUTATIONS], float))
        step = _SMALLEST_STEP * (_LARGEST_STEP / _SMALLEST_STEP) ** for_step
        keys = jax.random.split(mutate_key, count)
        mutants = jax.vmap(mutate, (0, None, 0, 0, 0))(keys, problem.space, family, kind, step)
        return mutants, aim, niches[:, 0]


def _scaled_robustness(
    problem: Problem, batch: Batch, scale: Float[Array, " predicates"]
) -> Float[Array, "aims batch"]:
    """The robustness in units of each requirement's typical predicate."""
    every = predicates(problem._implications)
    rows = [[every.index(own) for own in predicates(formula)] for formula in problem.formulas]
    typical = jnp.stack([scale[np.array(own)].mean() if own else 1.0 for own in rows])
    return jnp.nan_to_num(batch.robustness / typical[problem.aims], posinf=0).T


def _pick(draws: Float[Array, " count"], weights: Float[Array, " options"]) -> Int[Array, " count"]:
    """For each uniform draw, an option with a probability in proportion to its weight."""
    totals = jnp.cumsum(weights)
    return (totals[:-1] <= draws[:, None] * totals[-1]).sum(1, dtype=jnp.int32)


def _explored(key: Array, library: Library, uniform: Points) -> Points:
    """OSE's next inputs. Finding a parent reads the whole library, so several rows share one."""
    if not library.outputs:
        return uniform
    target_key, step_key = jax.random.split(key)
    keys = jax.random.split(target_key, max(len(uniform) // 8, 1))
    targets = jax.vmap(lambda key: sample_target(key, library))(keys)
    parents = nearest_traces(library, targets)
    return perturb(step_key, jnp.resize(library.points[parents], uniform.shape))
