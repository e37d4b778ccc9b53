import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from osejax import stl
from osejax.signals.trace import Trace
from osejax.stl.semantics.scoring import plan_for
from osejax.stl.semantics.smooth import smooth_scores
from osejax.stl.semantics.stacks import worth_stacking
from osejax.stl.syntax.lifting import lift
from tests.stl.reference import brute_force, random_formula, random_trace, text, trace_of

x = stl.signal("x")


def lifted(*texts):
    return lift(tuple(map(stl.parse, texts)), ("g",))


def scores(formulas, trace):
    scale = stl.predicate_scales(formulas, trace)
    distance = stl.violation_distance(formulas, trace, scale)
    return *stl.evaluate(formulas, trace), scale, distance, smooth_scores(formulas, trace, 1, scale)


@pytest.mark.parametrize("count", [3, pytest.param(14, marks=pytest.mark.slow)])
def test_lifted_formulas_score_as_the_plain_ones(count):
    rng = np.random.default_rng(count)
    written = [random_formula(rng, 2) for _ in range(count)]
    formulas, batch = tuple(stl.parse(text(f)) for f in written), random_trace(rng, 8, batch=(4,))
    assert worth_stacking(plan_for(formulas, batch), (4,)) == (count == 14)
    found = jax.jit(lambda f, trace: scores(f.formulas, trace))(lift(formulas, ("g",)), batch)
    for row in range(4):
        verdicts = zip(found[0][row].tolist(), found[1][row].tolist(), strict=True)
        assert list(verdicts) == [brute_force(f, batch.select(row)) for f in written]
    for ours, plain in zip(found, scores(formulas, batch), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-5, atol=1e-5)


def test_lifting_keeps_the_predicates_and_their_order():
    rng = np.random.default_rng(0)
    for _ in range(30):
        formulas = tuple(stl.parse(text(random_formula(rng, 3))) for _ in range(3))
        packed = lift(formulas, ("g",))
        assert packed.formulas == formulas and len(packed) == 3
        inside = jax.tree.map(jnp.asarray, packed).formulas
        outline = [(f.signals, f.horizon, f.node.op) for f in (*inside, *stl.predicates(inside))]
        assert outline == [
            (f.signals, f.horizon, f.node.op) for f in (*formulas, *stl.predicates(formulas))
        ]


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("x < 120", "x < 120.5", True),
        ("x < 1 and y < 2", "x < 2 and y < 2", True),
        ("2 * x < 3", "2 * x < 2", True),
        ("g == 2", "g == -3", True),
        ("g + 1 < x", "g + 1.5 < x", True),
        ("g / 2 == 1", "g / 2 == 1.5", True),
        ("g == 2", "g == 2.5", False),
        ("g < 2", "g < 2.5", False),
        ("x[t+1] - x^1.5 < norm(v - [1, 2])", "x[t+1] - x^2.5 < norm(v - [3, 4])", True),
        ("x[t+1] < 1", "x[t+2] < 1", False),
        ("always[0,1] x < 1", "always[0,2] x < 1", False),
    ],
)
def test_what_stays_static(first, second, same):
    assert (jax.tree.structure(lifted(first)) == jax.tree.structure(lifted(second))) == same


def test_equal_predicates_and_left_sides_share_their_numbers():
    packed = lifted("abs(x - 7) < 1", "abs(x - 7) < 2 and abs(x - 7) < 1", "y < 1")
    assert packed.numbers.tolist() == [7, 1, 2, 1] and packed.numbers.dtype == np.float64


def test_a_new_threshold_compiles_nothing(compilations):
    trace = trace_of(x=[1, 5], g=[2, 2], integer=["g"])
    judge = jax.jit(lambda packed: stl.robustness(packed.formulas, trace))
    assert judge(lifted("always x < 120", "g == 2")).tolist() == [115, 0.5]
    compilations.clear()
    assert judge(lifted("always x < 3.5", "g == 3")).tolist() == [-1.5, -0.5]
    assert not compilations


def test_stacked_thresholds_keep_the_precision_of_their_signals():
    texts = [f"{name} {op} 0.{n}" for name in "xy" for op in ("<=", "<") for n in range(1, 8)]
    trace = Trace([0], {"x": np.float32([0.1]), "y": np.float64([0.1])})
    with jax.enable_x64():
        found = jax.jit(lambda f, t: stl.satisfied(f.formulas, t))(lifted(*texts), trace)
    assert found.tolist() == [not written.endswith("< 0.1") for written in texts]


@pytest.mark.parametrize("rebuilt", [False, True])
def test_within_loops_maps_and_gradients_with_an_array_threshold(rebuilt):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "d"), PartitionSpec("d")

    @jax.jit
    def total(packed, values):
        outside = packed.formulas

        def score(row):
            return stl.robustness(packed.formulas if rebuilt else outside, trace_of(x=row)).sum()

        sharded = jax.shard_map(
            jax.vmap(score), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        return jax.lax.fori_loop(0, 2, lambda _, sum_: sum_ + sharded(values).sum(), 0.0)

    def margin(limit):
        packed = lift((stl.always(3 * x < limit), stl.eventually(x > 1)), ())
        return total(packed, jnp.array([[1.0, 2.0]]))

    value, slope = jax.vmap(jax.value_and_grad(margin))(jnp.array([7.0, 9.0]))
    assert (value.tolist(), slope.tolist()) == ([4, 8], [2, 2])


def test_no_cache_keeps_the_traced_numbers():
    seen = []

    def judge(packed):
        seen.append(weakref.ref(packed.numbers))
        return stl.robustness(packed.formulas, trace_of(x=[1, 2]))

    with jax.checking_leaks():
        jax.eval_shape(judge, lifted("always x < 3"))
    gc.collect()
    assert seen[0]() is None


def test_unnamed_formulas_with_traced_thresholds_get_names_of_their_own():
    def names(a, b):
        found = stl.load_requirements([x < a, x < b, x < a])
        assert list(found) == ["x < <array>", "x < <array> (2)"]

    jax.eval_shape(names, 1.0, 2.0)
