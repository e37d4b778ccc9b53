"""Check `mine` against closed forms, and `estimate` against those and against plain sampling."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

import osejax
from experiments.harness import command, markdown
from experiments.harness.units import Unit, run_unit
from osejax.models import f16, integrator

# On the integrator, with the parameter's range and the value at which counterexamples end.
MINED = [
    ("always (y < c)", (0, 50), 30),
    ("always[0,12] (y > c)", (-100, 0), -12),
    ("always (abs(y) < c or time > 7.5)", (0, 1000), 7.5),
    ("always (y > 10 implies always[0,30] (y > c))", (-30, 10), -9),
    ("not (eventually[0,10] (y < -7) and eventually (y > c))", (0, 30), 15),
    ("eventually[5,30] (abs(y - 8) > c)", (0.5, 20), 3),
    ("always[0,c] (y < 12.25)", (1, 30), 12.3),
]
_BLOCK = 5_000


def mined(formula: str, bounds: tuple[float, float], seeds: int) -> list[float]:
    """The value that each seed finds."""
    return [osejax.mine(integrator(), formula, {"c": bounds}, key=k).value for k in range(seeds)]


def estimated(name: str, formula: str | None, budget: int, seeds: int) -> list[list[float]]:
    """Each seed's estimate, and the ends of its interval."""
    model = {"integrator": integrator, "f16": f16}[name]()
    found = (osejax.estimate(model, formula, key=k, budget=budget) for k in range(seeds))
    return [[each.probability, *each.interval] for each in found]


def sampled(count: int) -> int:
    """The F-16's violations among plain samples, found without `estimate`."""
    model, rng, found = f16(), np.random.default_rng(0), 0
    for _ in range(count // _BLOCK):
        traces = osejax.simulate(model, *model.space.decode(rng.random((_BLOCK, model.space.size))))
        found += int((traces["altitude"].min(-1) <= 0).sum())
    return found


def tail_at(probability: float) -> float:
    """The value that the integrator's y ends above with this probability."""
    return 2 * optimize.brentq(lambda s: stats.irwinhall(30).sf(s) - probability, 15, 29) - 30


def _estimate_row(label: str, truth: float, unit: Unit) -> list[Any]:
    found, low, high = np.array(unit.value).T
    spans, runs = high / np.maximum(low, 1e-300), len(found)
    return [
        label,
        f"{truth:.2g}",
        f"{found.mean():.2g}",
        f"{((truth / 2 < found) & (found < 2 * truth)).sum()}/{runs}",
        f"{((low <= truth) & (truth <= high)).sum()}/{runs}",
        f"{np.median(spans):.1f}, {spans.max():.1f}",
        f"{unit.seconds / runs:.1f}",
    ]


def mine_table(unit: Callable[..., Unit], quick: bool) -> str:
    """The largest error over the seeds, for each closed form."""
    seeds, rows = 1 if quick else 5, []
    for formula, bounds, truth in MINED[:1] if quick else MINED:
        done = unit(mined, formula, bounds, seeds)
        error = np.abs(np.array(done.value) / truth - 1).max()
        cells = "{} to {}".format(*bounds), truth, f"{error:.3%}", f"{done.seconds / seeds:.0f}"
        rows.append([f"`{formula}`", *cells])
    headings = ["Formula", "Range", "Closed form", "Largest error", "Seconds"]
    return f"{markdown.table(headings, rows)}\n\nMeasured on {done.machine}."


def estimate_table(unit: Callable[..., Unit], quick: bool) -> str:
    """How the estimates and their intervals stand to each reference."""
    rows = []
    for truth in [1e-6] if quick else [1e-3, 1e-6, 1e-9]:
        formula = f"always[30,30] (y < {tail_at(truth):.6f})"
        done = unit(estimated, "integrator", formula, 50_000, 2 if quick else 100)
        rows.append(_estimate_row("Integrator", truth, done))
    note = f"Measured on {done.machine}."
    if not quick:
        plain, count = unit(sampled, 2_000_000), 2_000_000
        low, high = stats.binomtest(plain.value, count).proportion_ci()
        done = unit(estimated, "f16", None, 50_000, 10)
        rows.append(_estimate_row("F-16", plain.value / count, done))
        note += (
            f" The F-16's reference is {plain.value} violations among {count:,} plain samples, with"
            f" a 95% interval of {low:.2g} to {high:.2g}."
        )
    headings = "Model", "Reference", "Mean", "Within 2x", "Covered", "Span: median, most", "Seconds"
    return f"{markdown.table(headings, rows)}\n\n{note}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts that the command line names, and write their tables."""
    tables = {"mine": mine_table, "estimate": estimate_table}
    parser = command.parser("answers", __doc__)
    parser.add_argument(
        "parts", nargs="+", choices=list(tables), metavar="PART", help=", ".join(tables)
    )
    options = parser.parse_intermixed_args(arguments)
    folders = command.folders("answers", "questions.md", options.quick, options.out)
    warnings.simplefilter("ignore", osejax.Notice)

    def unit(compute: Any, *settings: Any) -> Unit:
        title = " ".join(map(str, [compute.__name__, *settings]))
        return run_unit(folders.work, title, settings, functools.partial(compute, *settings))

    folders.write_page({part: tables[part](unit, options.quick) for part in options.parts})


if __name__ == "__main__":
    command.run(main)
