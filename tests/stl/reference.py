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
# For each expression: its value, and whether it is integer-valued. `at` reads a signal, perhaps
# some seconds later.
EXPRESSIONS = {
    "x": (lambda at: at("x"), False),
    "y": (lambda at: at("y"), False),
    "g": (lambda at: at("g"), True),
    "x - 2 * y": (lambda at: at("x") - 2 * at("y"), False),
    "abs(x) / 2": (lambda at: abs(at("x")) / 2, False),
    "min(x, y) + max(g, 0)": (lambda at: min(at("x"), at("y")) + max(at("g"), 0), False),
    "-g": (lambda at: -at("g"), True),
    "0": (lambda at: 0, True),
    "1": (lambda at: 1, True),
    "-0.5": (lambda at: -0.5, False),
    "x[t+1] - x": (lambda at: at("x", 1) - at("x"), False),
    "y[t-2]": (lambda at: at("y", -2), False),
    "x[t+0.75] + y[t-1]": (lambda at: at("x", 0.75) + at("y", -1), False),
    "g[t+1.5]": (lambda at: at("g", 1.5), True),
    "g^2 - floor(x)": (lambda at: at("g") ** 2 - math.floor(at("x")), True),
    "time / 4 - 1": (lambda at: at("time") / 4 - 1, False),
}
WINDOWS = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 4), (2, 3), (0, 6), (3, 12), (30, 40)]
WINDOWS += [(0, math.inf), (2, math.inf)]
# For each operator: how many operands it has, and whether it has a window.
OPERATORS = {
    **{"not": (1, False), "and": (2, False), "or": (2, False), "implies": (2, False)},
    **{"always": (1, True), "eventually": (1, True), "until": (2, True)},
    **{"iff": (2, False), "xor": (2, False), "unless": (2, True)},
    **{"historically": (1, True), "once": (1, True), "since": (2, True)},
    **dict.fromkeys(["next", "s_next", "prev", "s_prev", "rise", "fall"], (1, False)),
}


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def random_formula(rng, depth, operators=OPERATORS, expressions=EXPRESSIONS):
    if depth == 0 or rng.random() < 0.1:
        if rng.random() < 0.04:
            return (pick(rng, ["true", "false"]),)
        right = pick(rng, ["0", "1", "-0.5"] if rng.random() < 0.8 else expressions)
        return pick(rng, COMPARISONS), pick(rng, expressions), right
    arity, is_bounded = OPERATORS[op := pick(rng, operators)]
    window = [pick(rng, WINDOWS)] if is_bounded else []
    operands = (random_formula(rng, depth - 1, operators, expressions) for _ in range(arity))
    return op, *window, *operands


def random_trace(rng, samples, uneven=False, batch=()):
    """Values in halves, so that ties and margins of zero are common and float32 is exact."""
    time = np.arange(samples, dtype=float)
    if uneven:
        # The first step of one second gives every window a sample somewhere.
        time[5:] = 4 + rng.choice([0.25, 0.5, 1, 4], max(0, samples - 5)).cumsum()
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
    if op in OPERATORS and OPERATORS[op][1]:
        (start, end), *parts = parts
        op = f"{op}[{start},{end}]"
    parts = [f"({text(part)})" for part in parts]
    return f" {op} ".join(parts) if len(parts) == 2 else " ".join([op, *parts])


def samples_of(formula, time, now):
    """The samples that a temporal operator reads from one of them."""
    match formula:
        case ("always" | "eventually" | "until", (start, end), *_):
            return [j for j, t in enumerate(time) if start <= t - time[now] <= end]
        case ("historically" | "once" | "since", (start, end), *_):
            return [j for j, t in enumerate(time) if start <= time[now] - t <= end]
        case ("next" | "s_next", _):
            return [now + 1] * (now + 1 < len(time))
        case ("prev" | "s_prev", _):
            return [now - 1] * (now > 0)


def way_of(op, now, goal):
    """The samples at which the first operand must hold."""
    return range(now, goal) if op == "until" else range(goal + 1, now + 1)


def spelt_out(formula):
    """An operator that stands for others, in terms of those."""
    match formula:
        case ("implies", p, q):
            return "or", ("not", p), q
        case ("iff", p, q):
            return "and", ("or", ("not", p), q), ("or", p, ("not", q))
        case ("xor", p, q):
            return "not", ("iff", p, q)
        case ("unless", bounds, p, q):
            return "or", ("until", bounds, p, q), ("always", (0, bounds[1]), p)
        case ("rise", p):
            return "and", p, ("not", ("s_prev", p))
        case ("fall", p):
            return "rise", ("not", p)


def brute_force(formula, trace, at=0, outside=True):
    """The robustness and the verdict at one sample, each by its own recursion.

    `outside` is what a predicate counts as where it reads outside the trace.
    """
    time = trace.time.tolist()
    columns = {"time": time} | {name: np.asarray(trace[name]).tolist() for name in "xyg"}

    def read(now, name, shift=0):
        values, target = columns[name], time[now] + shift
        if not time[0] <= target <= time[-1]:
            raise LookupError
        last = max(j for j, t in enumerate(time) if t <= target) if shift else now
        if time[last] == target or name == "g":
            return values[last]
        share = (target - time[last]) / (time[last + 1] - time[last])
        return values[last] + share * (values[last + 1] - values[last])

    def margin(op, a, b, whole):
        equal = 0.5 * whole - abs(a - b)
        return {"==": equal, "!=": -equal, "<": b - a, "<=": b - a}.get(op, a - b)

    def scored(predicate, negate, true, false):
        @functools.cache
        def score(formula, now, outside):
            if other := spelt_out(formula):
                return score(other, now, outside)
            samples = samples_of(formula, time, now)
            match formula:
                case ("true",) | ("false",):
                    return true if formula == ("true",) else false
                case ("not", p):
                    return negate(score(p, now, not outside))
                case ("and", p, q):
                    return min(score(p, now, outside), score(q, now, outside))
                case ("or", p, q):
                    return max(score(p, now, outside), score(q, now, outside))
                case ("always" | "historically" | "next" | "prev", *_, p):
                    return min((score(p, j, True) for j in samples), default=true)
                case ("eventually" | "once" | "s_next" | "s_prev", *_, p):
                    return max((score(p, j, False) for j in samples), default=false)
                case ("until" | "since" as op, _, p, q):
                    options = [
                        min([score(q, j, False), *(score(p, k, True) for k in way_of(op, now, j))])
                        for j in samples
                    ]
                    return max(options, default=false)
            op, *sides = formula
            try:
                values = [EXPRESSIONS[side][0](functools.partial(read, now)) for side in sides]
            except LookupError:
                return true if outside else false
            return predicate(op, *values, all(EXPRESSIONS[side][1] for side in sides))

        return score(formula, at, outside)

    return (
        scored(margin, operator.neg, math.inf, -math.inf),
        scored(lambda op, a, b, _: COMPARISONS[op](a, b), operator.not_, True, False),
    )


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
