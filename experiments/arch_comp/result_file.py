"""The competition's result file: a row for each run, whose input is a MATLAB matrix."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

import osejax
from experiments.arch_comp import rules
from experiments.harness.results import Row
from experiments.harness.searches import Outcome


def rows(outcomes: Sequence[Outcome]) -> Iterator[dict[str, Any]]:
    """The rows. `simulations` counts all that ran, so the last batch counts in full."""
    for search, runs_by_method, units in outcomes:
        (runs,), space = runs_by_method.values(), search.model.space
        seconds = sum(unit.seconds for unit in units) / len(runs)
        for run in runs:
            (verdict,) = run["requirements"]
            yield {
                "system": search.benchmark,
                "property": verdict["name"],
                "instance": rules.INSTANCE,
                "seed": run["seed"],
                "simulations": run["simulations"],
                "first violation": verdict["first_simulation"],
                "falsified": "yes" if verdict["falsified"] else "no",
                "robustness": verdict["robustness"],
                "stop time": f"{space.horizon:g}",
                "total time": round(seconds, 2),
                "input": verdict["input"]
                and matrix(np.column_stack([space.times, verdict["input"]])),
            }


def matrix(values: Float[np.ndarray, "rows columns"]) -> str:
    """MATLAB's notation, with every digit that float64 needs."""
    lines = (" ".join(repr(value).removesuffix(".0") for value in row) for row in values.tolist())
    return f"[{'; '.join(lines)}]"


def replays_to_violation(row: Row) -> bool:
    """Whether a row's input, as written, keeps the rules and violates its requirement."""
    model = rules.model(row["system"])
    values = np.array([line.split() for line in row["input"].strip("[]").split(";")], float)
    times, inputs = values[:, 0], values[:, 1:]
    lower, upper = np.array(list(model.space.inputs.values())).T
    if (
        not np.array_equal(times, model.space.times)
        or (inputs < lower).any()
        or (inputs > upper).any()
    ):
        return False
    trace = osejax.replay(model, inputs)
    formula = rules.requirements(row["system"])[row["property"]]
    return bool(trace.status == osejax.Status.OK and not osejax.stl.satisfied(formula, trace))
