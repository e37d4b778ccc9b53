"""Predicates that read signals at other times, as `x[t+1] > x` does."""

import numpy as np
from jaxtyping import Int

from osejax.signals.trace import Stamps
from osejax.stl.syntax.nodes import Node, walk
from osejax.stl.windows import ShiftedSamples, Span, land


def landings(node: Node, stamps: Stamps, span: Span) -> list[ShiftedSamples]:
    """Where each shift of a predicate or an expression lands, from the instants of `span`."""
    shifts = walk(node) if "shift" in node.ops else ()
    return [land(stamps, by, *span) for by in {n.data for n in shifts if n.op == "shift"}]


def inside(node: Node, stamps: Stamps, span: Span) -> Span:
    """The instants of `span` from which every shift lands within the trace."""
    found = landings(node, stamps, span)
    start = span[0] + max((int(landing.early.sum()) for landing in found), default=0)
    stop = span[1] - max((int(landing.late.sum()) for landing in found), default=0)
    return start, max(start, stop)


def last_read(node: Node, stamps: Stamps, span: Span) -> Int[np.ndarray, " instants"]:
    """For each instant of `span`, the latest of its own sample and those that are read from it."""
    last = np.arange(*span, dtype=np.int32)
    for landing in landings(node, stamps, span):
        last = np.maximum(last, landing.later)
    return last
