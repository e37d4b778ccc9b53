"""Measure osejax beside its peers, and check that both sides give the same answers."""

import importlib.util
from collections.abc import Sequence

from experiments.harness import command, markdown
from experiments.harness.results import Row, read_csv, write_csv
from experiments.harness.units import machine, tell
from experiments.speed import commands, robustness, searching, simulation
from experiments.speed.measure import in_fresh_process
from osejax import InputError

PARTS = {
    part.__name__: part
    for part in (
        simulation.transmission,
        simulation.cars,
        robustness.robustness,
        robustness.gradients,
        simulation.transmission_gradients,
        searching.search,
        searching.mapped,
        commands.main_job,
        commands.long_trace,
        searching.budgets,
        robustness.trace_length,
    )
}
_FIGURES = ("per_second", "compile_seconds", "seconds", "peak_mb")
_HEADINGS = ("Work", "Tool", "Per second", "Compiling, s", "Whole job, s", "MB", "osejax is")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the command line names, each in a fresh process."""
    parser = command.parser("speed", __doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all"
    )
    options = parser.parse_intermixed_args(arguments)
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not all(map(importlib.util.find_spec, ("rtamt", "scipy", "sentil", "staliro", "stljax"))):
        raise InputError("the peers are missing. Install them with pip install -e '.[bench]'.")
    folders = command.folders("speed", "speed.md", options.quick, options.out)
    path, hardware = folders.results / "speed.csv", in_fresh_process(machine)
    rows = read_csv(path) if path.exists() else []
    for part in options.parts or PARTS:
        tell(part)
        rows = [row for row in rows if row["part"] != part]
        for measured in in_fresh_process(PARTS[part], options.quick):
            cells = {name: _cell(value) for name, value in measured._asdict().items()}
            rows.append({"part": part, **cells, "machine": hardware})
        rows.sort(key=lambda row: list(PARTS).index(row["part"]))
        write_csv(path, rows)
    machines = "; ".join(dict.fromkeys(row["machine"] for row in rows))
    folders.write_page({"figures": f"On {machines}:\n\n{_table(rows)}"})


def _cell(value: str | float | None) -> str:
    return value if isinstance(value, str) else "" if value is None else f"{value:.3g}"


def _table(rows: list[Row]) -> str:
    ours = {row["work"]: row for row in rows if row["tool"] == "osejax"}

    def cells(row: Row) -> list[str]:
        figures = [f"{float(row[name]):,.12g}" if row[name] else "" for name in _FIGURES]
        if row["tool"] == "osejax":
            return [row["work"], row["tool"], *figures, ""]
        ratio = float(ours[row["work"]]["per_second"]) / float(row["per_second"])
        return ["", row["tool"], *figures, f"{float(f'{ratio:.2g}'):,.12g} times as fast"]

    return markdown.table(_HEADINGS, map(cells, rows), labels=2)


if __name__ == "__main__":
    command.run(main)
