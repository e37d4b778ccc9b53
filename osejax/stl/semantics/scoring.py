"""What every way of scoring a formula shares: the walk over the plan, and the calling rules."""

import abc
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from osejax.backend import tuned_jit
from osejax.errors import InputError, unknown_name
from osejax.signals.trace import Trace
from osejax.stl.semantics.folds import Monoid, along_time, fold, pad
from osejax.stl.semantics.margins import Margins
from osejax.stl.semantics.plan import Plan, Span, Step, make_plan
from osejax.stl.semantics.stacks import score_roots, worth_stacking
from osejax.stl.semantics.windows import Window
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.nodes import Node, signal_names
from osejax.stl.syntax.parser import parse

Formulas: TypeAlias = Formula | str | Iterable[Formula | str] | Mapping[str, Formula | str]


class Scales(NamedTuple):
    """A scale for each predicate, and where each predicate's is."""

    values: Any
    rows: dict[Node, int]


class Semantics(abc.ABC):
    """Scores the steps of a plan. Scores have shape `(time, *batch)`.

    A subclass says how a predicate scores, and how scores join when both or either must hold.
    """

    true: float = np.inf
    false: float = -np.inf
    overlaps = False

    def __init__(self, xp: Any, trace: Trace, scales: Scales | None = None) -> None:
        self.xp, self.margins, self.scales = xp, Margins(xp, trace), scales

    def inverse_scales(self, steps: list[Step]) -> Any:
        """One over the scale of each of some predicates."""
        if self.scales is None:
            return np.ones(len(steps), self.margins.dtype)
        inverses = 1 / self.xp.asarray(self.scales.values, self.margins.dtype)
        rows = [self.scales.rows[step.node] for step in steps]
        return inverses[rows[0] : rows[0] + 1] if len(rows) == 1 else inverses[np.array(rows)]

    def adjusted(self, margin: Any, steps: list[Step], span: Span) -> Any:
        """The margins that `predicate` gets: those of one step, or of several along axis 1."""
        return margin

    @abc.abstractmethod
    def predicate(self, margin: Any, holds: Any, inverse_scale: Any) -> Any:
        """The score of a predicate, from its margin and its truth, which 0 leaves open."""

    @abc.abstractmethod
    def both(self, first: Any, second: Any) -> Any:
        """The score of a conjunction."""

    @abc.abstractmethod
    def either(self, first: Any, second: Any) -> Any:
        """The score of a disjunction."""

    @abc.abstractmethod
    def reduce(self, scores: Any, every: bool) -> Any:
        """Join all of the time axis into one instant, by `both` if `every`, else by `either`."""

    def over(self, scores: Any, window: Window, every: bool) -> Any:
        """Join each window, by `both` if `every`, else by `either`."""
        if window.count == 1 and len(scores):
            return self.reduce(scores, every)
        join, empty = (self.both, self.true) if every else (self.either, self.false)
        monoid = Monoid(lambda a, b: (join(a[0], b[0]),), (empty,), self.overlaps)
        return fold(self.xp, monoid, (scores,), window)[0]

    def always(self, scores: Any, window: Window) -> Any:
        """The score of `always`."""
        joined = self.over(scores, window, every=True)
        return self.weighted(joined, along_time(window.sizes, joined))

    def weighted(self, joined: Any, sizes: np.ndarray) -> Any:
        """The score of `always`, from `both` of the samples in windows of these sizes."""
        return joined

    def eventually(self, scores: Any, window: Window) -> Any:
        """The score of `eventually`."""
        return self.over(scores, window, every=False)

    def until(self, hold: Any, goal: Any, window: Window) -> Any:
        """The score of `until`. `hold` starts at the first instant, `goal` at the window."""
        return self._until(hold, goal, window, dual=False)

    def release(self, hold: Any, goal: Any, window: Window) -> Any:
        """The dual of `until`."""
        return self._until(hold, goal, window, dual=True)

    def _until(self, hold: Any, goal: Any, window: Window, dual: bool) -> Any:
        neutral = self.false if dual else self.true
        (hold,) = pad(self.xp, (hold,), (neutral,), window.span[1] - window.start)
        reached = self._reach(hold[window.span[0] - window.start :], goal, window, dual)
        if window.lead.width == 0:
            return reached
        before = self.over(hold[: window.lead.span[1] - window.start], window.lead, not dual)
        return (self.either if dual else self.both)(before, reached)

    def _reach(self, hold: Any, goal: Any, window: Window, dual: bool) -> Any:
        """An `until` that needs `hold` only from the start of each window."""
        both, either = (self.either, self.both) if dual else (self.both, self.either)
        empty = (self.false, self.true) if dual else (self.true, self.false)

        # A run of samples is summarised by: does `hold` last through it, and is `goal` reached?
        def join(earlier: Any, later: Any) -> Any:
            return both(earlier[0], later[0]), either(earlier[1], both(earlier[0], later[1]))

        return fold(self.xp, Monoid(join, empty, self.overlaps), (hold, goal), window)[1]

    def score(self, step: Step, operands: list[Any]) -> Any:
        """The score of a step, from those of its operands."""
        if step.op == "predicate":
            margin, holds = self.margins.compare(step.node, step.span)
            margin, holds = (margin, holds) if step.positive else (-margin, ~holds)
            margin = self.adjusted(margin, [step], step.span)
            return self.predicate(margin, holds, self.inverse_scales([step])[0])
        if step.op in ("true", "false"):
            return self.margins.full(step.span, getattr(self, step.op))
        if step.op in ("and", "or"):
            return functools.reduce(self.both if step.op == "and" else self.either, operands)
        if len(operands) == 2 and (behind := step.window.behind):
            # A goal met by an earlier sample of the same instant needs nothing to hold first.
            (hold, goal), now = operands, behind.start - behind.span[0]
            ahead = getattr(self, step.op)(hold, goal[now:], step.window.ahead)
            earlier = goal[: now + behind.count - 1]
            if step.op == "until":
                return self.either(self.eventually(earlier, behind), ahead)
            return self.both(self.always(earlier, behind), ahead)
        return getattr(self, step.op)(*operands, step.window)

    def run(self, plan: Plan, keep: bool = False) -> dict[Step, Any]:
        """Score the roots of a plan, or with `keep` all of its steps."""
        scores: dict[Step, Any] = {}
        users = Counter([*plan.roots, *(o for step in plan.steps for o in step.operands)])

        def read(step: Step, span: Span) -> Any:
            users[step] -= 1
            if span[0] == span[1]:
                return self.margins.full(span, 0.0)
            whole = scores[step] if users[step] or keep else scores.pop(step)
            return whole[span[0] - step.span[0] : span[1] - step.span[0]]

        with np.errstate(all="ignore"):
            for step in plan.steps:
                scores[step] = self.score(step, list(map(read, step.operands, step.needs)))
        return scores

    def first_instant(self, formulas: tuple[Formula, ...], positive: bool = True) -> Any:
        """The score of each formula, or of its negation, with shape `(*batch, formulas)`."""
        plan = plan_for(formulas, self.margins.trace, positive)
        if self.xp is jnp and worth_stacking(plan, self.margins.batch):
            return score_roots(self, plan)
        scores = self.run(plan)
        return self.xp.stack([scores[root][0] for root in plan.roots], axis=-1)


def require_trace(trace: Any) -> None:
    """Refuse anything but a `Trace`."""
    if not isinstance(trace, Trace):
        raise InputError(
            f"expected a Trace, not {type(trace).__name__}; "
            "build one with Trace(time, {'speed': values}), or with read_trace from a file or a "
            "pandas frame."
        )


def plan_for(formulas: tuple[Formula, ...], trace: Trace, positive: bool = True) -> Plan:
    """Plan `formulas` on a trace, refusing unknown signals and windows that hold no sample."""
    require_trace(trace)
    roots = tuple(formula.node for formula in formulas)
    for name in signal_names(*roots):
        if name not in trace.names:
            raise unknown_name("signal", name, trace.names)
    return make_plan(roots, trace.stamps, positive)


def as_tuple(formulas: Formulas) -> tuple[Formula, ...]:
    """One or several formulas, or their texts, as a tuple of formulas."""
    if isinstance(formulas, Mapping):
        formulas = formulas.values()
    if isinstance(formulas, str) or not isinstance(formulas, Iterable):
        formulas = [formulas]
    if not (found := tuple(f if isinstance(f, Formula) else parse(f) for f in formulas)):
        raise InputError("no formulas were given; give at least one.")
    return found


def shaped_like(formulas: Formulas, scores: Any) -> Any:
    """Drop the last axis of `scores` if the caller gave a single formula."""
    return scores[..., 0][()] if isinstance(formulas, Formula | str) else scores


def on_host_or_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function(xp, formulas, trace, ...)` in NumPy for a NumPy trace, and jitted otherwise.

    NumPy keeps float64 whatever JAX's settings are, and has nothing to compile.
    """

    def on_device(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(jnp, *arguments)

    compiled = tuned_jit(on_device)

    def call(formulas: tuple[Formula, ...], trace: Trace, *rest: Any) -> Any:
        require_trace(trace)
        if any(formula.node.lifted for formula in formulas):
            # The caller is being compiled, and the cache of a nested `jit` would keep its tracer.
            return on_device(formulas, jax.tree.map(jnp.asarray, trace), *rest)
        leaves = jax.tree.leaves((formulas, trace.values, rest))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or (trace.values and not any(map(_needs_host, trace.values))):
            return compiled(formulas, trace, *rest)
        with np.errstate(all="ignore"):
            return function(np, formulas, trace, *rest)

    return call


def _needs_host(values: Any) -> bool:
    rounded = jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype
    return rounded or not isinstance(values, jax.Array)
