"""Whole searches on black boxes and FMUs."""

import dataclasses
import os
import re
from pathlib import Path

import numpy as np
import pytest

import osejax
from osejax.errors import InputError

GUIDE = Path(__file__).parents[2] / "docs" / "fmu.md"


def box(function, **settings):
    return osejax.BlackBox(
        function, inputs={"u": (0, 1)}, outputs=["y"], horizon=2, segments=2, **settings
    )


@dataclasses.dataclass
class Recorder:
    """A simulator with state, which cannot be hashed."""

    calls: list = dataclasses.field(default_factory=list)
    broken: bool = False

    def __call__(self, scenario):
        self.calls.append(scenario.rows)
        if self.broken:
            raise RuntimeError("no licence")
        return {"y": scenario.inputs["u"](scenario.time)}


@pytest.mark.slow
def test_calls_never_pass_the_budget():
    recorder = Recorder()
    requirements = {"TRUE": "always (y < 2)", "FALSE": "always (y < 0.8)"}
    result = osejax.falsify(box(recorder, workers=0), requirements, key=0, budget=101)
    assert len(recorder.calls) == 101
    assert not result["TRUE"].falsified and result["FALSE"].falsified
    assert any(np.array_equal(result["FALSE"].input, rows) for rows in recorder.calls)
    assert result["FALSE"].robustness == pytest.approx(0.8 - result["FALSE"].input.max(), abs=1e-6)


def test_failures_are_kept_and_the_search_goes_on():
    def simulate(scenario):
        first = scenario.rows[0, 0]
        if 0.3 < first < 0.35:
            os._exit(1)
        if first > 0.7:
            raise RuntimeError("too much")
        return {"y": scenario.inputs["u"](scenario.time) * (np.nan if first < 0.1 else 1)}

    model = box(simulate, workers=1)
    requirements = {"ONLY_FAILURES_VIOLATE": "y <= 0.7", "FALSE": "always (y < 0.9)"}
    result = osejax.falsify(model, requirements, method="uniform", key=0, budget=80)
    model.close()
    assert result["FALSE"].falsified and not result["ONLY_FAILURES_VIOLATE"].falsified
    expected = {
        osejax.Status.CRASHED: (0.3, 0.35, "exited with code 1"),
        osejax.Status.RAISED: (0.7, 1, "too much"),
        osejax.Status.DIVERGED: (0, 0.1, "NaN"),
    }
    assert {failure.status for failure in result.failures} == set(expected)
    for failure in result.failures:
        low, high, reason = expected[failure.status]
        assert low <= failure.input[0, 0] <= high and reason in failure.reason


def test_a_search_stops_when_the_first_simulations_all_fail():
    recorder = Recorder(broken=True)
    with pytest.raises(InputError, match="no licence"):
        osejax.falsify(box(recorder, workers=0), "y < 1", method="uniform", key=0, budget=1000)
    assert len(recorder.calls) < 100


@pytest.mark.slow
def test_the_fmu_guide_finds_a_true_counterexample(build_fmu, monkeypatch):
    monkeypatch.chdir(build_fmu(2).parent)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL):
        exec(block, names)
    names["model"].close()
    found = names["result"]["LIMIT"]
    y, peak = 0, 0
    for u, _, enable in found.input:
        target = found.parameters["gain"] * u * (enable > 0.5)
        y = target + (y - target) / np.e
        peak = max(peak, y)
    assert found.falsified and peak > 1.5
    assert found.robustness == pytest.approx(1.5 - peak, abs=1e-6)
