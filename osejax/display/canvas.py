"""Figures of stacked panels, made without pyplot and without touching matplotlib's settings."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from osejax.errors import printable

BLUE, GREEN, RED, AMBER, GREY = "#1f62a8", "#2a7f62", "#c62828", "#b26a00", "#555555"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name stays a $
# In inches. A fixed layout draws several times as fast as one that measures every label.
_WIDTH, _LEFT, _RIGHT, _BOTTOM, _GAP, _LINE = 7.5, 0.95, 0.75, 0.5, 0.14, 0.165


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not hold, so a notebook shows it once and it is freed after use."""

    def show(self, warn: bool = True) -> None:
        """Show the figure as `pyplot.show` does: in a window, or in a notebook's cell."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=self.get_size_inches(), dpi=self.dpi).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def stack(
    labels: Sequence[str],
    xlabel: str,
    title: str,
    caption: Sequence[str] = (),
    height: float = 1.05,
) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each label, each `height` inches tall, under some text."""
    titles = wrapped(title, 76, 3)
    lines = [line for paragraph in caption for line in wrapped(paragraph, 104, 16)]
    top = 0.15 + 1.3 * _LINE * len(titles) + _LINE * len(lines) + (0.1 if title else 0)
    total = top + len(labels) * (height + _GAP) - _GAP + _BOTTOM
    figure = Figure(figsize=(_WIDTH, total), layout="none")  # type: ignore[arg-type]
    left, below_title = 0.15 / _WIDTH, 1 - (0.13 + 1.3 * _LINE * len(titles)) / total
    heading = {"ha": "left", "va": "top", **LITERAL}
    figure.suptitle(
        "\n".join(titles), x=left, y=1 - 0.1 / total, size=10.5, weight="bold", **heading
    )
    figure.text(left, below_title, "\n".join(lines), size=8.5, linespacing=1.35, **heading)
    grid = {
        "left": _LEFT / _WIDTH,
        "right": 1 - _RIGHT / _WIDTH,
        "bottom": _BOTTOM / total,
        "top": 1 - top / total,
        "hspace": _GAP / height,
    }
    panels = list(figure.subplots(len(labels), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0])
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel("\n".join(wrapped(label, int(14 * height), 3)), size=9, **LITERAL)
        panel.yaxis.set_label_coords(-0.52 / (_WIDTH - _LEFT - _RIGHT), 0.5)
        panel.yaxis.set_major_locator(MaxNLocator(max(4, int(3 * height)), steps=[1, 2, 5, 10]))
        panel.yaxis.set_major_formatter(lambda value, _: _tick(value))
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.xaxis.set_visible(panel is panels[-1])  # ticks take most of the time to draw
    panels[-1].set_xlabel(xlabel, size=9)
    return figure, panels


def whole_ticks(panel: Axes) -> None:
    """Put a panel's value ticks at whole numbers."""
    panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def legend(panel: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """Name some lines in the right margin."""
    box = panel.legend(
        lines,
        ["name"] * len(lines),  # matplotlib would skip a name that starts with an underscore
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        fontsize=7.5,
        frameon=False,
        handlelength=0.8,
        handletextpad=0.4,
        borderaxespad=0,
        labelspacing=0.25,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text="\n".join(wrapped(name, 9, 2)), **LITERAL)


def wrapped(text: str, width: int, most: int) -> list[str]:
    """At most `most` lines of text."""
    return textwrap.wrap(printable(text), width, max_lines=most, placeholder="…")


def _tick(value: float) -> str:
    return f"{value + 0.0:.7g}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3g}"
