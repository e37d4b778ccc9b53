"""Pictures of a whole search: what it explored, and how quickly it falsified."""

from collections.abc import Iterable

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import NullFormatter

from osejax.display import canvas
from osejax.display.explaining import counted
from osejax.display.protocols import ResultLike
from osejax.display.summary import is_per_requirement
from osejax.errors import InputError, check_count
from osejax.signals.trace import Status, check_names

_MOST_OUTPUTS, _MOST_SAMPLES = 12, 1000


def plot_library(
    result: ResultLike, outputs: Iterable[str] | None = None, run: int = 0, traces: int = 200
) -> canvas.Figure:
    """See `Result.plot_library`."""
    if check_count("run", run, least=0) >= len(result.runs):
        raise InputError(f"run must be from 0 to {len(result.runs) - 1}, not {run}.")
    library = result.runs[run].library
    names = library.outputs[:_MOST_OUTPUTS] if outputs is None else check_names("output", outputs)
    indices, time = [library.index(name) for name in names], library.stamps.array
    usable = library.slots[np.asarray(library.status)[library.slots] == Status.OK]
    count = min(check_count("traces", traces), len(usable))
    if not names or not count:
        cause = "no output: name some, or leave out `keep`" if count else "no successful simulation"
        raise InputError(f"there is nothing to plot, since the library shows {cause}.")
    slots, samples = usable[_spread(len(usable), count)], _spread(time.size, _MOST_SAMPLES)
    caption = (
        f"{count:,} of the library's {counted(len(usable), 'trace')}. The band spans all "
        f"simulations of the run with seed {result.runs[run].seed}."
    )
    if outputs is None and len(library.outputs) > len(names):
        caption += f" {len(library.outputs) - len(names)} more outputs are not shown."
    title = f"{result.model}: outputs explored by {result.method}"
    figure, axes = canvas.stack(names, "time (s)", title, [caption], max(1.3, 3.4 / len(names)))
    for name, index, ax in zip(names, indices, axes, strict=True):
        lower, upper = np.asarray(library.lower)[index], np.asarray(library.upper)[index]
        ax.fill_between(time, lower, upper, color=canvas.GREY, alpha=0.14, linewidth=0)
        values = np.asarray(library.values)[index][np.ix_(samples, slots)].T
        lines = np.stack(np.broadcast_arrays(time[samples], values), -1)
        alpha = float(np.clip(3.5 / count**0.5, 0.03, 1))
        ax.add_collection(
            LineCollection(list(lines), colors=canvas.BLUE, alpha=alpha, linewidths=0.6)
        )
        if name in library.integer:
            canvas.whole_ticks(ax)
    axes[0].set_xlim(time[0], time[-1])
    return figure


def plot_convergence(result: ResultLike) -> canvas.Figure:
    """See `Result.plot_convergence`."""
    firsts = [sorted(v.first_simulation for v in run if v.first_simulation) for run in result.runs]
    last = max(2, *(verdict.simulations for run in result.runs for verdict in run))
    steps = np.unique([1, last, *(first for run in firsts for first in run)])
    counts = np.array([np.searchsorted(run, steps, side="right") for run in firsts])
    total, several = len(result.runs[0].verdicts), len(firsts) > 1
    figure, (ax,) = canvas.stack(
        ["requirements falsified"],
        "simulations" + (" for each requirement" if is_per_requirement(result.runs) else ""),
        f"{result.model}: convergence of {result.method}",
        [f"The mean of {len(firsts):,} runs. The band spans the worst and the best."] * several,
        height=2.6,
    )
    ax.step(steps, counts.mean(0), where="post", color=canvas.BLUE, label=result.method)
    if several:
        band = counts.min(0), counts.max(0)
        ax.fill_between(steps, *band, step="post", color=canvas.BLUE, alpha=0.18, linewidth=0)
    ax.axhline(total, color=canvas.GREY, linestyle="--", linewidth=0.9)
    edge = ax.get_yaxis_transform()
    ax.text(1.005, total, f"all {total}", size=8, color=canvas.GREY, transform=edge, va="center")
    if last > 100:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params("x", integer=True)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlim=(1, last * 1.02), ylim=(-0.02 * total, 1.05 * total))
    canvas.whole_ticks(ax)
    return figure


def _spread(size: int, most: int) -> np.ndarray:
    """Evenly spread indices below `size`, the first and last among them."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
