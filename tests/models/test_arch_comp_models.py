"""ARCH-COMP's five further models against Simulink's results, and against plain NumPy.

The one crash that is written out here is from a Simulink run that ATheNA (MIT licence) published.
"""

import jax
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import osejax
from experiments.speed.arch_comp_models import IN_NUMPY
from osejax import Input, models, stl
from osejax.models import _fuel_control, _magnet, _pacemaker

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow


def read(simulink, name):
    return np.genfromtxt(simulink / name, delimiter=",", names=True, dtype=None, encoding="utf-8")


def columns(table, *names):
    return np.stack([table[name] for name in names], -1)


def on_host(model, inputs, parameters=None):
    return jax.tree.map(np.asarray, osejax.simulate(model, inputs, parameters))


def robustness(model, name, traces):
    return stl.robustness(stl.load_requirements(model.requirements)[name], traces)


def assert_within(what, ours, theirs, tolerance):
    error = np.abs(np.subtract(ours, theirs)).max()
    print(f"{what}: largest error {error:.2g} in {np.size(theirs)}")
    assert error <= tolerance


@pytest.mark.parametrize(
    ("name", "samples", "float32"),
    [
        ("steam-condenser", None, 2e-4),
        ("magnet", 100, 1e-3),
        ("pacemaker", None, 0),
        pytest.param("fuel-control", None, 2e-5, marks=slow),
        pytest.param("f16", 200, 0.05, marks=slow),
    ],
)
def test_each_model_agrees_with_plain_numpy_in_both_precisions(name, samples, float32):
    model, plain = models.BENCHMARKS[name](), IN_NUMPY[name]
    rows, parameters = model.space.values(np.random.default_rng(0).random(model.space.size))
    expected = plain(rows, parameters)[:samples]
    assert_within(name, on_host(model, rows, parameters)[plain.__name__][:samples], expected, 1e-9)
    with jax.enable_x64(False):
        trace = on_host(model, rows, parameters)
    assert_within(f"{name} in float32", trace[plain.__name__][:samples], expected, float32)


def test_the_steam_condenser_matches_simulink(simulink):
    table = read(simulink, "steam-condenser-data/robustness.csv")
    model = models.steam_condenser().replace(interpolation="cubic", output_step=0.1, step=0.05)
    traces = on_host(model, columns(table, *(f"u{j}" for j in range(20)))[..., None])
    late = traces["pressure"][:, 300:]
    ours = np.stack([late.min(1), late.max(1), late[:, -1]], -1)
    assert len(table) == 469
    theirs = columns(table, "pressure_min", "pressure_max", "pressure_end")
    assert_within("pressure", ours, theirs, 2e-6)
    assert_within("SC", robustness(model, "SC", traces), table["robustness"], 2e-6)
    for name, tolerance in {"T": 2e-7, "Fcw": 1e-5, "Q": 5e-4}.items():
        assert_within(name, traces[name][:, -1], table[f"{name}_end"], tolerance)


def test_the_magnet_matches_each_of_simulinks_ticks(simulink):
    """Each tick starts from Simulink's state, so chaos has no time to grow."""
    table = read(simulink, "magnet-data/trace.csv")
    currents = _magnet._scaled(table["current"], *_magnet.CURRENTS)
    start = {
        "pos": table["pos"][2:-1],
        "velocity": table["velocity"][2:-1],
        "last_height": _magnet._scaled(table["pos"][1:-2], *_magnet.HEIGHTS),
        "last_current": currents[1:-2],
        "earlier_current": currents[:-3],
    }
    model = models.magnet().replace(horizon=0.01, segments=1)
    traces = on_host(model, table["ref"][2:-1, None, None], start)
    assert_within("a tick", traces["pos"][:, 1], table["pos"][3:], 1e-6)


def test_the_magnets_mean_robustness_matches_simulink(simulink):
    table, model = read(simulink, "magnet-data/robustness.csv"), models.magnet()
    inputs = columns(table, "ref0", "ref20", "ref40")[..., None]
    ours = robustness(model, "NN", on_host(model.replace(interpolation="cubic"), inputs))
    assert_within("mean of NN", ours.mean(), table["robustness"].mean(), 0.001)


def fuel_traces(table, seconds, ramps):
    """With `ramps`, each jump is spread over the tick before it."""
    throttle, starts = columns(table, *(f"throttle{i}" for i in range(10))), seconds * np.arange(10)
    settings = {"horizon": 10 * seconds, "segments": starts, "record": ["throttle"]}
    if ramps:
        times = (starts[:, None] + [-0.01, 0]).ravel()[1:]
        settings |= {"segments": times, "interpolation": "linear"}
        throttle = np.repeat(throttle, 2, 1)[:, :-1]
    inputs = np.stack(np.broadcast_arrays(throttle, table["engine"][:, None]), -1)
    return on_host(models.fuel_control().replace(**settings), inputs)


def follow_ramps(monkeypatch):
    """The model holds the throttle through each step. Make its lag exact for a slope instead."""
    engine, angle, step = _fuel_control._engine, _fuel_control._angle, _fuel_control.STEP

    def gain(x, later):
        return x.get("slope", 0) * (later + 0.1 * np.expm1(-10 * later))

    def sloped(t, x, u, p):
        changes = engine(t, x := x | {"slope": (u["throttle"] - x["pedal"]) / step}, u, p)
        return changes | {"lag": changes["lag"] + gain(x, step)}

    monkeypatch.setattr(_fuel_control, "_engine", sloped)
    monkeypatch.setattr(_fuel_control, "_angle", lambda x, s=0: angle(x, s) + gain(x, s))


@slow
def test_fuel_control_matches_simulink(simulink, monkeypatch):
    table, model = read(simulink, "fuel-control-data/robustness.csv"), models.fuel_control()
    ramped, held = (table[table["requirement"] == name] for name in ("AFC29", "AFC27"))
    assert (len(ramped), len(held)) == (54, 56)
    lower = held["robustness"] - robustness(model, "AFC27", fuel_traces(held, 5.5, ramps=False))
    print(f"AFC27: lower by {lower.min():.2g} to {lower.max():.2g}")
    assert 1e-5 <= lower.min() <= lower.max() <= 3.4e-4
    first, traces = read(simulink, "fuel-control-data/trace.csv"), fuel_traces(ramped, 5, False)
    assert_within("AFC29, held", robustness(model, "AFC29", traces), ramped["robustness"], 6e-4)
    assert_within("mu, held", traces["mu"][0], first["mu"], 9e-4)

    follow_ramps(monkeypatch)
    traces = fuel_traces(ramped, 5, ramps=True)
    assert_within("AFC29", robustness(model, "AFC29", traces), ramped["robustness"], 3e-5)
    assert_within("mu", traces["mu"][0], first["mu"], 1.3e-4)
    assert_within("mode", traces["mode"][0], first["mode"], 0)


@slow
@pytest.mark.parametrize("precise", [True, False])
def test_a_throttle_of_61_2_starts_the_power_mode_and_61_1_does_not(precise):
    inputs = [[[throttle, 900]] * 10 for throttle in (61.2, 61.1)]
    with jax.enable_x64(precise):
        traces = on_host(models.fuel_control(), inputs)
    assert traces["mode"][:, 1000:].max(1).tolist() == traces["mode"][:, -1].tolist() == [1, 0]
    assert 0.007 - abs(traces["mu"][0, 1100:]).max() == pytest.approx(0.0014443, abs=2e-5)


def lowest_until_a_crash(altitude):
    """Simulink stops one sample after the first that is below the ground."""
    return altitude[: np.argmax(np.append(altitude, -1) < 0) + 2].min()


@slow
def test_the_f16_matches_simulink(simulink):
    table, model = read(simulink, "f16-data/lowest-altitude.csv"), models.f16()
    start = {name: table[name] for name in ("roll", "pitch", "yaw")}
    traces = on_host(model, np.zeros((400, 1, 0)), start)
    lowest = list(map(lowest_until_a_crash, traces["altitude"]))
    assert_within("lowest altitude", lowest, table["lowest_altitude"], 0.001)
    samples = read(simulink, "f16-data/traces.csv")
    for run in (samples[samples["run"] == number] for number in (1, 2, 3)):
        start = {"roll": run["roll"][0], "pitch": run["pitch"][0], "yaw": run["initial_yaw"][0]}
        trace = osejax.replay(model, np.zeros((1, 0)), start)
        assert_within("recovery", trace["altitude"][:184], run["altitude"][:184], 0.001)
        for name, tolerance in {"mode": 0, "altitude": 1, "roll": 0.002, "pitch": 0.002}.items():
            assert_within(name, trace[name][: len(run)], run[name], tolerance)


@slow
def test_a_published_crash_of_the_f16():
    start = {"roll": 0.875946821, "pitch": -1.256562408, "yaw": -1.046041560}
    trace = osejax.replay(models.f16(), np.zeros((1, 0)), start)
    assert lowest_until_a_crash(trace["altitude"]) == pytest.approx(-0.1284, abs=0.001)
    assert trace["mode"][46:48].tolist() == [1, 2]


def test_the_pacemaker_matches_simulink_exactly(simulink, monkeypatch):
    """The published runs are of a copy that does not round its smooth input down."""
    monkeypatch.setattr(_pacemaker, "_limit", lambda u: u["rate"])
    table, time = read(simulink, "pacemaker-data/robustness.csv"), np.arange(201) / 20
    points = columns(table, *(f"u{i}" for i in range(5)))
    inputs = PchipInterpolator(np.linspace(0, 10, 5), points, axis=1)(time)[..., None]
    model = models.pacemaker().replace(inputs={"rate": Input(segments=201, interpolation="linear")})
    traces = osejax.simulate(model, inputs)
    counts = osejax.Trace(time, {"pace_count": np.asarray(traces["pace_count"])})
    assert len(table) == 300
    assert_within("PM", robustness(model, "PM", counts), table["robustness"], 0)


def test_a_rate_that_jumps_up_paces_at_once():
    model = models.pacemaker().replace(output_step=0.001)
    trace = on_host(model, [[50], [90], [50], [90], [50.9]])
    paces = np.flatnonzero(np.diff(trace["pace_count"])) + 1
    assert paces.tolist() == [1199, 2000, 2667, 3334, 4534, 5734, 6401, 7068, 7735, 8935]
    assert (trace["period"][2000], trace["LRL"][-1]) == (666, 50)
