"""A simulator in JAX gives what closed forms, diffrax and the same function as a black box give."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax import BlackBox, InputError, Notice, Status, from_function, replay, simulate

SETTINGS = {"inputs": {"u": (-1, 1)}, "outputs": ["y"], "horizon": 3, "output_step": 0.1}
ROWS = np.random.default_rng(0).uniform(-1, 1, (10, 1))
INTEGRAL = np.concatenate([[0], np.cumsum(np.repeat(ROWS, 3)) * 0.1])


def build(simulator, **settings):
    return from_function(simulator, **SETTINGS | settings)


def boxed(simulator, **settings):
    return BlackBox(simulator, workers=0, **SETTINGS | settings)


def integrator(scenario):
    step, gain = scenario.output_step, scenario.parameters.get("gain", 1)

    def advance(y, k):
        return y + step * gain * scenario.inputs["u"](k * step), y

    return {"y": jax.lax.scan(advance, 0.0, jnp.arange(scenario.time.size))[1]}


def test_a_scan_gives_the_closed_form_in_both_precisions_and_as_a_black_box():
    model = build(integrator)
    assert model.name == "integrator"
    np.testing.assert_allclose(simulate(model, ROWS)["y"], INTEGRAL, atol=1e-6)
    np.testing.assert_allclose(replay(model, ROWS)["y"], INTEGRAL, atol=1e-14)
    np.testing.assert_allclose(simulate(boxed(integrator), ROWS)["y"], INTEGRAL, atol=1e-6)


@pytest.mark.parametrize("step", [0.01, 0.7, pytest.param(1 / 3, marks=pytest.mark.slow)])
def test_a_rounded_time_finds_its_row(step):
    single, count = np.float32(step), np.arange(300)

    def sample(scenario):
        u, k = scenario.inputs["u"], jnp.arange(300)
        times = [k * step, k.astype(float) * jnp.asarray(single), count.astype("f") * single]
        return dict(zip("abcd", map(u, [*times, scenario.time]), strict=True))

    settings = {"outputs": list("abcd"), "horizon": 299 * step, "output_step": step}
    settings["segments"] = np.arange(100) * 3 * step
    model, rows = build(sample, **settings), np.arange(100.0)[:, None]
    for trace in (
        simulate(model, rows),
        replay(model, rows),
        replay(boxed(sample, **settings), rows),
    ):
        np.testing.assert_array_equal(trace.values, [count // 3] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_the_scenario_is_a_black_boxs(interpolation):
    def read(s):
        u = s.inputs["u"]
        parts = [inputs["u"](end) * (end - start) for start, end, inputs in s.segments()]
        table = (s.rows[:, 0] * s.row_times + u.values * u.times).sum() + len(s.interpolation)
        within = jax.vmap(lambda row: u.within(row)(1.25))(jnp.arange(2)).sum()
        return {"y": u(jnp.asarray(s.time)) + sum(parts) + table + within + u(0.4) * s.horizon}

    settings = {"interpolation": interpolation, "segments": [0, 0.5, 2, 3]}
    with jax.enable_x64():
        expected = simulate(boxed(read, **settings), ROWS[:4])["y"]
    for simulator in read, jax.jit(read):
        trace = replay(build(simulator, **settings), ROWS[:4])
        np.testing.assert_allclose(trace["y"], expected, atol=1e-12)


def own_stamps(scenario):
    time, y = scenario.parameters["time"], scenario.parameters["y"]
    return {"time": time, "y": y, "n": np.arange(5)}


OWN = {"outputs": ["y", "n"], "integer_outputs": ["n"], "output_step": 0.5}
OWN["parameters"] = {"time": np.zeros(5), "y": np.zeros(5)}


@pytest.mark.parametrize(
    ("time", "bad", "status"),
    [
        ([0, 0.7, 1.1, 2.9, 3], None, Status.OK),
        ([-1, 1, 1, 2.2, 4], None, Status.OK),
        ([0, 1, 2, 3, 4], 4, Status.OK),
        ([0, 0.2, 0.9, 1.2, 2], None, Status.ENDED_EARLY),
        ([0, 0.2, 0.9, 1.2, 2.1], None, Status.ENDED_OFF_GRID),
        ([0, 0.2, 0.9, 1.2, 2.9], None, Status.ENDED_OFF_GRID),
        ([0, 0.7, 1.1, 2.9, 3], 0, Status.DIVERGED),
        ([0, 0.7, 1.1, 2.9, 3], 3, Status.DIVERGED),
        ([0, 1, 2, 3, 3], 4, Status.DIVERGED),
        ([0, 1, np.nan, 2, 3], None, Status.DIVERGED),
        ([0, 1, np.inf, 2, 3], None, Status.DIVERGED),
        ([0.1, 1, 2, 2.5, 3], None, Status.RAISED),
        ([0, 2, 1, 2.5, 3], None, Status.RAISED),
        ([0, 2, 9, 4, 10], None, Status.RAISED),
        ([-5, -4, -3, -2, -1], None, Status.RAISED),
    ],
)
def test_own_stamps_are_treated_as_a_black_boxs(time, bad, status):
    y = np.where(np.arange(5) == bad, np.nan, [1.0, -2, 4, 3, 7])
    values = {"time": np.array(time, float), "y": y}
    expected = simulate(boxed(own_stamps, **OWN), ROWS, values)
    trace = simulate(build(own_stamps, **OWN), ROWS, values)
    assert trace.status == expected.status == status
    np.testing.assert_allclose(trace.values, expected.values, atol=1e-5)


@pytest.mark.slow
def test_a_summed_time_reaches_the_horizon():
    def clock(scenario):
        time = jax.lax.scan(lambda t, _: (t + 0.01, t), 0.0, length=301)[1]
        return {"time": time, "y": time}

    trace = simulate(build(clock), ROWS)
    assert trace.status == Status.OK
    np.testing.assert_allclose(trace["y"], trace.time, atol=1e-5)


def filling(scenario):
    """Stops when the level reaches 1."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, scenario: scenario.inputs["u"](t)),
        diffrax.Heun(),
        0,
        scenario.horizon,
        0.075,
        0.0,
        args=scenario,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        event=diffrax.Event(lambda t, y, args, **_: y >= 1),
        max_steps=64,
    )
    return {"time": solution.ts, "y": solution.ys}


@pytest.mark.slow
def test_an_event_of_diffeqsolve_ends_the_trace():
    model = build(filling, segments=1, inputs={"u": (0.5, 1)})
    traces = simulate(model, [[[0.2]], [[0.9]]])
    assert traces.status.tolist() == [Status.OK, Status.ENDED_OFF_GRID]
    np.testing.assert_allclose(traces["y"][0], 0.2 * model.time, atol=1e-6)
    expected = [*0.9 * model.time[:12], 0.9 * 1.125, *[np.nan] * 18]
    np.testing.assert_allclose(traces["y"][1], expected, atol=1e-6)
    slope = jax.grad(lambda u: simulate(model, u)["y"][10])(jnp.array([[0.9]]))
    assert slope.item() == pytest.approx(1, abs=1e-5)
    specs = {"seen": "always (y < 0.9)", "unseen": "eventually (y > 2)"}
    result = osejax.falsify(model, specs, budget=32, method="uniform")
    assert result["seen"].falsified and not result["unseen"].falsified


@pytest.mark.slow
def test_diffeqsolve_gives_the_closed_form():
    def lag(scenario):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: scenario.inputs["u"](t) - y),
            diffrax.Tsit5(),
            0,
            scenario.horizon,
            None,
            0.0,
            saveat=diffrax.SaveAt(ts=scenario.time),
            stepsize_controller=diffrax.PIDController(1e-9, 1e-9),
        )
        return {"y": solution.ys}

    expected = [0.0]
    for u in np.repeat(ROWS, 3):
        expected.append(u + (expected[-1] - u) * np.exp(-0.1))
    np.testing.assert_allclose(replay(build(lag), ROWS)["y"], expected, atol=1e-6)


def test_transformations_apply_and_new_bounds_compile_nothing(compilations):
    model = build(integrator, parameters={"gain": 1.0})

    def final(gain):
        return simulate(model.replace(parameters={"gain": gain}), ROWS)["y"][-1] ** 2

    slopes = jax.jit(jax.vmap(jax.grad(final)))(np.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, 2 * np.array([1, 3]) * INTEGRAL[-1] ** 2, rtol=1e-4)
    simulate(model, ROWS)
    compilations.clear()
    trace = simulate(model.replace(inputs={"u": (-5, 5)}, parameters={"gain": 2}), ROWS)
    assert not compilations
    np.testing.assert_allclose(trace["y"], 2 * INTEGRAL, atol=1e-6)


class Scaled(eqx.Module):
    scale: jax.Array

    def __call__(self, scenario):
        u = scenario.inputs["u"](scenario.time)
        return {"y": self.scale * jax.vmap(scenario.parameters["net"])(u)}


@pytest.mark.slow
def test_modules_as_the_simulator_and_as_a_parameter():
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))
    model = build(Scaled(jnp.array(2.0)), parameters={"net": net}, segments=1)
    slopes = eqx.filter_grad(lambda model: simulate(model, [[0.5]])["y"][3])(model)
    assert slopes.simulator.scale == pytest.approx(net(jnp.array(0.5)).item(), rel=1e-5)
    assert slopes.parameters["net"].layers[-1].bias == pytest.approx(2)


@dataclasses.dataclass
class Root:
    offset: float

    def __call__(self, scenario):
        return {"y": jnp.sqrt(self.offset - scenario.time)}


def test_an_object_is_seen_as_it_is_now_and_nan_is_a_failure():
    model = build(root := Root(4.0))
    assert simulate(model, ROWS).status == Status.OK
    root.offset = 1.0
    assert simulate(model, ROWS).status == Status.DIVERGED


def test_a_batched_black_box_can_be_swapped():
    def scale(scenario):
        y = scenario.parameters["gain"][:, None] * scenario.inputs["u"](scenario.time)
        return {"time": scenario.time, "y": y + scenario.rows[:, 0]}

    settings = {"batched": True, "parameters": {"gain": 2}, "timeout": 5}
    with pytest.warns(Notice, match="ignores timeout, workers"):
        model = build(scale, workers=0, **settings)
    arguments = np.stack([ROWS, -ROWS]), {"gain": np.array([2.0, 3.0])}
    expected = simulate(boxed(scale, **settings), *arguments)["y"]
    np.testing.assert_allclose(simulate(model, *arguments)["y"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (1.5, "must be a function"),
        (lambda t, x: {}, r"takes \(t, x\), but is called with \(scenario\)"),
        (lambda s: None, "return missing"),
        (lambda s: s.time, "must return a dict.* not an array"),
        (lambda s: {"Y": s.time}, "unknown output 'y'. Did you mean 'Y'"),
        (lambda s: {"y": s.time[1:]}, "30 values for 31 time stamps"),
        (lambda s: {"y": 1.0}, r"has shape \(\)"),
        (lambda s: {"y": jnp.zeros((2, 31))}, "A vector has a row for each"),
        (lambda s: {"y": 1j * s.time}, "real numbers, not an array of complex"),
        (lambda s: {"y": "high"}, "real numbers, not a str"),
        (lambda s: {"y": None}, "real numbers, not None"),
        (lambda s: {"y": s.time, "time": s.time + 1}, "must start at 0"),
        (lambda s: {"y": s.time, "time": -s.time}, "runs backwards"),
        (lambda s: {"y": s.time, "time": s.rows}, "31 values for 10 time stamps"),
        (lambda s: {"y": np.sin(s.inputs["u"](s.time))}, "jax.numpy.*BlackBox"),
        (lambda s: {"y": s.time if s.inputs["u"](0) > 0 else 0}, "jnp.where"),
        (lambda s: {"y": s.inputs["U"](s.time)}, "Did you mean 'u'"),
        (lambda s: {"y": s.parameters["u"]}, r"write scenario.inputs\['u'\]"),
        (lambda s: {"y": s.inputs["u"][0]}, "It takes a Scenario"),
        (lambda s: {"y": np.random.normal(size=31)}, "jax.random"),
    ],
)
def test_a_mistake_is_refused_before_anything_compiles(simulator, message, compilations):
    with pytest.raises(InputError, match=message):
        build(simulator)
    assert not compilations


def test_a_simulator_with_a_fixed_length_is_refused_another_horizon():
    with pytest.raises(InputError, match="31 values for 61"):
        build(lambda s: {"y": jnp.zeros(31)}).replace(horizon=6)


@pytest.mark.slow
def test_an_edited_simulator_is_another_job(tmp_path):
    def search(factor):
        model = build(lambda s: {"y": factor * s.inputs["u"](s.time)})
        return osejax.falsify(model, "always (y < 9)", budget=16, method="uniform", out=tmp_path)

    search(1.0)
    with pytest.warns(Notice, match="holds this job"):
        search(1.0)
    with pytest.raises(InputError, match="another job"):
        search(2.0)
