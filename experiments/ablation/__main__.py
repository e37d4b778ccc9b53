"""Run `auto` without each of its ingredients, on the paper's requirements and on new ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.ablation.variants import GROUPS
from experiments.harness import command, markdown, statistics
from experiments.harness.results import Scores, read_scores, write_results
from experiments.harness.searches import Search, run_searches
from experiments.paper.plan import UNREACHABLE, Size
from osejax import models

BUDGET = 2_500
_HERE = Path(__file__).parent


def searches(size: Size) -> Iterator[Search]:
    """Every variant on the two benchmarks that are quick to simulate."""
    for name, build in (("SI", models.integrator), ("AT", models.transmission)):
        model = build()
        for label, requirements in ((name, None), (f"new {name}", _HERE / f"{model.name}.stl")):
            for methods in GROUPS[:2] if size.quick else GROUPS:
                budget, first = size.budget(BUDGET), model.outputs[:1]
                yield Search(
                    label, model, methods, budget, size.seeds(), requirements, budget, first
                )
            if size.quick:
                return


def table(scores: Scores) -> str:
    """For each variant: the successes on each set, and the simulations that all sets needed."""
    scores = scores.where(without=UNREACHABLE)
    sets, methods = scores.distinct("benchmark"), scores.distinct("method")
    sizes = [scores.where(benchmark=name, method=methods[0]).first.size for name in sets]
    headings = [f"{name}, of {size}" for name, size in zip(sets, sizes, strict=True)]
    rows = []
    for method in methods:
        own = scores.where(method=method)
        counts = [own.where(benchmark=name).successes().sum() for name in sets]
        totals = statistics.total(own.successes()), statistics.mean(own.simulations())
        rows.append([method, *counts, *totals])
    return markdown.table(["Method", *headings, "All", "Simulations"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the searches, and write the table."""
    options = command.parser("ablation", __doc__).parse_args(arguments)
    folders = command.folders("ablation", "auto.md", options.quick, options.out)
    outcomes = run_searches(list(searches(Size(options.quick))), folders.work)
    write_results(folders.results, "ablation", outcomes)
    folders.write_page({"ablation": table(read_scores(folders.results / "ablation.csv"))})


if __name__ == "__main__":
    command.run(main)
