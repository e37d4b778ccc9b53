"""Falsification rates and simulation counts, from the result files alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.arch_comp.rules import METHODS
from experiments.harness.markdown import table
from experiments.harness.results import Row, column_sum, read_csv


def summarise(method: str, runs: list[Row]) -> Iterator[dict[str, Any]]:
    """A row for each requirement. Means and medians are over the runs that falsified it."""
    for name in dict.fromkeys(run["property"] for run in runs):
        own = [run for run in runs if run["property"] == name]
        found = [run for run in own if run["falsified"] == "yes"]
        spent, first = ([int(run[c]) for run in found] for c in ("simulations", "first violation"))
        yield {
            "method": method,
            "property": name,
            "runs": len(own),
            "falsified": len(found),
            "mean": f"{np.mean(spent):.1f}" if found else "",
            "median": f"{np.median(spent):.1f}" if found else "",
            "mean first violation": f"{np.mean(first):.1f}" if found else "",
        }


def regions(results: Path) -> dict[str, str]:
    """The generated regions of docs/arch-comp.md."""
    summary, units = read_csv(results / "summary.csv"), read_csv(results / "arch_comp_costs.csv")
    lines: dict[str, list[str]] = {}
    for row in summary:
        cells = [f"{row['falsified']} of {row['runs']}", row["mean"], row["median"]]
        lines.setdefault(row["property"], []).extend([*cells, row["mean first violation"]])
    headings, totals = ["Requirement"], ["All"]
    for method in METHODS:
        own = [row for row in summary if row["method"] == method]
        headings += [f"`{method}`: falsified", "Mean", "Median", "First"]
        totals += [
            f"{column_sum(own, 'falsified'):.0f} of {column_sum(own, 'runs'):.0f}",
            "",
            "",
            "",
        ]
    machines = "; ".join(dict.fromkeys(unit["machine"] for unit in units))
    minutes, peak = column_sum(units, "seconds") / 60, max(int(u["peak_mb"]) for u in units) / 1000
    rows = [*([name, *cells] for name, cells in lines.items()), totals]
    cost = f"The command took {minutes:.1f} minutes and at most {peak:.1f} GB on {machines}."
    return {"summary": f"{table(headings, rows)}\n\n{cost}"}
