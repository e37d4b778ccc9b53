"""The transmission against Simulink's own results."""

import jax
import numpy as np
import pytest

from osejax.models import transmission

pytestmark = pytest.mark.usefixtures("float64")
TOLERANCE = 1e-8


def run_all(model, inputs):
    traces = jax.jit(jax.vmap(lambda rows: model.run(rows, {})))(np.asarray(inputs, float))
    return jax.tree.map(np.asarray, traces)


def read(simulink, name):
    path = simulink / "transmission-simulink" / name
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def pedals(table):
    return np.stack([table["throttle"], table["brake"]], axis=-1)


def assert_matches(trace, table, names):
    for name in names:
        error = np.abs(trace[name].ravel() - table[name]).max()
        print(f"{name}: largest error {error:.1e}")
        assert error < TOLERANCE


def test_check_values_from_simulink():
    """Values that FalStar (ERATO MMSD, BSD 3-Clause) obtained from Simulink."""
    inputs = [
        [(100, 0)] * 6,
        [(37.5, 325)] * 2 + [(0, 121.875)] * 2 + [(50, 0)] * 2,
        [(50, 0)] * 3 + [(0, 325)] * 3,
    ]
    traces = run_all(transmission().replace(output_step=0.01), inputs)
    speed, gear = traces["speed"], traces["gear"]
    found = speed[0].max(), speed[1][gear[1] == 3].min(), speed[2][gear[2] == 4].min()
    assert found == pytest.approx((137.980199361427, 29.597750640977, 39.072337457854), abs=1e-9)


@pytest.mark.slow
def test_default_grid_holds_every_tenth_step_in_both_precisions():
    inputs = [[(100, 0), *[(0, 325)] * 3, (60, 0), (100, 100)], [(0, 0)] * 6]
    exact = run_all(transmission().replace(output_step=0.01), inputs)
    with jax.enable_x64(False):
        default = run_all(transmission(), inputs)
    assert default["speed"].dtype == np.float32
    np.testing.assert_array_equal(default["gear"], exact["gear"][:, ::10])
    np.testing.assert_allclose(default["speed"], exact["speed"][:, ::10], atol=0.005)
    np.testing.assert_allclose(default["RPM"], exact["RPM"][:, ::10], atol=0.1)
    assert default["RPM"][1, -1] == 600


def measure(name, speed, rpm, gear):
    early, late = speed[:1001], speed[1000:]
    return {
        "speed120": 120 - speed.max(),
        "speed100": 100 - speed.max(),
        "gear3": speed[gear == 3].min(initial=np.inf) - 30,
        "gear4": speed[gear == 4].min(initial=np.inf) - 40,
        "band": -np.minimum(late - 50, 60 - late).min(),
        "rpm2700": max(50 - early.max(), rpm.max() - 2700),
        "rpm4500": max(80 - early.max(), rpm.max() - 4500),
    }[name]


def test_all_published_robustness_values(simulink):
    table = read(simulink, "robustness.csv")
    inputs = np.array([[table[f"throttle{i}"], table[f"brake{i}"]] for i in range(12)])
    model = transmission().replace(segments=12, output_step=0.01)
    traces = run_all(model, inputs.transpose(2, 0, 1))
    found = [measure(*case) for case in zip(table["measure"], *traces.values, strict=True)]
    assert len(found) == 299
    assert_matches({"robustness": np.array(found)}, table, ["robustness"])


def test_trace_with_jumps_between_steps(simulink):
    table = read(simulink, "six-segments.csv")
    times = 30 / 148 * np.array([0, 25, 50, 74, 99, 124])
    rows = pedals(table)[np.searchsorted(table["time"], times + 1)]
    assert_matches(run_all(transmission().replace(segments=times), [rows]), table, ["speed", "RPM"])


def test_short_runs(simulink):
    table = read(simulink, "short-runs.csv")
    runs = [table[table["run"] == run] for run in range(1, 10)]
    count = max(map(len, runs))
    inputs = [np.pad(pedals(run), [(0, count - len(run)), (0, 0)], "edge") for run in runs]
    model = transmission().replace(
        horizon=count - 1, segments=range(count), output_step=1, step=0.0025
    )
    recorded = np.arange(count) < np.array([len(run) for run in runs])[:, None]
    signals = {name: value[recorded] for name, value in run_all(model, inputs).signals.items()}
    assert_matches(signals, table, ["speed", "RPM", "gear"])


def test_full_throttle_trace(simulink):
    model = transmission().replace(horizon=20, segments=1, step=0.0025)
    assert_matches(run_all(model, [[(100, 0)]]), read(simulink, "full-throttle.csv"), ["speed"])


def test_passing_trace_with_linear_input(simulink):
    table = read(simulink, "passing.csv")
    model = transmission().replace(
        horizon=table["time"][-1],
        segments=[0, 14.9, 15, 100],
        interpolation="linear",
        output_step=0.04,
        step=0.04,
    )
    rows = [(60, 0), (40, 0), (100, 0), (0, 0)]
    assert_matches(run_all(model, [rows]), table, ["speed", "RPM", "gear"])
