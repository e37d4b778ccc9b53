"""The competition's result file: a row for each run, whose input is a MATLAB matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

import osejax
from experiments.arch_comp import rules
from experiments.harness.results import Row
from experiments.harness.searches import Outcome


def rows(entry: rules.Entry, outcome: Outcome) -> Iterator[dict[str, Any]]:
    """The rows. `simulations` counts all that ran, so the last batch counts in full."""
    (runs,), space = outcome.runs.values(), outcome.search.model.space
    seconds = sum(unit.seconds for unit in outcome.units) / len(runs)
    for run in runs:
        (verdict,) = run["requirements"]
        has_input, parameters = verdict["input"] and space.names, verdict["parameters"]
        yield {
            "system": entry.system,
            "property": entry.task,
            "instance": entry.instance,
            "seed": run["seed"],
            "simulations": run["simulations"],
            "first violation": verdict["first_simulation"],
            "falsified": "yes" if verdict["falsified"] else "no",
            "fragile": "yes" if verdict["fragile"] else "no",
            "rejected": run["rejected"],
            "robustness": verdict["robustness"],
            "stop time": f"{space.horizon:g}",
            "total time": round(seconds, 2),
            "parameters": matrix(np.array([[*parameters.values()]])) if parameters else "",
            "input": matrix(np.column_stack([space.times, verdict["input"]])) if has_input else "",
        }


def matrix(values: Float[np.ndarray, "rows columns"]) -> str:
    """MATLAB's notation, with every digit that float64 needs."""
    lines = (" ".join(repr(value).removesuffix(".0") for value in row) for row in values.tolist())
    return f"[{'; '.join(lines)}]"


def replays_to_violation(row: Row) -> bool:
    """Whether a row's input, as written, keeps the rules and violates its requirement."""
    model = rules.model(row["property"], int(row["instance"]))
    space, table = model.space, _parsed(row["input"] or "[0]")
    times, inputs = table[:, 0], table[:, 1:]
    parameters = dict(zip(space.searched, _parsed(row["parameters"] or "[]")[0], strict=True))
    if not np.array_equal(times, space.times):
        return False
    admissible, values = space.values(np.clip(space.encode(inputs, parameters), 0, 1))
    given, nearest = (
        np.append(u, [*p.values()]) for u, p in ((inputs, parameters), (admissible, values))
    )
    if not np.allclose(given, nearest, 1e-12, 1e-12):
        return False
    trace = osejax.replay(model.replace(record=space.names), inputs, parameters)
    formula = model.requirements[row["property"]]
    return bool(trace.status == osejax.Status.OK and not osejax.stl.satisfied(formula, trace))


def _parsed(text: str) -> Float[np.ndarray, "rows columns"]:
    return np.array([line.split() for line in text.strip("[]").split(";")], float)
