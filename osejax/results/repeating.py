"""Simulating a counterexample again: as it is, which alone confirms a black box's, or nudged."""

import dataclasses
from typing import NamedTuple

import numpy as np

from osejax.display.explaining import counted
from osejax.results.verdict import Verdict
from osejax.search.confirming import judged
from osejax.search.fragility import is_fragile
from osejax.signals.trace import Trace
from osejax.systems.replaying import Replayer


class Repeats(NamedTuple):
    """A counterexample after its repeats, their traces, and what to tell of them."""

    verdict: Verdict
    traces: list[Trace]
    notice: str


def repeat(replayer: Replayer, verdict: Verdict, count: int) -> Repeats:
    """Simulate a counterexample `count` times, and mark it by whether it violates each time."""
    violated, held, traces, failure = 0, 0, [], ""
    for _ in range(count):
        traces.append(trace := replayer.trace(verdict._rows, verdict.parameters))
        if found := judged(verdict.formula, trace, verdict.assumption):
            violated, held = violated + found.violated, held + (not found.violated)
        else:
            assumed = ", or that breaks the assumption" * (verdict.assumption is not None)
            failure = replayer.reason or f"the requirement has no value on its trace{assumed}."
    notice = ""
    if held:
        notice = (
            f"The counterexample of {verdict.name} is not repeatable: {violated} of "
            f"{counted(count, 'repeat')} violated it. The model adds fresh noise, or keeps state "
            "between calls."
        )
    elif failure:
        notice = f"A repeat of the counterexample of {verdict.name} failed: {failure}"
    if held or violated:
        verdict = dataclasses.replace(
            verdict, repeatable=not held and verdict.repeatable is not False
        )
    return Repeats(verdict, traces, notice)


def nudged(replayer: Replayer, verdict: Verdict) -> Verdict:
    """A counterexample, marked by whether it is fragile."""
    space = verdict.space

    def trace_at(point: np.ndarray) -> Trace:
        return replayer.trace(*space.values(point))

    point = np.clip(space.encode(verdict._rows, verdict.parameters), 0, 1)
    in_float32 = bool(replayer.notice)
    fragile = is_fragile(verdict.formula, verdict.assumption, space, point, trace_at, in_float32)
    return dataclasses.replace(verdict, fragile=fragile)


def same_trace(first: Trace, second: Trace) -> bool:
    """Whether two traces differ by no more than the order of a sum could make them."""
    return bool(first.status == second.status) and all(
        np.allclose(a, b, 0, 1e-9 * np.nanmax(np.abs(b), initial=0), equal_nan=True)
        for a, b in zip(first.values, second.values, strict=True)
    )
