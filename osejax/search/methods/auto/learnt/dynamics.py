"""How the outputs move on by a step: ridge regression on linear and random `tanh` features.

A trace gives an example for each step, so a few traces suffice. The features are the outputs, their
last change and the inputs, at this step and at up to three before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from osejax.search.methods.auto.learnt.grid import Drive, Grid
from osejax.trees import row_of

_LAGS, _RANDOM_FEATURES = 3, 96
_SETTINGS = 3  # drawn for each fit; the one that best predicts the newest traces is kept
_MOST_HELD_OUT = 6
_WIDEST = 24  # more outputs, inputs or parameters are mixed down to so many features
Knots = Float[Array, "batch outputs knots"]


class Features(NamedTuple):
    """A random layer, and the weight of each feature, which is 0 for lags that are left out."""

    layer: Float[Array, "linear random"]
    offset: Float[Array, " random"]
    weight: Float[Array, " features"]

    def __call__(
        self, history: Float[Array, "*shape history"], after: Array, searched: Array
    ) -> Float[Array, "*shape features"]:
        """Those of a step. The last is constant."""
        searched = jnp.broadcast_to(searched, (*history.shape[:-1], searched.shape[-1]))
        linear = jnp.concatenate([history, after, searched], -1)
        random = jnp.tanh(linear @ self.layer + self.offset)
        return jnp.concatenate([linear, random, jnp.ones_like(linear[..., :1])], -1) * self.weight


class Dynamics(NamedTuple):
    """A fitted model of standardised outputs."""

    whitening: Float[Array, "2*outputs state"]
    limits: Float[Array, "2 outputs"]  # which keep an unstable fit finite
    features: Features
    slopes: Float[Array, "features changes"]
    drift: Float[Array, "steps changes"]

    def roll_out(self, start: Float[Array, "batch outputs"], drive: Drive) -> Knots:
        """The outputs at every knot."""
        during, after, searched = map(_narrowed, drive)

        def now(outputs: Array, change: Array, during: Array) -> Array:
            state = jnp.concatenate([outputs, change], -1) @ self.whitening
            return jnp.concatenate([state, during], -1)

        def step(carry: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple, Array]:
            (outputs, change, earlier), (during, after, drift) = carry, given
            history = jnp.concatenate([now(outputs, change, during), earlier], -1)
            moves = self.features(history, after, searched) @ self.slopes + drift
            moves = moves.reshape(len(start), -1, start.shape[1])
            knots = jnp.clip(outputs[:, None] + moves, *self.limits)
            change = knots[:, -1] - (knots[:, -2] if knots.shape[1] > 1 else outputs)
            return (knots[:, -1], change, history[:, : earlier.shape[1]]), knots

        first = start, 0 * start, jnp.tile(now(start, 0 * start, during[0]), _LAGS)
        knots = jax.lax.scan(step, first, (during, after, self.drift))[1]
        knots = knots.transpose(1, 3, 0, 2).reshape(*start.shape, -1)
        return jnp.concatenate([start[..., None], knots], -1)


def fit(
    key: Array, grid: Grid, known: Knots, drive: Drive, is_filled: Bool[Array, " batch"]
) -> Dynamics:
    """Learn from the filled rows, of which the newest come first."""
    share, per_step = is_filled / is_filled.sum(), grid.knots_per_step
    knots = jnp.moveaxis(known, 2, 0)
    starts = np.arange(grid.steps) * per_step
    outputs = knots[starts]
    state = jnp.concatenate([outputs, outputs - knots[np.maximum(starts - 1, 0)]], -1)
    moves = knots[1:].reshape(grid.steps, per_step, *knots.shape[1:]) - outputs[:, None]
    moves = moves.swapaxes(1, 2).reshape(grid.steps, len(share), -1)

    whitening = _whitening(jnp.einsum("n,sna,snb->ab", share / grid.steps, state, state))
    during, after, searched = map(_narrowed, drive)
    now = jnp.concatenate([state @ whitening, during], -1)
    lagged = [now[np.maximum(np.arange(grid.steps) - lag, 0)] for lag in range(_LAGS + 1)]
    low, high = knots.min((0, 1)), knots.max((0, 1))
    limits = jnp.stack([3 * low - 2 * high, 3 * high - 2 * low])
    variance = knots.var(1, where=is_filled[:, None]).mean(0) + 1e-8
    is_held = jnp.arange(len(share)) < jnp.clip(is_filled.sum() // 3, 1, _MOST_HELD_OUT)
    newest = slice(_MOST_HELD_OUT)
    newest_drive = Drive(drive.during[:, newest], drive.after[:, newest], drive.searched[newest])

    def attempt(key: Array) -> tuple[Dynamics, Float[Array, ""]]:
        draw_key, feature_key = jax.random.split(key)
        for_ridge, for_drift = jax.random.uniform(draw_key, (2,))
        features = _drawn(feature_key, now.shape[-1], after.shape[-1], searched.shape[-1])
        table = features(jnp.concatenate(lagged, -1), after, searched)
        ridge, drifts = 4e-5 * 300**for_ridge, for_drift < 0.65
        both = jax.lax.map(
            lambda rows: _regressed(table, moves, rows, ridge, drifts, whitening.shape[1]),
            jnp.stack([is_filled & ~is_held, is_filled]),
        )
        trial, whole = (Dynamics(whitening, limits, features, *row_of(both, i)) for i in (0, 1))
        errors = trial.roll_out(known[newest, :, 0], newest_drive) - known[newest]
        error = jnp.sqrt((errors**2).mean(2) / variance).mean(1).sum(where=is_held[newest])
        return whole, jnp.where(jnp.isfinite(error + whole.slopes.sum()), error, jnp.inf)

    attempts, errors = jax.lax.map(attempt, jax.random.split(key, _SETTINGS))
    return row_of(attempts, errors.argmin())


def _drawn(key: Array, width: int, inputs: int, searched: int) -> Features:
    """Features with a random number of lags, length scale and weight of the `tanh` part."""
    draw_key, layer_key, offset_key = jax.random.split(key, 3)
    for_lags, for_length, for_weight = jax.random.uniform(draw_key, (3,))
    lag = np.append(np.arange(_LAGS + 1).repeat(width), np.zeros(inputs + searched))
    is_used = lag <= for_lags**1.5 * (_LAGS + 1)
    say = is_used * np.concatenate(
        [0.5 ** lag[: width * (_LAGS + 1)], [0.2] * inputs, [1] * searched]
    )
    layer = jax.random.normal(layer_key, (len(lag), _RANDOM_FEATURES)) * say[:, None]
    layer *= 0.5 * 5**for_length / jnp.linalg.norm(say)
    random = jnp.full(_RANDOM_FEATURES, 0.02 * 50 ** jnp.sqrt(for_weight))
    offset = jax.random.normal(offset_key, (_RANDOM_FEATURES,))
    return Features(layer, offset, jnp.concatenate([is_used, random, jnp.ones(1)]))


def _regressed(
    table: Float[Array, "steps batch features"],
    moves: Float[Array, "steps batch changes"],
    rows: Bool[Array, " batch"],
    ridge: Float[Array, ""],
    drifts: Bool[Array, ""],
    states: int,
) -> tuple[Float[Array, "features changes"], Float[Array, "steps changes"]]:
    """The slopes, and if it `drifts` an offset for each step.

    With those it learns only how traces differ, which a large common transient would drown.
    """
    share = rows / rows.sum()
    means = [drifts * jnp.einsum("n,snf->sf", share, part) for part in (table, moves)]
    left, right = (
        jax.lax.collapse((part - mean[:, None]) * jnp.sqrt(share / len(part))[:, None], 0, 2)
        for part, mean in zip((table, moves), means, strict=True)
    )
    gram = left.T @ left
    # The second term keeps the matrix positive in float32.
    ridges = ridge * jnp.maximum(gram.diagonal()[:states].mean(), 0.003) + 2e-6 * gram.diagonal()
    slopes = jax.scipy.linalg.solve(gram + jnp.diag(ridges), left.T @ right, assume_a="pos")
    return slopes, means[1] - means[0] @ slopes


def _whitening(moments: Float[Array, "state state"]) -> Float[Array, "state narrowed"]:
    size = jnp.sqrt(moments.diagonal()) + 1e-6
    factor = jnp.linalg.cholesky(moments / jnp.outer(size, size) + 1e-3 * jnp.eye(len(size)))
    return _narrowed(jnp.linalg.inv(factor).T / size[:, None])


def _narrowed(columns: Float[Array, "*shape width"]) -> Float[Array, "*shape narrowed"]:
    if (width := columns.shape[-1]) <= _WIDEST:
        return columns
    mixing = np.random.default_rng(0).normal(size=(width, _WIDEST)) / np.sqrt(width)
    return columns @ mixing.astype(columns.dtype)
