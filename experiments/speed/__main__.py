"""Measure osejax beside its peers, and check that both sides give the same answers."""

import importlib.util
from collections.abc import Iterable, Sequence

from experiments.harness import command, markdown
from experiments.harness.results import Row, read_csv, write_csv
from experiments.harness.units import machine, tell
from experiments.speed import arch_comp_models, commands, gpu, robustness, searching, simulation
from experiments.speed.measure import in_fresh_process
from osejax import InputError

PARTS = {
    part.__name__: part
    for part in (
        simulation.transmission,
        simulation.cars,
        arch_comp_models.arch_comp_models,
        robustness.robustness,
        robustness.gradients,
        simulation.transmission_gradients,
        searching.search,
        searching.mapped,
        commands.beside_release,
        commands.long_trace,
        searching.budgets,
        robustness.trace_length,
        simulation.state_entries,
        gpu.launches,
        gpu.card,
    )
}
_PEERS = {
    "robustness": ("rtamt", "sentil", "stljax"),
    "gradients": ("stljax",),
    "search": ("staliro",),
}
_FIGURES = ("per_second", "compile_seconds", "seconds", "peak_mb")
_HEADINGS = ("Work", "Tool", "Per second", "Compiling, s", "Whole job, s", "MB", "osejax is")
_ON_GPU = {
    "launches": {"launches": "Launches", "waits": "Waits", "compile_seconds": "Compiling, s"},
    "card": {"per_second": "Per second", "compile_seconds": "Compiling, s"},
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the command line names, each in a fresh process."""
    parser = command.parser("speed", __doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all"
    )
    options = parser.parse_intermixed_args(arguments)
    parts = options.parts or list(PARTS)
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not all(importlib.util.find_spec(peer) for part in parts for peer in _PEERS.get(part, ())):
        raise InputError("the peers are missing. Install them with pip install -e '.[bench]'.")
    folders, of_gpu = (
        command.folders("speed", page, options.quick, options.out)
        for page in ("speed.md", "gpu.md")
    )
    path, hardware = folders.results / "speed.csv", in_fresh_process(machine)
    rows = read_csv(path) if path.exists() else []
    for part in parts:
        tell(part)
        if not (found := in_fresh_process(PARTS[part], options.quick)):
            continue
        rows = [row for row in rows if row["part"] != part]
        for measured in found:
            cells = {name: _cell(value) for name, value in measured._asdict().items()}
            rows.append({"part": part, **cells, "machine": hardware})
        rows.sort(key=lambda row: list(PARTS).index(row["part"]))
        write_csv(path, rows)
    others = [row for row in rows if row["part"] not in _ON_GPU]
    folders.write_page({"figures": _on_machines(others, _table(others))})
    of_gpu.write_page({part: _gpu_table(rows, part) for part in _ON_GPU})


def _on_machines(rows: list[Row], table: str) -> str:
    machines = "; ".join(dict.fromkeys(row["machine"] for row in rows))
    return f"On {machines}:\n\n{table}" if rows else markdown.NOT_RUN


def _cell(value: str | float | None) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value)


def _figures(row: Row, names: Iterable[str]) -> list[str]:
    return [f"{float(row[name]):,.12g}" if row[name] else "" for name in names]


def _table(rows: list[Row]) -> str:
    ours = {row["work"]: row for row in rows if row["tool"] == "osejax"}

    def rate(row: Row) -> float:
        return float(row["per_second"]) if row["per_second"] else 1 / float(row["seconds"])

    def cells(row: Row) -> list[str]:
        if row["tool"] == "osejax":
            return [row["work"], row["tool"], *_figures(row, _FIGURES), ""]
        ratio = float(f"{rate(ours[row['work']]) / rate(row):.2g}")
        return ["", row["tool"], *_figures(row, _FIGURES), f"{ratio:,.12g} times as fast"]

    return markdown.table(_HEADINGS, map(cells, rows), labels=2)


def _gpu_table(rows: list[Row], part: str) -> str:
    rows, columns = [row for row in rows if row["part"] == part], _ON_GPU[part]
    cells = ([row["work"], row["tool"], *_figures(row, columns)] for row in rows)
    return _on_machines(rows, markdown.table(["Work", "Path", *columns.values()], cells, labels=2))


if __name__ == "__main__":
    command.run(main)
