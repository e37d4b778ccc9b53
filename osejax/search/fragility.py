"""Whether a change of the input at rounding level undoes a counterexample."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from osejax.search.confirming import judged
from osejax.signals.space import InputSpace
from osejax.signals.trace import Trace
from osejax.stl import Formula

Point = Float[np.ndarray, " size"]
_NUDGE, _FLOAT32_NUDGE = 1e-12, 1e-6  # as shares of an input's size
_PAIRS = 4
_MAGNIFIED = 1e4  # times the nudge: beyond this, a trace's change is taken for chaos or a switch


def is_fragile(
    formula: Formula,
    assumption: Formula | None,
    space: InputSpace,
    point: Point,
    trace_at: Callable[[Point], Trace],
    in_float32: bool = False,
) -> bool:
    """Simulate pairs of opposite nudges, until one undoes the violation or a pair agrees."""
    (lower, upper), nudge = space.box, _FLOAT32_NUDGE if in_float32 else _NUDGE
    is_real = (upper > lower) & (space._layout.counts == 0)
    size = nudge * np.maximum(abs(lower), abs(upper)) / np.where(is_real, upper - lower, np.inf)
    for signs in np.random.default_rng(0).choice([-1, 1], (_PAIRS * is_real.any(), space.size)):
        pair = [trace_at(np.clip(point + side * signs * size, 0, 1)) for side in (1, -1)]
        if not all((found := judged(formula, t, assumption)) and found.violated for t in pair):
            return True
        first, second = (np.array(trace.values) for trace in pair)
        slack = min(_MAGNIFIED * nudge, 1e-3) * abs(np.nan_to_num(first)).max(1, keepdims=True)
        if np.allclose(first, second, 0, slack, equal_nan=True):
            break
    return False
