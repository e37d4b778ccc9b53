"""Whether a run ever met the premises of a requirement's implications."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from osejax.search.library import Library
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, satisfied
from osejax.stl.syntax.nodes import Node, signal_names, walk

TEMPORAL = ("always", "eventually", "until")
_VALUES_AT_ONCE = 250_000


class Explored(NamedTuple):
    """What is left of a run's simulations: its library, and the traces of its verdicts."""

    library: Library
    traces: Sequence[Trace]


class Premises(NamedTuple):
    """The premises that a closest trace does not meet.

    Attributes:
        unmet: Those that no trace looked at meets.
        met_elsewhere: Those that another trace of the run meets.
        searched: The number of library traces looked at, or `None` if they lack the outputs.
    """

    unmet: tuple[Formula, ...] = ()
    met_elsewhere: tuple[Formula, ...] = ()
    searched: int | None = None


def has_implication(formula: Formula) -> bool:
    """Whether a formula has a premise at all."""
    return any(node.op == "implies" for node in walk(formula.node))


def review(formula: Formula, closest: Trace, explored: Explored | None) -> Premises:
    """Look for a trace that meets each premise. The library is read only until one is found."""
    triggers = _triggers(formula.node)
    idle = _outermost(_unmet(triggers, [closest]))
    if not idle or explored is None:
        return Premises(_premises(idle))
    left, library, searched = _unmet(idle, explored.traces), explored.library, None
    needed = signal_names(*(trigger.node for ways in left.values() for trigger in ways))
    if left and set(needed) <= set(library.outputs):
        left = _unmet(left, batches(library))
        searched = int((np.asarray(library.status) == Status.OK).sum())
    return Premises(_premises(left), _premises(n for n in idle if n not in left), searched)


Triggers = dict[Node, list[Formula]]


def _triggers(root: Node) -> Triggers:
    """For each implication, formulas that hold if its premise does where `root` consults it."""
    found: dict[Node, list[tuple[Node, Node]]] = {}
    for node in walk(root):
        own = [(node, node.operands[0])] if node.op == "implies" else []
        for position, operand in enumerate(node.operands):
            own += [(target, _from(node, position, inner)) for target, inner in found[operand]]
        found[node] = list(dict.fromkeys(own))
    triggers: Triggers = {}
    for target, trigger in found[root]:
        triggers.setdefault(target, []).append(Formula(trigger))
    return triggers


def _from(node: Node, position: int, trigger: Node) -> Node:
    """A trigger within an operand, as seen from the node above it."""
    if node.op in TEMPORAL:
        held = node.op == "until" and position == 0
        return Node("eventually", (trigger,), (0.0, node.data[1]) if held else node.data)
    if node.op == "implies" and position == 1:
        return Node("and", (node.operands[0], trigger))
    return trigger


def _unmet(triggers: Triggers, batches: Iterable[Trace]) -> Triggers:
    for batch in batches if triggers else ():
        ran = np.asarray(batch.status == Status.OK)[..., None]
        triggers = {
            n: ways for n, ways in triggers.items() if not (satisfied(ways, batch) & ran).any()
        }
        if not triggers:
            break
    return triggers


def _outermost(idle: Triggers) -> Triggers:
    """Without the implications that are idle only as part of an untested conclusion."""
    untested = set(walk(*(node.operands[1] for node in idle)))
    return {node: ways for node, ways in idle.items() if node not in untested}


def _premises(implications: Iterable[Node]) -> tuple[Formula, ...]:
    return tuple(dict.fromkeys(Formula(node.operands[0]) for node in implications))


def batches(library: Library) -> Iterator[Trace]:
    """A library's traces, a few at a time."""
    values, status = np.asarray(library.values), np.asarray(library.status)
    size = max(1, _VALUES_AT_ONCE // library.stamps.array.size)
    for start in range(0, len(library), size):
        slots = slice(start, start + size)
        signals = {name: values[i, :, slots].T for i, name in enumerate(library.outputs)}
        yield Trace(library.stamps, signals, integer=library.integer, status=status[slots])
