"""The picture of a counterexample or a closest trace."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from osejax.display import canvas, explaining, thresholds
from osejax.display.protocols import Place, VerdictLike
from osejax.display.summary import headline
from osejax.errors import InputError
from osejax.signals.trace import Trace, check_names
from osejax.signals.vectors import expanded
from osejax.stl import Evidence, explain
from osejax.stl.explanation.explaining import missed_deadlines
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
    verdict: VerdictLike,
    outputs: Iterable[str] | None = None,
    ax: Place = None,
    title: str | None = None,
    before: Trace | None = None,
) -> canvas.Figure:
    """See `Verdict.plot`. A `title` replaces the caption too, and `before` is drawn in grey."""
    trace, evidence = trace_of(verdict), evidence_of(verdict)
    with np.errstate(all="ignore"):
        panels, hidden = _panels(verdict, outputs, evidence)
        caption = caption_of(verdict) if title is None else []
        caption += [f"{hidden} more signals are not shown."] * bool(hidden)
        title = f"{verdict.name}: {headline(verdict)}" if title is None else title
        labels = [", ".join(panel.curves) for panel in panels] or [""]
        figure, axes = canvas.stack(labels, "time (s)", title, caption, ax=ax)
        colour, margins = canvas.RED if verdict.falsified else canvas.AMBER, Margins(np, trace)
        missed = missed_deadlines(verdict.formula, trace) if evidence and verdict.falsified else []
        reach = 0.01 * (trace.time[-1] - trace.time[0])
        for panel, own in zip(panels, axes, strict=False):
            own.set_xlim(trace.time[0] - reach, trace.time[-1] + reach)
            _draw(own, panel)
            if before and panel.subject and set(signal_names(panel.subject)) <= set(before.names):
                earlier = _values(Margins(np, before), panel.subject)
                own.plot(before.time, earlier, color="#a0a0a0", zorder=1, label="before")
            _draw_thresholds(own, panel, margins)
            _draw_evidence(own, panel, evidence, colour)
            _draw_deadlines(own, panel, missed)
    return figure


def plot_verdicts(
    verdicts: Sequence[VerdictLike],
    heading: str,
    ax: Place = None,
    titles: Sequence[str] | None = None,
    before: Sequence[Trace | None] | None = None,
) -> canvas.Figure:
    """The inputs and the compared signals of several verdicts, side by side."""
    with np.errstate(all="ignore"):
        sizes = [len(_panels(verdict, (), ())[0]) for verdict in verdicts]
    figure, cells = canvas.grid(sizes, heading, ax)
    for i, (verdict, cell) in enumerate(zip(verdicts, cells, strict=True)):
        title = titles[i] if titles else f"{verdict.name}: robustness {verdict.robustness:.4g}"
        plot_verdict(verdict, (), cell, title, before[i] if before else None)
    return figure


def trace_of(verdict: VerdictLike) -> Trace:
    """A verdict's trace, which a plot needs."""
    if verdict.trace is None:
        raise InputError(f"{verdict.name} has no trace to plot: no simulation could be judged.")
    return verdict.trace


def evidence_of(verdict: VerdictLike) -> tuple[Evidence, ...]:
    """What decides a verdict, unless that takes a Python function which a stored run lacks."""
    if lacks_functions(verdict.formula.node):
        return ()
    return explain(verdict.formula, trace_of(verdict)).evidence


def caption_of(verdict: VerdictLike) -> list[str]:
    """The formula, the searched parameters and the explanation."""
    caption = [] if verdict.name == str(verdict.formula) else [str(verdict.formula)]
    if verdict.parameters:
        caption.append(", ".join(explaining.assignments(verdict.parameters)))
    return [*caption, explaining.explain(verdict)]


def _panels(
    verdict: VerdictLike, outputs: Iterable[str] | None, evidence: Iterable[Evidence]
) -> tuple[list[_Panel], int]:
    """The panels, and the number of signals for which there is no room."""
    trace = trace_of(verdict)
    (formula,) = bound_to(verdict.formula, trace)
    compared = _compared(formula.node, Margins(np, trace), evidence)
    echoes = _echoes(verdict, trace)  # each is drawn once: with its thresholds, if it has any
    inputs = _inputs(verdict, [name for p in compared for name in p.curves if name in echoes])
    for panel in compared:
        panel.held |= echoes.get(next(iter(panel.curves)), False)
    others = _others(trace, compared, outputs, echoes)
    most = _MOST_PANELS if outputs is None else len(others)
    shown = [*inputs[:_MOST_PANELS], *compared[:_MOST_PANELS], *others[:most]]
    hidden = [*inputs[_MOST_PANELS:], *compared[_MOST_PANELS:], *others[most:]]
    return shown, sum(len(panel.curves) for panel in hidden)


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
        if (subject := thresholds.sides(predicate)[0]) not in panels:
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
    # Those asked for by name never share a panel.
    groups = _grouped(signals, {n: n in trace.integer if outputs is None else n for n in signals})
    wholes = [next(iter(curves)) in trace.integer for curves in groups]
    return [_Panel(trace.time, c, held=w, whole=w) for c, w in zip(groups, wholes, strict=True)]


def _grouped(signals: dict[str, Curve], kinds: Mapping[str, Any]) -> list[dict[str, Curve]]:
    """The curves of each panel: one, or among many signals, several of one kind and scale."""
    groups: list[dict[str, Curve]] = []
    for name, values in signals.items():
        for group in groups if len(signals) > 3 else ():
            is_open = len(group) < _MOST_CURVES and kinds[next(iter(group))] == kinds[name]
            if is_open and _share_a_scale([*group.values(), values]):
                group[name] = values
                break
        else:
            groups.append({name: values})
    return groups


def _share_a_scale(curves: Sequence[Curve]) -> bool:
    """Whether none of the curves would be flattened beside the others."""
    finite = [values[np.isfinite(values)] for values in curves]
    spans = [np.ptp(values) or np.abs(values).max() for values in finite if values.size]
    return not any(spans) or min(filter(None, spans)) >= np.ptp(np.concatenate(finite)) / 5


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
    found: dict[Node, list[str]] = {}
    for _, op, threshold in (thresholds.sides(p) for p in panel.predicates if not is_boolean(p)):
        found.setdefault(threshold, []).append(op)
    labels = []
    for threshold, ops in found.items():
        values = _values(margins, threshold)
        ends = slice(None) if varies(threshold) else [0, -1]
        ax.plot(panel.time[ends], values[ends], **thresholds.LINE)
        for last in values[np.isfinite(values)][-1:]:
            labels += [(last, f"{op} {show(threshold)}") for op in ops]
    canvas.margin_labels(ax, labels[: thresholds.MOST_LABELS])


def _draw_deadlines(ax: Axes, panel: _Panel, missed: Iterable[tuple[Node, float]]) -> None:
    for due in {due for goal, due in missed if set(walk(goal)) & set(panel.predicates)}:
        ax.axvline(due, color=canvas.RED, linewidth=1.3, label="deadline")
        side = -1 if due > 0.7 * panel.time[-1] else 1
        ax.annotate(
            f"deadline {due:.6g} s",
            (due, 1),
            (3 * side, 0),
            xycoords=ax.get_xaxis_transform(),
            ha="right" if side < 0 else "left",
            va="top",
            **_note(ax, canvas.RED),
        )


def _note(ax: Axes, colour: str) -> dict[str, Any]:
    box = {"facecolor": ax.get_facecolor(), "alpha": 0.8, "linewidth": 0, "pad": 1}
    return {"textcoords": "offset points", "size": 8, "color": colour, "bbox": box}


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
        is_followed = any(0 < item.instant / panel.time[-1] - x < 0.25 for item in own)
        leftwards, downwards = x > (0.3 if is_followed else 0.82), y > 0.6
        x, y = x + (-0.09 if leftwards else 0.09), y + (-0.14 if downwards else 0.14)
        crowded = any(abs(x - a) < 0.18 and abs(y - b) < 0.16 for a, b in labelled)
        if len(labelled) < _MOST_LABELS and np.isfinite(value) and not crowded:
            labelled.append((x, y))
            ax.annotate(
                f"{value:.6g} at {instant:.6g} s",
                (instant, value),
                (-6 if leftwards else 6, -6 if downwards else 6),
                ha="right" if leftwards else "left",
                va="top" if downwards else "bottom",
                **_note(ax, colour),
            )
