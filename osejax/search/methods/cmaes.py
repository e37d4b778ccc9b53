"""CMA-ES with box bounds and restarts. Equations are those of Hansen's tutorial (2016)."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from osejax.backend import on_cpu
from osejax.errors import check_count
from osejax.search.library import Library
from osejax.search.method import Batch, Method, Points, Problem
from osejax.search.methods.perturbation import as_real, check_size
from osejax.systems.model import Model
from osejax.trees import select

_FLAT_GENERATIONS = 3
_LEAST_STEP = 1e-6  # ten times the resolution of float32 in the unit cube


class Distribution(NamedTuple):
    """The search distribution of the current start. It has no bounds."""

    mean: Float[Array, " size"]
    sigma: Float[Array, ""]
    covariance: Float[Array, "size size"]
    sigma_path: Float[Array, " size"]
    covariance_path: Float[Array, " size"]
    generation: Int[Array, ""]
    best: Float[Array, ""]
    stalled: Int[Array, ""]  # generations since `best` fell
    flat: Int[Array, ""]  # generations in a row whose members all tied


class CMAESState(NamedTuple):
    """The distribution, and the draws behind the points of the last `ask`."""

    distribution: Distribution
    normals: Points
    steps: Points
    restarts: Int[Array, ""]


class _Rates(NamedTuple):
    weights: Float[np.ndarray, " batch"]
    mass: float  # the effective number of parents
    sigma: float
    damping: float
    path: float
    rank_one: float
    rank_mu: float


class CMAES(Method):
    """The covariance matrix adaptation evolution strategy, with the active update.

    A sample outside the bounds is clipped, as counterexamples often lie on them, and is ranked
    with a penalty. It restarts from a uniform mean when the robustness is flat, stops improving,
    or the distribution collapses.

    Attributes:
        sigma: The first step size, as a share of each input's range.
        batch_size: The population, at least 4. Default: 4 + 3 ln(the number of values searched).
    """

    per_requirement: ClassVar[bool] = True
    sigma: ArrayLike = eqx.field(default=0.3, converter=as_real)

    def __check_init__(self) -> None:
        check_size("sigma", self.sigma)

    def default_batch_size(self, model: Model) -> int:
        """Equation 48."""
        return 4 + int(3 * math.log(max(model.space.size, 1)))

    def init(self, problem: Problem, library: Library, key: Array) -> CMAESState:
        """A round distribution about a uniform mean."""
        rows = check_count("the batch size of CMA-ES, which is its population,", self.batch_size, 4)
        draws = jnp.zeros((rows, problem.space.size))
        start = self._around(jax.random.uniform(key, (problem.space.size,)))
        return CMAESState(start, draws, draws, jnp.int32(0))

    def adopt(self, problem: Problem, state: CMAESState, known: Batch) -> CMAESState:
        """Start about the best known point, with a third of the usual step."""
        start = self._around(known.best(1)[0][0])
        return state._replace(distribution=start._replace(sigma=start.sigma / 3))

    def ask(
        self, problem: Problem, state: CMAESState, library: Library, key: Array
    ) -> tuple[Points, CMAESState]:
        """Sample a generation (equations 38 to 40), after a restart if one is due."""
        start_key, draw_key = jax.random.split(key)
        now, size = state.distribution, problem.space.size
        root = _cholesky(now.covariance)
        spent = self._is_spent(now, root)
        now = select(spent, self._around(jax.random.uniform(start_key, (size,))), now)
        normals = jax.random.normal(draw_key, state.normals.shape)
        steps = jnp.where(spent, normals, jnp.matmul(normals, root.T, precision="highest"))
        state = CMAESState(now, normals, steps, state.restarts + spent)
        return jnp.clip(now.mean + now.sigma * steps, 0, 1), state

    def tell(self, problem: Problem, state: CMAESState, batch: Batch) -> CMAESState:
        """Adapt the distribution (equations 41 to 47). Ties keep their random order."""
        now, size = state.distribution, problem.space.size
        rates = _rates(size, self.batch_size)
        values = jnp.sort(batch.robustness[:, 0])
        order = jnp.lexsort((batch.robustness[:, 0] + _bound_penalty(state, values), ~batch.ok))
        normals, steps = state.normals[order], state.steps[order]
        parents = jnp.where(batch.ok[order], np.maximum(rates.weights, 0), 0)[:, None]
        step, normal = (parents * steps).sum(0), (parents * normals).sum(0)

        def follow(path: Array, rate: float, move: Array) -> Array:
            return (1 - rate) * path + math.sqrt(rate * (2 - rate) * rates.mass) * move

        # The normal draws are the steps whitened by the Cholesky root.
        sigma_path = follow(now.sigma_path, rates.sigma, normal)
        usual = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
        length = jnp.linalg.norm(sigma_path) / usual
        warmed = jnp.sqrt(1 - (1 - rates.sigma) ** (2 * now.generation + 2))
        steady = length / warmed < 1.4 + 2 / (size + 1)
        path = follow(now.covariance_path, rates.path, steady * step)
        penalties = np.minimum(rates.weights, 0) * size / (normals**2).sum(1)
        weighted = (parents + penalties[:, None]) * steps
        lost = ~steady * rates.path * (2 - rates.path)
        kept = 1 + rates.rank_one * (lost - 1) - rates.rank_mu * float(rates.weights.sum())
        improved = values[0] < now.best
        return state._replace(
            distribution=Distribution(
                mean=now.mean + now.sigma * step,
                sigma=now.sigma
                * jnp.exp(jnp.minimum(rates.sigma / rates.damping * (length - 1), 1)),
                covariance=kept * now.covariance
                + rates.rank_one * jnp.outer(path, path)
                + rates.rank_mu * jnp.matmul(weighted.T, steps, precision="highest"),
                sigma_path=sigma_path,
                covariance_path=path,
                generation=now.generation + 1,
                best=jnp.minimum(now.best, values[0]),
                stalled=jnp.where(improved, 0, now.stalled + 1),
                flat=jnp.where(values[0] == values[-1], now.flat + 1, 0),
            )
        )

    def counters(self, state: CMAESState) -> dict[str, Array]:
        """The restarts."""
        return {"restarts": state.restarts}

    def _around(self, mean: Float[Array, " size"]) -> Distribution:
        zero, path = jnp.int32(0), jnp.zeros_like(mean)
        sigma, best = jnp.asarray(self.sigma, mean.dtype), jnp.asarray(jnp.inf, mean.dtype)
        return Distribution(mean, sigma, jnp.eye(len(mean)), path, path, zero, best, zero, zero)

    def _is_spent(self, now: Distribution, root: Float[Array, "size size"]) -> Bool[Array, ""]:
        widest = now.sigma * jnp.sqrt(jnp.diag(now.covariance).max())
        patience = 10 + 30 * len(now.mean) // self.batch_size
        sound = jnp.isfinite(root).all() & (widest > _LEAST_STEP) & (widest < 10)
        return ~sound | (now.flat >= _FLAT_GENERATIONS) | (now.stalled > patience)


def _cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The CPU factors one run's matrix at a time, as a batch would wait for a spare thread."""
    factor = jnp.linalg.cholesky
    return (jax.custom_batching.sequential_vmap(factor) if on_cpu() else factor)(matrix)


def _bound_penalty(state: CMAESState, ranked: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """The price of each sample's overshoot, which keeps the mean from drifting out of the box.

    It is measured in standard deviations and in the generation's interquartile range, so the
    units of the robustness do not matter.
    """
    now, quarter = state.distribution, len(ranked) // 4
    samples = now.mean + now.sigma * state.steps
    overshoot = (samples - jnp.clip(samples, 0, 1)) / now.sigma
    spread = ranked[-1 - quarter] - ranked[quarter]
    spread = jnp.where(jnp.isfinite(spread), spread, 0)
    return 2 * spread * (overshoot**2 / jnp.diag(now.covariance)).mean(1)


def _rates(size: int, rows: int) -> _Rates:
    """The default strategy parameters (equations 49 to 58)."""
    raw = math.log((rows + 1) / 2) - np.log(np.arange(1, rows + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    mass, bad_mass = (float(part.sum() ** 2 / (part**2).sum()) for part in (good, bad))
    rank_one = 2 / ((size + 1.3) ** 2 + mass)
    rank_mu = min(1 - rank_one, 2 * (0.25 + mass - 2 + 1 / mass) / ((size + 2) ** 2 + mass))
    shrink = min(
        1 + rank_one / rank_mu,
        1 + 2 * bad_mass / (mass + 2),
        (1 - rank_one - rank_mu) / (size * rank_mu),
    )
    sigma = (mass + 2) / (size + mass + 5)
    return _Rates(
        weights=good / good.sum() - shrink * bad / bad.sum(),
        mass=mass,
        sigma=sigma,
        damping=1 + sigma + 2 * max(0, math.sqrt((mass - 1) / (size + 1)) - 1),
        path=(4 + mass / size) / (size + 4 + 2 * mass / size),
        rank_one=rank_one,
        rank_mu=rank_mu,
    )
