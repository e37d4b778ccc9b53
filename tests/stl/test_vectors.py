import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError
from osejax.stl.syntax.binding import bound
from osejax.stl.syntax.lifting import lift
from tests.stl.reference import trace_of

RNG = np.random.default_rng(0)
POS, GOAL, M = RNG.normal(size=(3, 2, 5)), RNG.normal(size=(3, 2, 5)), RNG.normal(size=(2, 2, 2, 5))


def flat(**arrays):
    """Signals for a batch of two traces of five samples."""
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: values[index]
        for name, values in arrays.items()
        for index in np.ndindex(values.shape[:-2])
    }


TRACE = trace_of(**flat(pos=POS, goal=GOAL, m=M, r=POS[0] + 1))
VALUES = {
    "pos[1] - m[1,0]": POS[1] - M[1, 0],
    "norm(pos - goal) - r": np.linalg.norm(POS - GOAL, axis=0) - POS[0] - 1,
    "norm(2 * pos - r)": np.linalg.norm(2 * POS - POS[0] - 1, axis=0),
    "norm(pos - [1, r, -2])": np.sqrt(
        (POS[0] - 1) ** 2 + (POS[1] - POS[0] - 1) ** 2 + (POS[2] + 2) ** 2
    ),
    "norm(pos[t+1] - pos)": np.linalg.norm(np.diff(POS), axis=0),
    "norm(m) + norm(r)": np.sqrt((M**2).sum((0, 1))) + abs(POS[0] + 1),
    "max(abs(pos)) + min(max(pos, goal))": abs(POS).max(0) + np.maximum(POS, GOAL).min(0),
}


def test_entries_and_norms_on_the_host_and_lifted():
    formulas = tuple(bound(stl.parse(f"always ({text} > 0)"), TRACE.names) for text in VALUES)
    expected = np.stack([values.min(-1) for values in VALUES.values()], -1)
    unbound = [f"always ({text} > 0)" for text in VALUES]
    np.testing.assert_allclose(stl.robustness(unbound, TRACE), expected)
    compiled = jax.jit(lambda f, trace: stl.robustness(f.formulas, trace))(
        lift(formulas, ()), TRACE
    )
    np.testing.assert_allclose(compiled, expected, atol=1e-5)


def test_a_bound_formula_lists_flat_signals_and_reads_as_written():
    formula = bound(stl.parse("norm(pos - 1) > time or m[0,1] > r"), TRACE.names)
    assert formula.signals == ("pos[0]", "pos[1]", "pos[2]", "m[0,1]", "r")
    assert str(formula) == '(norm(pos - 1) > time) or ("m[0,1]" > r)'
    assert bound(formula, formula.signals) == formula
    assert bound(stl.parse(str(formula)), formula.signals) == formula
    plain = stl.parse('max(r) > "pos[1]"')
    assert bound(plain, TRACE.names) is plain


def test_a_norm_has_a_gradient_at_zero_and_one_for_its_goal():
    def margin(x, goal):
        trace = trace_of(**{"v[0]": x, "v[1]": 0 * x})
        return stl.robustness(stl.eventually(stl.norm(stl.signal("v") - goal) > 1), trace)

    slopes = jax.grad(margin, (0, 1))(jnp.array([0.0, 3.0]), jnp.zeros(2))
    assert [slope.tolist() for slope in slopes] == [[0, 1], [-1, 0]]


@pytest.mark.parametrize(
    ("written", "names", "message"),
    [
        ("y[1] > 0", "y[1] y[2]", r'two readings.*the signal "y\[1\]".*from zero "y\[2\]"'),
        ("y[0] > 0", "y[1] y[2]", r'count from one.*"y\[1\]"'),
        ("y[2] > 0", "y[0] y[1]", r"unknown signal 'y\[2\]'"),
        ("y[0] > 0", "y", "no vector"),
        ("y > 0", "y[0] y[1]", "y has 2 entries"),
        ("always y", "y[0] y[1]", "y has 2 entries"),
        ("norm(y - [1, 2, 3]) > 0", "y[0] y[1]", "do not fit"),
        ("norm(y) > 0", "y[0] y[2]", "some entries are missing"),
        ("norm(y) > 0", "y y[0] y[1]", "two meanings"),
        ("norm(poss) > 0", "pos[0] pos[1]", "unknown signal 'poss'"),
        ("H[0,1] -y > 0", "y", r"unknown signal 'H\[0,1\]'.*If it is the operator"),
        ("next -y > 0", "y", "If it is the operator"),
    ],
)
def test_names_that_do_not_fit_are_refused(written, names, message):
    with pytest.raises(InputError, match=message):
        stl.robustness(written, trace_of(**{name: [1] for name in names.split()}))


def test_entries_that_count_from_one_work_in_quotes_and_norms():
    trace = trace_of(**{"y[1]": [3], "y[2]": [4]})
    assert stl.robustness(['"y[1]" > 0', "norm(y) > 0"], trace).tolist() == [3, 5]
