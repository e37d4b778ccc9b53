import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError, Notice
from osejax.stl.explanation.explaining import reasons
from osejax.stl.syntax.binding import bound, digest_of_functions
from osejax.stl.syntax.lifting import lift
from tests.stl.reference import trace_of

TRACE = trace_of(**{"pos[0]": [3.0, 0.6, 5], "pos[1]": [4.0, 0.8, 12], "r": [1.0, 2, 3]})
ON_DEVICE = jax.tree.map(jnp.asarray, TRACE)


def clearance(pos, radius):
    return jnp.linalg.norm(pos) - radius


def test_a_function_gets_vectors_and_expressions_at_one_instant():
    formula = stl.always(stl.apply(clearance, "pos", stl.signal("r") / 4) > 0.75)
    assert str(stl.explain(formula, TRACE)) == (
        "Violated by 0.25: @clearance(pos, r / 4) > 0.75 fails at 1 s "
        "(@clearance(pos, r / 4) is 0.5)."
    )
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), TRACE)
    assert stl.robustness(formula, batch).tolist() == pytest.approx([-0.25, 0.25])
    assert stl.evaluate(stl.predicate(clearance, "pos", 5), TRACE) == (0, True)


def test_numpy_traces_keep_float64_and_jax_keeps_its_settings():
    offset = np.array([1 + 1e-12])
    formula = stl.predicate(lambda x: x - offset, "x")
    assert stl.robustness(formula, trace_of(x=jnp.ones(1))) == 0
    assert stl.evaluate(formula, trace_of(x=[1.0])) == (1 - offset[0], False)
    assert jnp.ones(1).dtype == np.float32


def test_a_function_that_needs_float32_gets_it_with_a_notice():
    start = jnp.zeros(())
    formula = stl.predicate(lambda v: jax.lax.scan(lambda a, b: (a + b, a), start, v)[0], "pos")
    with pytest.warns(Notice, match="does not run in float64"):
        assert stl.robustness(formula, TRACE) == 7


@pytest.mark.slow
def test_a_network_s_arrays_are_leaves(compilations):
    def formula(net):
        return stl.always(stl.predicate(net, "pos"))

    def by_hand(net):
        return jax.vmap(net)(jnp.stack(ON_DEVICE.values[:2], -1)).min()

    first, second = (eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(seed)) for seed in range(2))
    slope = jax.jit(jax.grad(lambda f: stl.robustness(f, ON_DEVICE)))(formula(first))
    expected = jax.tree.leaves(eqx.filter_grad(by_hand)(first))
    for found, wanted in zip(jax.tree.leaves(slope), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    judge = jax.jit(lambda packed: stl.robustness(packed.formulas, ON_DEVICE))
    one, other = (bound(formula(net), TRACE.names) for net in (first, second))
    judge(lift((one,), ()))
    compilations.clear()
    found = judge(lift((other,), ()))
    assert not compilations
    np.testing.assert_allclose([found[0], stl.robustness(other, TRACE)], by_hand(second), 1e-5)
    assert digest_of_functions([one]) != digest_of_functions([other])


@pytest.mark.slow
def test_a_function_may_close_over_traced_values():
    def margin(limit):
        return stl.robustness(stl.always(stl.predicate(lambda r: limit**2 - r, "r")), TRACE)

    values, slopes = jax.vmap(jax.value_and_grad(margin))(jnp.array([1.0, 2.0]))
    assert (values.tolist(), slopes.tolist()) == ([-2, 1], [2, 4])


def test_compiled_code_and_the_digest_follow_what_a_function_reads():
    limits = np.array([5.0, 9.0])
    formula = stl.always(stl.predicate(lambda r: (limits - r).min(), "r"))

    def seen():
        digest = digest_of_functions([bound(formula, TRACE.names)])
        return float(stl.robustness(formula, ON_DEVICE)), digest

    before, again = seen(), seen()
    limits[0] = 1
    assert before == again and (before[0], seen()[0]) == (2, -2) and seen()[1] != before[1]
    assert digest_of_functions([stl.parse("r > 0")]) is None


def test_a_missing_sample_stays_missing():
    formula = stl.predicate(lambda x: jnp.where(x > 0, 1, -1), "x")
    assert np.isnan(stl.robustness(formula, trace_of(x=[np.nan])))


def test_its_text_parses_but_cannot_be_scored():
    formula = stl.predicate(clearance, "pos", 1, name="gap and more")
    loaded = stl.parse(str(formula))
    assert str(bound(loaded, TRACE.names)) == str(formula) == '@"gap and more"(pos, 1) >= 0'
    with pytest.raises(InputError, match="stored runs hold only the name"):
        stl.robustness(loaded, TRACE)
    assert reasons(loaded, TRACE, False, -2, False).startswith("Violated by 2. The reasons depend")


def test_functions_that_print_alike_get_names_of_their_own():
    formulas = [stl.predicate(lambda r: r, "r"), stl.predicate(lambda r: -r, "r")]
    assert list(stl.load_requirements(formulas)) == ["@function(r) >= 0", "@function(r) >= 0 (2)"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda pos: pos[0] > 1, "must return one number, such as the margin"),
        (lambda pos: pos, r"must return one number.*f32\[2\]"),
        (lambda pos: 1 if pos[0] > 0 else -1, "jnp.where in place of if"),
        (clearance, "missing 1 required"),
    ],
)
def test_unfit_functions_are_refused(function, message):
    with pytest.raises(InputError, match=message):
        stl.robustness(stl.predicate(function, "pos"), TRACE)
