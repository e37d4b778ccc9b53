"""Following a verdict down the plan to the samples that decide it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from osejax.stl.semantics.plan import DUALS, Plan, Span, Step
from osejax.stl.syntax.nodes import Node

StepScores = Mapping[Step, Float[np.ndarray, "time *batch"]]


class Reason(NamedTuple):
    """A sub-formula that keeps its truth over a run of samples, and so decides the verdict.

    Attributes:
        holds: Its truth as written.
        instant: The sample within `run` that sets the robustness.
        weakest: Whether `instant` is where that truth is weakest, and not where it is clearest.
        run: Empty for a temporal operator whose window at `instant` holds no sample.
    """

    node: Node
    holds: bool
    instant: int
    run: Span
    weakest: bool


class Witness:
    """Finds why steps have their truth. `sign` is 1 for a step that holds, else -1.

    A step that fails is explained as its dual that holds, so only positive scores are followed.
    """

    def __init__(self, scores: StepScores) -> None:
        self.scores = scores
        self.findings: list[Reason] = []
        self._visited: set[tuple[Step, int, Span]] = set()

    def follow(self, step: Step, sign: int, instant: int, run: Span, weakest: bool) -> None:
        """Record why a step has its truth at `instant`, and for how much of `run` around it."""
        if (step, instant, run) in self._visited or step.op in ("true", "false"):
            return
        self._visited.add((step, instant, run))
        run = self._narrow(step, sign, instant, run)
        op = _signed_op(step, sign)
        if op == "predicate":
            self._record(step, sign, instant, run, weakest)
        elif op in ("and", "or"):
            strength = {o: self._read(o, sign, instant, instant + 1)[0] for o in step.operands}
            for operand in strength if op == "and" else [max(strength, key=strength.__getitem__)]:
                self.follow(operand, sign, instant, run, weakest)
        else:
            row = instant - step.window.start
            low, high = int(step.window.low[row]), int(step.window.high[row])
            if low == high:
                self._record(step, sign, instant, (instant, instant), weakest)
            elif op == "always":
                self._throughout(step.operands[0], sign, low, high)
            elif op == "eventually":
                best = low + int(self._read(step.operands[0], sign, low, high).argmax())
                self.follow(step.operands[0], sign, best, (low, high), weakest=False)
            else:
                (self._until if op == "until" else self._release)(step, sign, instant, low, high)

    def _throughout(self, step: Step, sign: int, low: int, high: int) -> None:
        if low >= high:
            return
        instant = low + int(self._read(step, sign, low, high).argmin())
        if high - low > 1 and not _is_conjunction_of_predicates(step, sign):
            # Its reasons differ from instant to instant, and only the weakest is followed.
            self._record(step, sign, instant, (low, high), weakest=True)
        self.follow(step, sign, instant, (low, high), weakest=True)

    def _until(self, step: Step, sign: int, now: int, low: int, high: int) -> None:
        hold, goal = step.operands
        held = np.minimum.accumulate(np.append(np.inf, self._read(hold, sign, now, high - 1)))
        goals = self._read(goal, sign, low, high)
        held = held[np.maximum(np.arange(low, high) - now, 0)]
        reached = low + int(np.minimum(held, goals).argmax())
        self._throughout(hold, sign, now, reached)
        self.follow(goal, sign, reached, (reached, reached + 1), weakest=False)

    def _release(self, step: Step, sign: int, now: int, low: int, high: int) -> None:
        """`goal` lasts through the window, or up to and at a sample where `hold` releases it."""
        hold, goal = step.operands
        lasted = np.minimum.accumulate(self._read(goal, sign, low, high))
        lasted = np.append(np.full(max(low - now, 0), np.inf), lasted[max(now - low, 0) :])
        releases = np.append(self._read(hold, sign, now, high - 1), np.inf)
        last = now + int(np.minimum(lasted, releases).argmax())
        self._throughout(goal, sign, low, last + 1)
        if last < high - 1:
            self.follow(hold, sign, last, (now, last + 1), weakest=False)

    def _read(self, step: Step, sign: int, low: int, high: int) -> Float[np.ndarray, " instants"]:
        if low >= high:
            return np.empty(0)
        return sign * self.scores[step][low - step.span[0] : high - step.span[0]]

    def _narrow(self, step: Step, sign: int, instant: int, run: Span) -> Span:
        breaks = run[0] + np.flatnonzero(~(self._read(step, sign, *run) > 0))
        before, after = breaks[breaks < instant], breaks[breaks > instant]
        return int(before.max(initial=run[0] - 1)) + 1, int(after.min(initial=run[1]))

    def _record(self, step: Step, sign: int, instant: int, run: Span, weakest: bool) -> None:
        self.findings.append(Reason(step.node, step.positive == (sign > 0), instant, run, weakest))


def _signed_op(step: Step, sign: int) -> str:
    return step.op if sign > 0 else DUALS.get(step.op, step.op)


def _is_conjunction_of_predicates(step: Step, sign: int) -> bool:
    if _signed_op(step, sign) == "and":
        return all(_is_conjunction_of_predicates(operand, sign) for operand in step.operands)
    return not step.operands


def findings(plan: Plan, scores: StepScores) -> list[Reason]:
    """What decides the plan's one formula, from exact scores of all steps, in order of time."""
    witness, root = Witness(scores), plan.roots[0]
    witness.follow(root, 1 if scores[root][0] > 0 else -1, 0, (0, 1), weakest=False)
    return sorted(dict.fromkeys(witness.findings), key=lambda finding: finding.run[0])
