"""Falsification rates and simulation counts, from the result files alone."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness.markdown import table
from experiments.harness.results import Row, column_sum, read_csv
from osejax.models import ARCH_COMP

_PUBLISHED = Path(__file__).with_name("published.csv")


def summarise(method: str, runs: list[Row]) -> Iterator[dict[str, Any]]:
    """A row for each task and instance. Means and medians are over the runs that falsified it."""
    for entry in dict.fromkeys((run["property"], run["instance"]) for run in runs):
        own = [run for run in runs if (run["property"], run["instance"]) == entry]
        found = [run for run in own if run["falsified"] == "yes"]
        spent, first = ([int(run[c]) for run in found] for c in ("simulations", "first violation"))
        yield {
            "method": method,
            "property": entry[0],
            "instance": entry[1],
            "runs": len(own),
            "falsified": len(found),
            "mean": f"{np.mean(spent):.1f}" if found else "",
            "median": f"{np.median(spent):.1f}" if found else "",
            "mean first violation": f"{np.mean(first):.1f}" if found else "",
            "fragile": sum(run["fragile"] == "yes" for run in found),
            "rejected": int(column_sum(own, "rejected")),
        }


def regions(summary: list[Row], costs: list[Row]) -> dict[str, str]:
    """The generated regions of docs/arch-comp.md."""
    published = read_csv(_PUBLISHED)
    sources = {
        source: n for n, source in enumerate(dict.fromkeys(r["source"] for r in published), 1)
    }
    machines = "; ".join(dict.fromkeys(unit["machine"] for unit in costs))
    minutes, peak = column_sum(costs, "seconds") / 60, max(int(u["peak_mb"]) for u in costs) / 1000
    return {
        **{f"instance {n}": _instance(n, summary, published, sources) for n in "12"},
        "replays": _replays(summary),
        "sources": "\n".join(f"{n}. {source}" for source, n in sources.items()),
        "cost": f"The searches took {minutes:.0f} minutes and at most {peak:.1f} GB on {machines}.",
    }


def _instance(
    instance: str, summary: list[Row], published: list[Row], sources: Mapping[str, int]
) -> str:
    methods = list(dict.fromkeys(row["method"] for row in summary))
    ours = {(r["property"], r["method"]): r for r in summary if r["instance"] == instance}
    lines = []
    for task in (task for task in ARCH_COMP if any((task, method) in ours for method in methods)):
        others = (
            f"{r['tool']} {r['year']}: {_cell(r)} [{sources[r['source']]}]"
            for r in published
            if (r["requirement"], r["instance"]) == (task, instance)
        )
        cells = (_cell(ours[task, m]) if (task, m) in ours else "n/a" for m in methods)
        lines.append([task, *cells, "; ".join(others)])
    by_method = ([row for row in ours.values() if row["method"] == method] for method in methods)
    totals = (f"{column_sum(r, 'falsified'):.0f} of {column_sum(r, 'runs'):.0f}" for r in by_method)
    headings = ["Task", *(f"`{method}`" for method in methods), "Published"]
    return table(headings, [*lines, ["All", *totals, ""]], labels=len(headings))


def _cell(row: Row) -> str:
    rate = f"{row['falsified'] or '?'}/{row['runs']}"
    return f"{rate} ({float(row['mean']):,.0f})" if row["mean"] else rate


def _replays(summary: list[Row]) -> str:
    lines = []
    for task in ARCH_COMP:
        own = [row for row in summary if row["property"] == task]
        found, rejected, fragile = (
            int(column_sum(own, column)) for column in ("falsified", "rejected", "fragile")
        )
        if rejected or fragile:
            lines.append(
                [task, found, f"{rejected} ({rejected / (found + rejected):.1%})", fragile]
            )
    return table(["Task", "Confirmed", "Rejected", "Fragile among the confirmed"], lines)
