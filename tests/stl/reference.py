"""Random formulas, and an evaluator written straight from the definitions.

Formulas here are nested tuples that share no code with osejax; `text` is the only bridge.
"""

import functools
import math
import operator

import numpy as np

from osejax.signals.trace import Trace

COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
# For each expression: its value, and whether it is integer-valued.
EXPRESSIONS = {
    "x": (lambda x, y, g: x, False),
    "y": (lambda x, y, g: y, False),
    "g": (lambda x, y, g: g, True),
    "x - 2 * y": (lambda x, y, g: x - 2 * y, False),
    "abs(x) / 2": (lambda x, y, g: abs(x) / 2, False),
    "min(x, y) + max(g, 0)": (lambda x, y, g: min(x, y) + max(g, 0), False),
    "-g": (lambda x, y, g: -g, True),
    "0": (lambda x, y, g: 0, True),
    "1": (lambda x, y, g: 1, True),
    "-0.5": (lambda x, y, g: -0.5, False),
}
WINDOWS = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 4), (2, 3), (0, 6), (3, 12), (30, 40)]
WINDOWS += [(0, math.inf), (2, math.inf)]
OPERATORS = ["not", "and", "or", "implies", "always", "eventually", "until"]


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def random_formula(rng, depth):
    if depth == 0 or rng.random() < 0.1:
        if rng.random() < 0.04:
            return (pick(rng, ["true", "false"]),)
        right = pick(rng, ["0", "1", "-0.5"] if rng.random() < 0.8 else EXPRESSIONS)
        return pick(rng, COMPARISONS), pick(rng, EXPRESSIONS), right
    op = pick(rng, OPERATORS)
    arity = 1 if op in ("not", "always", "eventually") else 2
    window = [pick(rng, WINDOWS)] if op in ("always", "eventually", "until") else []
    return op, *window, *(random_formula(rng, depth - 1) for _ in range(arity))


def random_trace(rng, samples, uneven=False, batch=()):
    """Values in halves, so that ties and margins of zero are common and float32 is exact."""
    time = np.arange(samples, dtype=float)
    if uneven:
        # The first step of one second gives every window a sample somewhere.
        time[5:] = 4 + rng.choice([0.25, 0.5, 1, 3], max(0, samples - 5)).cumsum()
    x, y, g = rng.integers(-4, 5, (3, *batch, samples))
    return Trace(time, {"x": x / 2, "y": y / 2, "g": g // 2}, integer=["g"])


def with_events(rng, trace):
    """The same samples, but about a third of them share the time stamp of the one before."""
    instants = np.append(0, (rng.random(trace.time.size - 1) > 0.35).cumsum())
    return Trace(trace.time[instants], trace.signals, integer=trace.integer)


def text(formula):
    op, *parts = formula
    if op in COMPARISONS:
        return f"{parts[0]} {op} {parts[1]}"
    if op in ("always", "eventually", "until"):
        (start, end), *parts = parts
        op = f"{op}[{start},{end}]"
    parts = [f"({text(part)})" for part in parts]
    return f" {op} ".join(parts) if len(parts) == 2 else " ".join([op, *parts])


def brute_force(formula, trace, at=0):
    """The robustness and the verdict at one sample, each by its own recursion."""
    time = trace.time.tolist()
    rows = list(zip(*(np.asarray(trace[name]).tolist() for name in "xyg"), strict=True))

    def window(now, start, end):
        return [later for later, t in enumerate(time) if start <= t - time[now] <= end]

    def sides(now, left, right):
        return (EXPRESSIONS[side][0](*rows[now]) for side in (left, right))

    @functools.cache
    def margin(formula, now):
        match formula:
            case ("true",) | ("false",):
                return math.inf if formula == ("true",) else -math.inf
            case ("not", p):
                return -margin(p, now)
            case ("and", p, q):
                return min(margin(p, now), margin(q, now))
            case ("or", p, q):
                return max(margin(p, now), margin(q, now))
            case ("implies", p, q):
                return max(-margin(p, now), margin(q, now))
            case ("always", bounds, p):
                return min((margin(p, j) for j in window(now, *bounds)), default=math.inf)
            case ("eventually", bounds, p):
                return max((margin(p, j) for j in window(now, *bounds)), default=-math.inf)
            case ("until", bounds, p, q):
                options = [
                    min([margin(q, j), *(margin(p, k) for k in range(now, j))])
                    for j in window(now, *bounds)
                ]
                return max(options, default=-math.inf)
        op, left, right = formula
        a, b = sides(now, left, right)
        equal = 0.5 * (EXPRESSIONS[left][1] and EXPRESSIONS[right][1]) - abs(a - b)
        return {"==": equal, "!=": -equal, "<": b - a, "<=": b - a}.get(op, a - b)

    @functools.cache
    def holds(formula, now):
        match formula:
            case ("true",) | ("false",):
                return formula == ("true",)
            case ("not", p):
                return not holds(p, now)
            case ("and", p, q):
                return holds(p, now) and holds(q, now)
            case ("or", p, q):
                return holds(p, now) or holds(q, now)
            case ("implies", p, q):
                return not holds(p, now) or holds(q, now)
            case ("always", bounds, p):
                return all(holds(p, j) for j in window(now, *bounds))
            case ("eventually", bounds, p):
                return any(holds(p, j) for j in window(now, *bounds))
            case ("until", bounds, p, q):
                return any(
                    holds(q, j) and all(holds(p, k) for k in range(now, j))
                    for j in window(now, *bounds)
                )
        return COMPARISONS[formula[0]](*sides(now, *formula[1:]))

    return margin(formula, at), holds(formula, at)


def random_cases(seed, count, depth=3):
    """Formulas with even and uneven traces of 1 to 20 samples, a third of them with events."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        formula = random_formula(rng, depth)
        trace = random_trace(rng, rng.integers(1, 21), index % 2)
        yield formula, with_events(rng, trace) if index % 3 == 2 else trace


def trace_of(time=None, integer=(), **signals):
    """A trace with samples one second apart, unless `time` says otherwise."""
    samples = np.shape(next(iter(signals.values())))[-1]
    return Trace(np.arange(samples) if time is None else time, signals, integer=integer)
