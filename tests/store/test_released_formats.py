"""What a release stored must open in every later one. Never regenerate the folders in `released`.

`version-1` came from `falsify(MODEL, REQUIREMENTS, "uniform", runs=2, budget=30, capacity=20)`.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import osejax
from osejax.signals.files.formats import parse_input

RELEASED = Path(__file__).with_name("released")
REQUIREMENTS = {"low": "always (y < 2)", "signed": "always (sign == 1 implies y > -1)"}
MODEL = osejax.System(
    name="ramp",
    inputs={"u": (-1, 1)},
    outputs=["y", "sign"],
    integer_outputs=["sign"],
    horizon=3,
    segments=3,
    output_step=1,
    state={"y": 0.0},
    parameters={"gain": 1.0},
    search={"gain": (1, 2)},
    vector_field=lambda t, x, u, p: {"y": jnp.where(u["u"] < -0.9, jnp.nan, p["gain"] * u["u"])},
    output=lambda t, x, u, p: {"sign": jnp.sign(x["y"])},
)


def test_version_1_opens_whole(tmp_path):
    result = osejax.load(RELEASED / "version-1")
    assert (result.model, result.method, result.budget) == ("ramp", "uniform", 30)
    assert [(run.seed, run.simulations, len(run.library)) for run in result.runs] == [
        (0, 30, 20),
        (1, 30, 20),
    ]
    assert result.falsified == ("low",)
    assert result["signed"].formula == osejax.parse(REQUIREMENTS["signed"])

    for run in result.runs:
        low, library = run["low"], run.library
        y = low.parameters["gain"] * np.cumsum(low.input)
        np.testing.assert_allclose(low.trace["y"], [0, *y])
        assert low.robustness == pytest.approx(2 - y.max())
        assert low.trace.integer == ("sign",)

        ran = library.traces.status == osejax.Status.OK
        final = library.parameters["gain"] * library.inputs.sum((1, 2))
        np.testing.assert_allclose(library.traces["y"][ran, -1], final[ran], atol=1e-5)
        assert len(run.failures) == (~ran).sum() > 0
        assert all(failure.input.min() < -0.9 for failure in run.failures)

        file = RELEASED / "version-1" / "counterexamples" / f"low.seed{run.seed}.csv"
        _, rows, settings = parse_input(file.read_text(), file.name, ["u"], None, None, None)
        np.testing.assert_array_equal(rows, low.input)
        assert settings["parameters"] == low.parameters

    assert result.check({"lower": "always (y < 1)"}).falsified == ("lower",)
    assert "signed" in result.report(tmp_path / "page.html").read_text()
    continued = osejax.falsify(MODEL, "y < 9", "uniform", budget=5, start=result)
    assert len(continued.library) == result.library.usable.sum() + 5
