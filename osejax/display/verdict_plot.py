"""The picture of a counterexample or a closest trace."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from osejax.display import canvas, explaining
from osejax.display.protocols import VerdictLike
from osejax.display.summary import headline
from osejax.errors import InputError
from osejax.signals.trace import Trace, check_names
from osejax.signals.vectors import expanded
from osejax.stl import Evidence, explain
from osejax.stl.semantics import shifts
from osejax.stl.semantics.margins import Margins
from osejax.stl.semantics.scoring import bound_to
from osejax.stl.syntax.nodes import (
    COMPARISONS,
    Node,
    is_boolean,
    lacks_functions,
    signal_names,
    varies,
    walk,
)
from osejax.stl.syntax.printing import show

_MOST_PANELS, _MOST_CURVES, _MOST_LABELS = 8, 6, 4  # of each kind; in a panel; in a panel
_MIRRORED = str.maketrans("<>", "><")

Curve = Float[np.ndarray, " time"]


@dataclasses.dataclass
class _Panel:
    """Curves on shared axes. `subject` is the expression that `predicates` compare."""

    time: Curve
    curves: dict[str, Curve]
    colour: str = canvas.BLUE
    held: bool = False
    whole: bool = False
    bounds: tuple[float, float] | None = None
    subject: Node | None = None
    predicates: list[Node] = dataclasses.field(default_factory=list)


def plot_verdict(
    verdict: VerdictLike, outputs: Iterable[str] | None = None, titled: bool = True
) -> canvas.Figure:
    """See `Verdict.plot`. The report, which has its own headings, is not `titled`."""
    trace = verdict.trace
    if trace is None:
        raise InputError(f"{verdict.name} has no trace to plot: no simulation could be judged.")
    margins = Margins(np, trace)
    with np.errstate(all="ignore"):
        (formula,) = bound_to(verdict.formula, trace)
        evidence = () if lacks_functions(formula.node) else explain(formula, trace).evidence
        compared = _compared(formula.node, margins, evidence)
        echoes = _echoes(verdict, trace)  # each is drawn once: with its thresholds, if it has any
        inputs = _inputs(verdict, [name for p in compared for name in p.curves if name in echoes])
        for panel in compared:
            panel.held |= echoes.get(next(iter(panel.curves)), False)
        kinds = [inputs, compared, _others(trace, compared, outputs, echoes)]
        panels = [panel for kind in kinds for panel in kind[:_MOST_PANELS]]
        panels += kinds[2][_MOST_PANELS:] if outputs is not None else []
        caption = _caption(verdict) if titled else []
        if hidden := sum(len(p.curves) for kind in kinds for p in kind if not _among(p, panels)):
            caption.append(f"{hidden} more signals are not shown.")
        title = f"{verdict.name}: {headline(verdict)}" if titled else ""
        labels = [", ".join(panel.curves) for panel in panels] or [""]
        figure, axes = canvas.stack(labels, "time (s)", title, caption)
        colour = canvas.RED if verdict.falsified else canvas.AMBER
        for panel, ax in zip(panels, axes, strict=False):
            _draw(ax, panel)
            _draw_thresholds(ax, panel, margins)
            _draw_evidence(ax, panel, evidence, colour)
    reach = 0.01 * (trace.time[-1] - trace.time[0])
    axes[0].set_xlim(trace.time[0] - reach, trace.time[-1] + reach)
    return figure


def _among(panel: _Panel, panels: list[_Panel]) -> bool:
    return any(panel is other for other in panels)


def _caption(verdict: VerdictLike) -> list[str]:
    caption = [] if verdict.name == str(verdict.formula) else [str(verdict.formula)]
    if verdict.parameters:
        caption.append(", ".join(explaining.assignments(verdict.parameters)))
    return [*caption, explaining.explain(verdict)]


def _echoes(verdict: VerdictLike, trace: Trace) -> dict[str, bool]:
    """The inputs that the trace repeats, and whether each is constant between its rows."""
    space = verdict.space
    inputs = zip(space.signals(verdict._rows, trace.time).items(), space._rows.forms, strict=True)
    return {
        name: form.interpolation == "constant"
        for (name, values), form in inputs
        if name in trace and np.allclose(trace[name], values, 1e-6, 0)
    }


def _inputs(verdict: VerdictLike, left_out: Collection[str]) -> list[_Panel]:
    space, forms = verdict.space, verdict.space._rows.forms
    is_curved = any(form.interpolation == "cubic" for form in forms)
    between = np.linspace(0, space.horizon, 601 if is_curved else 2)
    time = np.union1d(space.times[space.times <= space.horizon], between)
    signals = {name: np.asarray(v) for name, v in space.signals(verdict._rows, time).items()}
    signals = {name: values for name, values in signals.items() if name not in left_out}
    kinds = {
        name: (form.interpolation == "constant", bool(choice and choice._is_whole), bounds)
        for name, form, choice, bounds in zip(
            space.names, forms, space._choices, space.bounds, strict=False
        )
    }
    return [
        _Panel(time, curves, canvas.GREEN, *kinds[next(iter(curves))])
        for curves in _grouped(signals, kinds)
    ]


def _compared(root: Node, margins: Margins, evidence: Iterable[Evidence]) -> list[_Panel]:
    """A panel for each expression that a predicate compares, the deciding ones first."""
    deciding, panels = {item.predicate.node for item in evidence}, {}
    found = [n for n in walk(root) if n.op in COMPARISONS and signal_names(n)]
    found = [predicate for predicate in found if not lacks_functions(predicate)]
    for predicate in sorted(found, key=lambda node: node not in deciding):
        if (subject := _sides(predicate)[0]) not in panels:
            name, whole = (
                subject.data if subject.op == "signal" else show(subject),
                is_boolean(predicate) or margins.is_whole(subject),
            )
            curves = {name: _values(margins, subject)}
            panels[subject] = _Panel(
                margins.trace.time, curves, held=whole, whole=whole, subject=subject
            )
        panels[subject].predicates.append(predicate)
    return list(panels.values())


def _others(
    trace: Trace, compared: list[_Panel], outputs: Iterable[str] | None, echoes: Collection[str]
) -> list[_Panel]:
    shown = {p.subject.data for p in compared if p.subject and p.subject.op == "signal"}
    names = [name for name in trace.names if name not in echoes]
    names = names if outputs is None else [*expanded(check_names("output", outputs), trace.names)]
    signals = {name: np.asarray(trace[name]) for name in names if name not in shown}
    # Outputs of like size and kind may share a panel; those asked for by name do not.
    sizes = {name: (_size(values), name in trace.integer) for name, values in signals.items()}
    groups = _grouped(signals, sizes if outputs is None else {name: name for name in signals})
    wholes = [next(iter(curves)) in trace.integer for curves in groups]
    return [_Panel(trace.time, c, held=w, whole=w) for c, w in zip(groups, wholes, strict=True)]


def _size(values: Curve) -> int:
    return round(math.log10(np.abs(values[np.isfinite(values)]).max(initial=0) or 1) / 2)


def _grouped(signals: dict[str, Curve], kinds: Mapping[str, Any]) -> list[dict[str, Curve]]:
    """The curves of each panel: one, or if there are many signals, several of a kind."""
    groups: dict[Any, list[str]] = {}
    for name in signals:
        groups.setdefault(kinds[name] if len(signals) > 3 else name, []).append(name)
    return [
        {name: signals[name] for name in names[start : start + _MOST_CURVES]}
        for names in groups.values()
        for start in range(0, len(names), _MOST_CURVES)
    ]


def _sides(predicate: Node) -> tuple[Node, str, Node]:
    """A predicate with a side that reads a signal on the left."""
    left, right = predicate.operands
    if is_boolean(predicate):
        return left.operands[0], predicate.op, right
    if signal_names(left):
        return left, predicate.op, right
    return right, predicate.op.translate(_MIRRORED), left


def _values(margins: Margins, expression: Node) -> Curve:
    """An expression at each sample, but not where a shift lands outside the trace."""
    values = np.full(margins.trace.time.size, np.nan)
    start, stop = shifts.inside(expression, margins.trace.stamps, (0, values.size))
    if start < stop:
        values[start:stop] = margins.expression(expression, (start, stop))
    return values


def _draw(ax: Axes, panel: _Panel) -> None:
    colour = panel.colour if len(panel.curves) == 1 else None
    style = "steps-post" if panel.held else "default"
    lines = [
        ax.plot(panel.time, values, color=colour, drawstyle=style, linewidth=1.4, label=name)[0]
        for name, values in panel.curves.items()
    ]
    if len(lines) > 1:
        canvas.legend(ax, lines, list(panel.curves))
    if panel.whole:
        canvas.whole_ticks(ax)
    if panel.bounds:
        ax.update_datalim([(0, bound) for bound in panel.bounds])
    ax.margins(y=0.1)


def _draw_thresholds(ax: Axes, panel: _Panel, margins: Margins) -> None:
    thresholds: dict[Node, list[str]] = {}
    for _, op, threshold in (_sides(p) for p in panel.predicates if not is_boolean(p)):
        thresholds.setdefault(threshold, []).append(op)
    labels = []
    for threshold, ops in thresholds.items():
        values = _values(margins, threshold)
        ends = slice(None) if varies(threshold) else [0, -1]
        ax.plot(panel.time[ends], values[ends], "--", color=canvas.GREY, linewidth=0.9)
        for last in values[np.isfinite(values)][-1:]:
            labels += [(last, canvas.wrapped(f"{op} {show(threshold)}", 11, 3)) for op in ops]
    if not labels:
        return
    (low, high), free = ax.get_ylim(), -math.inf
    for value, lines in sorted(labels[: 2 * _MOST_LABELS]):
        half = 0.06 * len(lines)  # of the label's height, as a share of the panel's
        middle = max((value - low) / (high - low), free + half)
        free = middle + half
        place = {"transform": ax.transAxes, "va": "center", **canvas.LITERAL}
        ax.text(1.005, middle, "\n".join(lines), size=8, color=canvas.GREY, **place)


def _draw_evidence(ax: Axes, panel: _Panel, evidence: Iterable[Evidence], colour: str) -> None:
    for instant in {item.instant for item in evidence}:
        ax.axvline(instant, color=colour, linewidth=0.7, linestyle=":", alpha=0.7)
    own = [item for item in evidence if item.predicate.node in panel.predicates]
    for start, end in {(item.start, item.end) for item in own if item.end > item.start}:
        ax.axvspan(start, end, color=colour, alpha=0.1, linewidth=0)
    (low, high), values = ax.get_ylim(), next(iter(panel.curves.values()))
    labelled: list[tuple[float, float]] = []
    # The least margin comes first, as it sets the robustness and must not lose its label.
    for instant in dict.fromkeys(i.instant for i in sorted(own, key=lambda i: abs(i.margin))):
        value = values[np.searchsorted(panel.time, instant)]
        ax.plot(instant, value, "o", color=colour, markersize=5, clip_on=False, zorder=4)
        x, y = instant / panel.time[-1], (value - low) / (high - low)
        leftwards, downwards = x > 0.82, y > 0.6
        x, y = x + (-0.09 if leftwards else 0.09), y + (-0.14 if downwards else 0.14)
        crowded = any(abs(x - a) < 0.18 and abs(y - b) < 0.16 for a, b in labelled)
        if len(labelled) < _MOST_LABELS and np.isfinite(value) and not crowded:
            labelled.append((x, y))
            ax.annotate(
                f"{value:.6g} at {instant:.6g} s",
                (instant, value),
                (-6 if leftwards else 6, -6 if downwards else 6),
                textcoords="offset points",
                ha="right" if leftwards else "left",
                va="top" if downwards else "bottom",
                size=8,
                color=colour,
                bbox={"facecolor": ax.get_facecolor(), "alpha": 0.8, "linewidth": 0, "pad": 1},
            )
