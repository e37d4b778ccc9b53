"""Run ARCH-COMP's tasks under its rules, and write its result file."""

import sys
from collections.abc import Sequence

from experiments.arch_comp import result_file, rules, summary
from experiments.harness import command
from experiments.harness.results import Row, read_csv, write_costs, write_csv
from experiments.harness.searches import run_searches
from experiments.harness.units import tell
from osejax.cli.loading import open_method
from osejax.search import Method
from osejax.search.methods import method_name


def main(arguments: Sequence[str] | None = None) -> None:
    """Search, write the files, replay what they claim, and fill in the docs page."""
    parser = command.parser("arch_comp", __doc__)
    parser.add_argument(
        "methods",
        nargs="*",
        metavar="METHOD",
        help=f"some of {', '.join(rules.METHODS)} (default: all); or another, such as file.py:name",
    )
    options = parser.parse_intermixed_args(arguments)
    methods = dict(map(_named, options.methods)) or rules.METHODS
    newcomers = [name for name in methods if name not in rules.METHODS]
    out = options.out
    if newcomers and not options.quick:  # the published page stays as it is
        out = out or command.WORK / "arch_comp" / newcomers[0]
    folders = command.folders("arch_comp", "arch-comp.md", options.quick, out)
    folders.work.mkdir(parents=True, exist_ok=True)
    for name, method in methods.items():
        _enter(name, method, options.quick, folders)

    # The committed results stand in for methods that have not run here, unless the budgets differ.
    places = [folders.results, *([] if options.quick else [command.tracked_results("arch_comp")])]
    rows, costs = list[dict](), list[Row]()
    for name in [*rules.METHODS, *newcomers]:
        for place in [place for place in places if (place / f"{name}_costs.csv").exists()][:1]:
            rows += summary.summarise(name, read_csv(place / f"{name}.csv"))
            costs += read_csv(place / f"{name}_costs.csv")
    write_csv(path := folders.results / "summary.csv", rows)
    folders.write_page(summary.regions(read_csv(path), costs))


def _named(given: str) -> tuple[str, Method]:
    if given in rules.METHODS:
        return given, rules.METHODS[given]
    method = open_method(given)
    name = given.partition(".py:")[2] or method_name(method)
    return f"{name}-new" if name in rules.METHODS else name, method


def _enter(name: str, method: Method, quick: bool, folders: command.Folders) -> None:
    entries, searches = zip(*rules.searches(name, method, quick), strict=True)
    outcomes, path = run_searches(searches, folders.work), folders.results / f"{name}.csv"
    write_csv(path, [row for own in map(result_file.rows, entries, outcomes) for row in own])
    written = read_csv(path)
    claims = [row for row in written if row["falsified"] == "yes"]
    for row in claims:
        if not result_file.replays_to_violation(row):
            sys.exit(f"{path}: {row['property']}, seed {row['seed']}, replays to no violation.")
    write_costs(folders.results, name, outcomes)
    tell(f"{len(claims)} of {len(written)} runs falsified, and all of those replay.")
    print(path)


if __name__ == "__main__":
    command.run(main)
