"""RK4, the first tick and transport delays, against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import osejax
from osejax import RK4, Delay, Guard, InputError, Sampled, Status, System, VariableDelay

pytestmark = pytest.mark.usefixtures("float64")
NO_INPUT = np.zeros((10, 0))


def decay(**settings):
    field = {"vector_field": lambda t, x, u, p: {"y": -x["y"]}}
    return System(inputs={}, outputs=["y"], horizon=10, state={"y": 1.0}, **field | settings)


def test_rk4_takes_the_taylor_polynomial_of_degree_four():
    factor = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.5)
    trace = osejax.simulate(decay(solver=RK4(), output_step=0.5), NO_INPUT)
    np.testing.assert_allclose(trace["y"], factor ** np.arange(21), 1e-13)
    term = diffrax.ODETerm(lambda t, y, _: -y)
    assert diffrax.diffeqsolve(term, RK4(), 0, 10, 0.5, 1.0).ys[0] == pytest.approx(factor**20)


def test_rk4_has_no_error_estimate_for_a_controller():
    with pytest.raises(InputError, match="RK4 lacks"):
        decay(solver=RK4(), controller=diffrax.PIDController(rtol=1e-4, atol=1e-6))


@pytest.mark.parametrize(
    ("first", "counts"),
    [
        (None, [0, 1, 2, 3]),
        (0, [1, 2, 3, 4]),
        (0.25, [0, 1, 2, 3]),
        (2, [0, 0, 1, 2]),
        (9, [0] * 4),
    ],
)
def test_the_first_tick(first, counts):
    logic = Sampled(1, lambda t, x, u, p: {"n": x["n"] + 1, "at": t}, first=first)
    state, grid = {"n": 0, "at": -1.0}, {"horizon": 3, "output_step": 1}
    model = System(inputs={}, outputs=["n", "at"], state=state, sampled=logic, **grid)
    trace = osejax.simulate(model, NO_INPUT)
    assert trace["n"].tolist() == counts
    assert trace["at"][-1] == (
        counts[-1] - 1 + (1 if first is None else first) if counts[-1] else -1
    )


def test_a_tick_at_zero_reads_the_input_and_comes_before_the_guards():
    model = System(
        inputs={"u": (0, 9)},
        outputs=["seen", "alarm"],
        horizon=1,
        segments=1,
        state={"seen": 0.0, "alarm": 0},
        sampled=Sampled(5, lambda t, x, u, p: {"seen": u["u"]}, first=0),
        guards=Guard(lambda t, x, u, p: x["seen"] - 3, lambda t, x, u, p: {"alarm": 1}),
    )
    trace = osejax.simulate(model, [[4.0]])
    assert (trace["seen"][0], trace["alarm"][0]) == (4, 1)
    with pytest.raises(InputError, match="first"):
        Sampled(1, print, first=-1)


def delayed_decay(step, longest=1.0):
    past = Delay(longest, step, initial=1.0)
    return System(
        inputs={},
        outputs=["y"],
        horizon=3,
        output_step=0.1,
        state={"y": 1.0, "past": past},
        parameters={"lag": 1.0},
        sampled=past.feed("past", lambda t, x, u, p: x["y"]),
        vector_field=lambda t, x, u, p: {"y": -x["past"].at(t - p["lag"])},
    )


def by_steps(t, lag=1.0):
    """y' = -y(t - lag) with y = 1 before 0, for t up to three times the lag."""
    return 1 - t + np.maximum(t - lag, 0) ** 2 / 2 - np.maximum(t - 2 * lag, 0) ** 3 / 6


def test_a_delay_equation_converges_at_second_order():
    traces = [osejax.simulate(delayed_decay(step), NO_INPUT) for step in (0.1, 0.01)]
    errors = [abs(trace["y"] - by_steps(trace.time)).max() for trace in traces]
    assert errors[1] < 1e-5 and errors[0] / errors[1] == pytest.approx(100, rel=0.01)


@pytest.mark.slow
def test_a_delay_has_a_gradient_and_fails_beyond_its_length():
    model = delayed_decay(0.01, longest=1.3)
    slope = jax.grad(lambda lag: osejax.simulate(model, NO_INPUT, {"lag": lag})["y"][-1])(1.2)
    assert slope == pytest.approx((by_steps(3, 1.2001) - by_steps(3, 1.1999)) / 2e-4, abs=1e-3)
    assert osejax.simulate(model, NO_INPUT, {"lag": 1.5}).status == Status.DIVERGED


def piped(longest):
    pipe = VariableDelay(shortest=0.4, longest=longest, step=0.002, initial=[-1, -2])
    feed = pipe.feed(
        "line.pipe",
        lambda t, x, u, p: jnp.stack([t + 0.001, 2 * t + 0.002]),
        lambda t, x, u, p: 1 / (1.5 + jnp.sin(2 * t + 0.002)),
    )
    state = {"line": {"pipe": pipe}}
    return System(inputs={}, outputs=["line.pipe.output"], horizon=5, state=state, sampled=feed)


def test_a_variable_delay_delivers_what_has_travelled_the_pipes_length():
    """The signal is the time, so what leaves tells when it entered."""

    def travelled(t):
        return 1.5 * t + (1 - np.cos(2 * t)) / 2

    def entered(t):
        return brentq(lambda s: travelled(t) - travelled(s) - 1, 0, t) if travelled(t) > 1 else -1

    trace = osejax.simulate(piped(2), NO_INPUT)
    expected = [entered(t + 0.001) for t in trace.time]
    np.testing.assert_allclose(trace["line.pipe.output"], np.outer(expected, [1, 2]), atol=2e-3)
    too_short = osejax.simulate(piped(1), NO_INPUT)
    assert too_short.status == Status.DIVERGED and np.isfinite(too_short.values[0][:30]).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Delay(0, 0.1), "longest must be"),
        (lambda: Delay(1e5, 1e-5), "larger step"),
        (lambda: VariableDelay(0.01, 1, 0.1), "step <= shortest"),
        (lambda: decay(sampled=Delay(1, 0.1).feed("y", lambda t, x, u, p: t)), "no delay named"),
    ],
)
def test_a_bad_delay_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
