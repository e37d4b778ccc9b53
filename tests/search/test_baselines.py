"""The paper's baselines against their definitions, enumerations and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import osejax
from osejax import search
from osejax.models import integrator
from osejax.search.methods.nonuniform import default_holds, sample_nonuniform
from tests.search.toys import Static, first_violations

KEY = jax.random.key(0)
FLAT = Static(lambda rows, p: {"y": 1.0}, segments=60)


def points_of(method, budget, model=FLAT, requirement="y > -99"):
    library = osejax.falsify(model, requirement, method, budget=budget, capacity=budget).library
    return np.asarray(library.points)


def parents_of(points):
    """For each later point, the earlier one with which it shares the most values."""
    inside = np.where((points > 0) & (points < 1), points, np.nan)
    return np.array([(inside[:n] == inside[n]).sum(1).argmax() for n in range(1, len(points))])


def test_nonuniform_pieces_have_the_papers_probabilities_and_lengths():
    holds, draws = (4, 3, 2, 1), 20_000
    space = Static(None, inputs={"a": (0, 1), "b": (0, 1)}, segments=4).space
    level = {0.0: 0, 1.0: 0}
    level |= {(2 * j + 1) / 2**n: n for n in (1, 2, 3) for j in range(2 ** (n - 1))}
    totals = {pair: level[pair[0]] + level[pair[1]] for pair in itertools.product(level, level)}
    weights = {pair: 2.0**-total for pair, total in totals.items() if total < len(holds)}

    rows = np.asarray(sample_nonuniform(KEY, space, draws, holds)).reshape(draws, 4, 2)
    firsts = list(map(tuple, rows[:, 0].tolist()))
    assert set(firsts) == set(weights)
    expected = draws * np.array([*weights.values()]) / sum(weights.values())
    assert stats.chisquare([firsts.count(pair) for pair in weights], expected).pvalue > 0.001

    lasted = (rows == rows[:, :1]).all(2).cumprod(1).sum(1)
    due = np.array([holds[totals[pair]] for pair in firsts])
    assert (lasted >= due).all()
    assert (lasted == due).mean() > 0.9  # the next piece may have the same values


@pytest.mark.parametrize(("segments", "inputs"), [(1, 1), (2, 3), (7, 1), (500, 2), (10, 12)])
@pytest.mark.slow
def test_nonuniform_holds_suit_any_model(segments, inputs):
    bounds = {f"u{number}": (0, 1) for number in range(inputs)}
    space = Static(None, inputs=bounds, segments=segments).space
    holds = default_holds(space)
    assert list(holds) == sorted(holds, reverse=True)
    assert 1 <= holds[-1] <= holds[0] == pytest.approx(segments / 2, abs=0.5)
    points = np.asarray(sample_nonuniform(KEY, space, 500))
    assert (points.min(), points.max()) == (0, 1)
    assert len(np.unique(points)) > 30


@pytest.mark.parametrize("kind", [search.RandomWalk, search.HillClimb])
@pytest.mark.slow
def test_on_a_plateau_each_step_starts_from_the_last(kind):
    parents = parents_of(points_of(kind(batch_size=1, scale=0.01), 80))
    assert parents.tolist() == list(range(79))


def test_the_random_graph_picks_its_parents_uniformly():
    parents = parents_of(points_of(search.RandomGraph(batch_size=1, scale=0.01), 400))
    shares = (parents + 0.5) / np.arange(1, 400)
    assert stats.kstest(shares, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_the_rrt_extends_its_nodes_and_prefers_those_at_the_edge():
    points = points_of(search.RRT(batch_size=1), 600, integrator(), "always (y < 99)")
    depths = 30 - (np.diff(points, axis=1, prepend=np.nan) != 0)[:, ::-1].argmax(1)
    heights = np.array([point[:depth].sum() for point, depth in zip(points, depths, strict=True)])
    at_edge = []
    for n in np.flatnonzero(depths > 1):
        depth = depths[n] - 1
        peers = np.flatnonzero(depths[:n] == depth)
        (parent,) = peers[(points[peers, :depth] == points[n, :depth]).all(1)]
        if len(peers) >= 15:
            at_edge.append(heights[parent] in (heights[peers].min(), heights[peers].max()))
    # Two sevenths of the targets lie beyond the edges. A uniform choice would give under 2 / 15.
    assert len(at_edge) > 100
    assert 2 / 7 < np.mean(at_edge) < 0.55


@pytest.mark.slow
def test_de_needs_as_many_evaluations_as_scipys():
    size, target, runs = 8, 1e-3, 15

    def sphere(x):
        return ((x - 0.7) ** 2).sum(0)

    def scipy_de(seed):
        values = []
        optimize.differential_evolution(
            lambda x: values.append(sphere(x)) or values[-1],
            [(-2, 3)] * size,
            strategy="best1bin",
            mutation=0.5,
            recombination=0.5,
            init=np.random.default_rng(seed).uniform(-2, 3, (50, size)),
            updating="deferred",
            vectorized=True,
            maxiter=60,
            polish=False,
            rng=seed,
        )
        return np.flatnonzero(np.concatenate(values) <= target)[0] + 1

    model = Static(lambda rows, p: {"y": sphere(rows[:, 0])}, segments=size)
    result = osejax.falsify(model, {"R": f"y > {target}"}, "de", runs=runs, capacity=1)
    theirs = np.median([scipy_de(seed) for seed in range(runs)])
    assert np.median(first_violations(result, "R")) == pytest.approx(theirs, rel=0.15)


@pytest.mark.slow
def test_cmaes_reaches_a_corner_exactly_and_restarts_there():
    model = Static(lambda rows, p: {"y": 99 + jnp.sum(rows)})
    (run,) = osejax.falsify(model, {"R": "y > 0"}, "cmaes", budget=600).runs
    assert (run["R"].input == -2).all()
    assert run.counters["restarts"] > 0
