"""Run ARCH-COMP's transmission and cars under its rules, and write its result file."""

import sys
from collections.abc import Sequence

from experiments.arch_comp import result_file, rules, summary
from experiments.harness import command
from experiments.harness.results import read_csv, write_costs, write_csv
from experiments.harness.searches import run_searches
from experiments.harness.units import tell


def main(arguments: Sequence[str] | None = None) -> None:
    """Search, write the files, replay what they claim, and fill in the docs page."""
    options = command.parser("arch_comp", __doc__).parse_args(arguments)
    folders = command.folders("arch_comp", "arch-comp.md", options.quick, options.out)
    folders.work.mkdir(parents=True, exist_ok=True)
    finished, summaries = [], []
    for method in rules.METHODS:
        outcomes = run_searches(list(rules.searches(method, options.quick)), folders.work)
        path = folders.results / f"{method}.csv"
        write_csv(path, list(result_file.rows(outcomes)))
        written = read_csv(path)
        claims = [row for row in written if row["falsified"] == "yes"]
        for row in claims:
            if not result_file.replays_to_violation(row):
                sys.exit(f"{path}: {row['property']}, seed {row['seed']}, replays to no violation.")
        tell(f"{len(claims)} of {len(written)} runs falsified, and all of those replay.")
        print(path)
        finished += outcomes
        summaries += list(summary.summarise(method, written))
    write_csv(folders.results / "summary.csv", summaries)
    write_costs(folders.results, "arch_comp", finished)
    folders.write_page(summary.regions(folders.results))


if __name__ == "__main__":
    command.run(main)
