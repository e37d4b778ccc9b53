"""Narrowing the inputs and parameters that a search ranges over to those that an assumption allows.

It keeps all that may meet the assumption, and each trace is still judged against the whole of it.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from osejax.errors import InputError
from osejax.signals.admissibility import entry_owners
from osejax.signals.inputs import Choice
from osejax.signals.interpolation import SAME_INSTANT, segment_at
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace
from osejax.signals.vectors import entry_names, picked
from osejax.stl import Formula, evaluate
from osejax.stl.functions import FUNCTIONS
from osejax.stl.syntax.constructors import constant
from osejax.stl.syntax.nodes import COMPARISONS, Node, signal_names, substitute, walk
from osejax.systems.model import Model
from osejax.systems.paths import entries
from osejax.trees import replaced

Interval = tuple[float, float]
Values = Interval | Choice
Points = Float[np.ndarray, " points"]
_LINEAR = {"not", "and", "or", "implies", "iff", "xor", "true", "false", *COMPARISONS}
_LINEAR |= {"signal", "constant", "negative", "+", "-", "*", "/", "abs", "min", "max"}
_POINTWISE = {*_LINEAR, *FUNCTIONS, "boolean"}
_MOST_CHOICES = 100_000  # that are tried one by one


def narrowed(model: Model, assumption: Formula) -> InputSpace:
    """The model's space, without the values that break a bound on one input or parameter.

    Raises:
        InputError: If no input can meet the assumption.
    """
    space, (lower, upper) = model.space, model.space.box
    choices = {e: choice for choice, own in space._layout.choices.items() for e in own.tolist()}
    left: dict[int, Values] = {}
    root, samples = _with_constants(model, assumption.node), model.time.size
    for condition, first, last in _conditions(root, 0, 0, model.output_step):
        name, *others = signal_names(condition) or ("",)
        allowed = functools.cache(functools.partial(_allowed, Formula(condition), name))
        if others or first >= samples or not condition.ops <= _POINTWISE:
            continue
        for entry in _entries_at(model, name, int(first), int(min(last, samples - 1))).tolist():
            old = left.get(entry) or choices.get(entry) or (lower[entry], upper[entry])
            if (new := allowed(old)) is None:
                raise _impossible(name, Formula(condition))
            if new != old:
                left[entry] = new
    groups: dict[Values, list[int]] = {}
    for entry, values in sorted(_within_rates(space, left, assumption).items()):
        groups.setdefault(values, []).append(entry)
    return replaced(space, _narrowed=tuple((tuple(own), v) for v, own in groups.items()))


def _impossible(name: str, condition: Formula) -> InputError:
    return InputError(
        f"the assumption can never be met: nothing that {name!r} may do satisfies {condition}. "
        "Weaken the assumption, or widen what is searched."
    )


def _with_constants(model: Model, root: Node) -> Node:
    """The formula with the values of the parameters that stay fixed."""
    values, searched, numbers = entries(model.parameters), model.space.searched, {}
    for node in walk(root):
        if node.op == "signal" and node.data in set(model._echoed) - set(model.space.names):
            value = picked(values, node.data)
            is_searched = any(f"{node.data}[".startswith(f"{name}[") for name in searched)
            if not (is_searched or isinstance(value, jax.core.Tracer)) and np.isfinite(value):
                numbers[node] = constant(float(value))
    return substitute([root], numbers)[0]


def _conditions(
    node: Node, first: float, last: float, step: float
) -> Iterator[tuple[Node, float, float]]:
    """The parts of a formula that must each hold from one sample to another, by their numbers."""
    negated = node.operands[0] if node.op == "not" else None
    if node.op == "and":
        for operand in node.operands:
            yield from _conditions(operand, first, last, step)
    elif node.op == "always":
        start, end = np.divide(node.data, step)
        window = first + np.ceil(start - 1e-9), last + np.floor(end + 1e-9)
        yield from _conditions(node.operands[0], *window, step)
    elif negated is not None and negated.op in ("or", "eventually"):
        operands = tuple(Node("not", (operand,)) for operand in negated.operands)
        dual = Node("and" if negated.op == "or" else "always", operands, negated.data)
        yield from _conditions(dual, first, last, step)
    else:
        yield node, first, last


def _is_between(times: Points, start: float, end: float) -> Bool[np.ndarray, " points"]:
    return (times >= start * (1 - SAME_INSTANT)) & (times <= end * (1 + SAME_INSTANT))


def _is_linear(condition: Node) -> bool:
    """Whether its expressions are linear between some points of its one signal."""

    def suits(node: Node) -> bool:
        varying = [bool(signal_names(operand)) for operand in node.operands]
        if node.op in ("*", "/"):
            return not varying[1] or (node.op == "*" and not varying[0])
        return node.op in _LINEAR

    return all(map(suits, walk(condition)))


def _entries_at(model: Model, name: str, first: int, last: int) -> Int[np.ndarray, " entries"]:
    """The entries of a point that a signal is sure to take, between two samples."""
    space, layout = model.space, model.space._layout
    if name not in space.names:
        shapes = zip(space.searched, space.searched_shapes, strict=True)
        searched = [entry for array in shapes for entry in entry_names(*array)]
        is_searched = name in searched and name in model._echoed
        return np.array([layout.cut + searched.index(name)] if is_searched else [], int)
    if not model._repeats_input(name):
        return np.array([], int)
    column = space.names.index(name)
    form, own = layout.rows.forms[column], np.unique(layout.table[:, column])
    order, times = np.arange(form.count), form.times(space.horizon)
    lag = int(model._samples_before_jumps)
    if form.dwell:
        first, last = max(first - lag, 0), max(last - lag, 0)
        latest_start = np.where(order > 0, space._steps - (form.count - order) * form.dwell, 0)
        earliest_end = np.where(order + 1 < form.count, (order + 1) * form.dwell, math.inf)
        return own[(latest_start <= last) & (earliest_end > first)]
    start, end = instants = model.time[[first, last]]
    if form.interpolation == "constant":
        earliest, latest = segment_at(times, instants * (1 - 1e-9 * lag))
        return own[earliest : latest + 1]
    is_held = (order + 1 == form.count) & _is_between(times, 0, end)
    return own[_is_between(times, start, end) | is_held]


def _allowed(condition: Formula, name: str, values: Values) -> Values | None:
    """The choices that satisfy a condition, or the least interval around the numbers that do."""
    if not isinstance(values, Choice):
        return _interval(condition, name, *values)
    kept: Any = values.values
    if values._count <= _MOST_CHOICES:
        kept = np.array(kept, float)
        kept = kept[_judged(condition, name, kept)[1]].tolist()
    elif isinstance(kept, range) and (interval := _interval(condition, name, *values._bounds)):
        first, last = (int(values._nearest(np.array(bound))) for bound in interval)
        kept = kept[first : last + 1]
    return Choice(kept) if kept else None


def _interval(condition: Formula, name: str, lower: float, upper: float) -> Interval | None:
    if not _is_linear(condition.node):
        return lower, upper
    edges = _edges(condition.node, name, lower, upper)
    tried = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:]) / 2]))
    holds = _judged(condition, name, tried)[1]
    if not holds.any():  # rounding may have missed the one number that solves an equation
        return (lower, upper) if "==" in condition.node.ops else None
    first, last = np.flatnonzero(holds)[[0, -1]]
    low, high = tried[first - first % 2], tried[last + last % 2]

    def safe(edge: float, direction: int) -> float:
        """The nearest to the edge that holds in either precision."""
        steps = np.append(0, max(abs(edge) * 2.0**-22, (high - low) * 1e-30) * 4.0 ** np.arange(50))
        near = edge + direction * steps[steps <= (high - low) / 2]
        holds = [_judged(condition, name, near.astype(t))[1] for t in (np.float32, np.float64)]
        return float(near[np.all(holds, 0).argmax()])

    return safe(low, 1), safe(high, -1)


def _edges(condition: Node, name: str, lower: float, upper: float) -> Points:
    """The bounds, and the points between them at which a condition's truth may change."""
    numbers = [node.data for node in walk(condition) if node.op == "constant"]
    points = np.unique(np.clip([lower, upper, *numbers], lower, upper))
    for node in walk(condition):
        sides = (*node.operands, constant(0)) if node.op == "abs" else node.operands
        bends = node.op in ("abs", "min", "max", *COMPARISONS)
        for pair in itertools.combinations(sides, 2) if bends else ():
            gaps = _judged(Formula(Node(">", pair)), name, points)[0]
            crosses = np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) < 0)
            shares = gaps[crosses] / (gaps[crosses] - gaps[crosses + 1])
            roots = points[crosses] + shares * np.diff(points)[crosses]
            # So that a root at 0.3 is that very number, which an equality asks for.
            digits = 13 - math.ceil(math.log10(abs(points).max() or 1))
            roots = np.clip([round(root, digits) for root in roots.tolist()], lower, upper)
            points = np.union1d(points, roots)
    return points


def _judged(condition: Formula, name: str, values: Points) -> Any:
    return evaluate(condition, Trace([0], {name: values[:, None]}))


def _within_rates(
    space: InputSpace, left: Mapping[int, Values], assumption: Formula
) -> dict[int, Values]:
    """Also without the values from which a rate forbids reaching those that are left."""
    layout, left = space._layout, dict(left)
    box = np.stack(space.box, -1)
    for form, places in layout.places.items():
        for own in places.values.T.tolist() if form.rate else ():
            bounds = np.array([left.get(entry, box[entry]) for entry in own])
            climb = np.append(0, np.cumsum(layout.reaches(form)))
            lower, upper = _raised(bounds[:, 0], climb), -_raised(-bounds[:, 1], climb)
            if (lower > upper + 1e-9 * abs(bounds).max()).any():
                raise _impossible(entry_owners(space)[own[0]], assumption)
            lower, upper = (np.clip(each, *bounds.T) for each in (np.minimum(lower, upper), upper))
            for entry, low, high in zip(own, lower.tolist(), upper.tolist(), strict=True):
                if (low, high) != tuple(box[entry]):
                    left[entry] = low, high
    return left


def _raised(lower: Points, climb: Points) -> Points:
    """The least value of each control point, given the others' and the climb from the first."""
    earlier = np.maximum.accumulate(lower + climb)[:-1] - climb[1:]
    later = np.maximum.accumulate((lower - climb)[::-1])[::-1][1:] + climb[:-1]
    return np.max([lower, np.append(-np.inf, earlier), np.append(later, -np.inf)], 0)
