"""Reproduce the paper's tables and figures. A run that was killed goes on where it stopped."""

import os
from collections.abc import Sequence

from experiments.harness import command
from experiments.harness.results import write_results
from experiments.harness.searches import run_searches
from experiments.harness.units import tell
from experiments.paper import figures, report
from experiments.paper.plan import FOLLOW_UPS, SEARCHES, Size

_FIGURES = {"figure2": figures.figure2, "figure3": figures.figure3, "figure4": figures.figure4}
# The longest part comes last, so that the others can be read while it runs.
PARTS = ("table2", "auto", *_FIGURES, "section2", "table3", "table1", *FOLLOW_UPS, "report")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the command line names."""
    parser = command.parser("paper", __doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"{', '.join(PARTS)}; default: all but {' and '.join(FOLLOW_UPS)}",
    )
    options = parser.parse_intermixed_args(arguments)
    wanted = set(options.parts or (part for part in PARTS if part not in FOLLOW_UPS))
    if unknown := sorted(wanted - set(PARTS)):
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    size = Size(options.quick)
    folders = command.folders("paper", "paper.md", options.quick, options.out)
    folders.work.mkdir(parents=True, exist_ok=True)
    if "figure4" in wanted:
        wanted |= {p for p in ("table2", "auto") if not (folders.results / f"{p}.csv").exists()}
    wanted.add("report")  # so that the page never lags behind the results
    for number, part in enumerate(sorted(wanted, key=PARTS.index), 1):
        tell(f"Part {number} of {len(wanted)}: {part}")
        if searches := (SEARCHES | FOLLOW_UPS).get(part):
            outcomes = run_searches(list(searches(size)), folders.work)
            write_results(folders.results, part, outcomes)
            print(folders.results / f"{part}.csv")
        elif part in _FIGURES:
            _FIGURES[part](size, folders)
        else:
            folders.write_page(report.regions(folders))


if __name__ == "__main__":
    # `configure` gives XLA a spare thread for batched linear algebra, which nothing here uses.
    # Rounds of one simulation for each run lose a fifth of their time to handing it work.
    os.environ.setdefault("PJRT_NPROC", "1")
    command.run(main)
