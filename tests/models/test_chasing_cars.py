"""The chasing cars against exact events and against Simulink."""

import csv

import numpy as np
import pytest

import osejax
from osejax.models import chasing_cars
from osejax.stl import evaluate, load_requirements
from tests.models import exact_cars


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_default_settings_agree_with_exact_events(count):
    model = chasing_cars()
    named = load_requirements(model.requirements)
    inputs = np.random.default_rng(0).uniform(size=(count, 20, 2))
    exact = np.array([exact_cars.positions(rows, model.time) for rows in inputs])
    signals = dict(zip(model.outputs, exact.swapaxes(0, 1), strict=True))
    expected, _ = evaluate(named, osejax.Trace(model.time, signals))
    found, holds = evaluate(named, osejax.simulate(model, inputs))
    close = (np.abs(found - expected) <= 0.1).all(1)
    print(f"within 0.1 on {close.sum()} of {count}")
    assert close.mean() >= 0.99
    assert holds[:, [list(named).index("CC15"), list(named).index("CC16")]].all()


@pytest.mark.slow
def test_cc14_is_falsifiable_also_with_exact_events():
    model = chasing_cars()
    verdict = osejax.falsify(model, "CC14", "nonuniform", budget=2000)["CC14"]
    exact = dict(zip(model.outputs, exact_cars.positions(verdict.input, model.time), strict=True))
    assert verdict.falsified
    robustness = osejax.robustness(verdict.formula, osejax.Trace(model.time, exact))
    assert verdict.robustness == pytest.approx(robustness, abs=0.01)


@pytest.mark.usefixtures("float64")
def test_published_simulink_values(simulink):
    with (simulink / "chasing-cars-simulink" / "robustness.csv").open() as file:
        cases = list(csv.DictReader(file))
    assert len(cases) == 9
    # The inputs switch at multiples of a sixth of the horizon.
    model = chasing_cars().replace(segments=6, output_step=0.001, step=0.001)
    for case in cases:
        entries = np.array([entry.split() for entry in case["input"].split(";")], float)
        rows = entries[np.searchsorted(entries[:, 0], model.space.times + 1) - 1, 1:]
        trace = osejax.simulate(model, rows)
        gap = np.asarray(trace["y5"] - trace["y4"])
        if case["witness_time"]:
            at = float(case["witness_time"])
            # Some witnesses are sharp peaks, so the gap is continued from the samples before.
            before = np.flatnonzero(model.time <= at)[-2:]
            found = np.polyval(np.polyfit(model.time[before] - at, gap[before], 1), 0)
            tolerance = 0.3 if case["case"] == "row2" else 0.001
            assert found == pytest.approx(float(case["witness_value"]), abs=tolerance)
        else:
            coarse = osejax.Trace(model.time[::100], {"gap": gap[::100]})
            found = osejax.robustness("always[0,70] eventually[0,30] (gap >= 15)", coarse)
            assert found == pytest.approx(float(case["simulink_robustness"]), abs=1e-9)
