import numpy as np
import pytest

import osejax
from osejax.search import Library
from osejax.stl import evaluate, violated_by_cut


def fill(scenario):
    """y is the integral of u times a gain, and `full` says whether it is above 4."""
    rows = scenario.rows[:, 0] * scenario.parameters["gain"]
    y = np.interp(scenario.time, np.arange(11), np.append(0, rows.cumsum()))
    return {"y": y, "full": y > 4}


@pytest.fixture(scope="session")
def make_tank():
    def make(function=fill, **settings):
        defaults = {"inputs": {"u": (-1, 1)}, "outputs": ["y", "full"], "integer_outputs": ["full"]}
        defaults |= {"horizon": 10, "output_step": 0.5, "parameters": {"gain": 1.0}, "name": "tank"}
        return osejax.BlackBox(function, workers=0, **defaults | settings)

    return make


@pytest.fixture(scope="session")
def tank(make_tank):
    return make_tank()


@pytest.fixture(scope="session")
def make_verdict(tank):
    def make(formula, rows, name="R", model=tank, parameters=None, first=1, **fields):
        formula, parameters = osejax.parse(formula), parameters or {}
        rows = np.broadcast_to(np.reshape(rows, (-1, 1)).astype(float), model.space.shape)
        trace = osejax.replay(model, rows, parameters)
        robustness, satisfied = evaluate(formula, trace)
        found = not satisfied, float(robustness), None if satisfied else first, 100
        fields["by_cut"] = violated_by_cut(formula, trace)
        return osejax.Verdict(name, formula, model.space, *found, rows, parameters, trace, **fields)

    return make


@pytest.fixture(scope="session")
def make_run(tank):
    """A run from its fields alone, as a stored one is rebuilt. Each level is a constant input."""

    def make(*verdicts, levels=(-0.2, 0.1), keep=tank.outputs, status=None, seed=0, **fields):
        values = np.zeros((len(keep), tank.time.size, len(levels) + 2))
        for slot, level in enumerate(levels):
            trace = osejax.replay(tank, np.full((10, 1), level))
            for index, name in enumerate(keep):
                values[index, :, slot] = trace[name]
        library = Library(
            space=tank.space,
            stamps=tank.stamps,
            outputs=keep,
            integer=tuple(name for name in keep if name == "full"),
            points=np.zeros((len(levels) + 2, 10)),
            status=np.array([*(status or [0] * len(levels)), -1, -1]),
            values=values,
            lower=values.min(-1),
            upper=values.max(-1),
            added=np.array(len(levels)),
        )
        defaults = {"simulations": 100, "backward_passes": 0, "failed": 0, "failures": ()}
        defaults |= {"exhausted": False, "counters": {}}
        return osejax.Run(seed, {v.name: v for v in verdicts}, library=library, **defaults | fields)

    return make


@pytest.fixture(scope="session")
def make_result():
    return lambda *runs, notices=(), model="tank": osejax.Result(
        model, "ose", 100, runs, notices, 1.0
    )


@pytest.fixture
def unjudged(tank):
    formula = osejax.parse("always (y < 5)")
    return osejax.Verdict("LOST", formula, tank.space, False, np.inf, None, 100, None, {}, None)


@pytest.fixture
def markup():
    return '<script>alert("x")</script> [/bold] $\\nope$ :smile: {{ 7 * 7 }} & co'
