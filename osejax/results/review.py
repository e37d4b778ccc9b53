"""What is done with the counterexamples once a search has ended."""

import dataclasses
import time
from typing import NamedTuple

from osejax.results.repeating import nudged, repeat
from osejax.results.result import Result
from osejax.results.simplification import simplified
from osejax.results.verdict import Verdict
from osejax.search.driver import Search


class Review(NamedTuple):
    """Whether counterexamples are simplified, and how a black box then repeats and nudges each."""

    simplify: bool = False
    repeats: int = 0
    nudge: bool = False

    def of(self, result: Result, search: Search) -> Result:
        """The result with its counterexamples reviewed."""
        began, notices = time.perf_counter(), list(result.notices)
        replayer = search.backend.replayer

        def review(verdict: Verdict) -> Verdict:
            if verdict.falsified and self.simplify:
                verdict, notice = simplified(replayer, verdict)
                notices.append(notice)
            if verdict.falsified and self.repeats and replayer.only_repeats:
                verdict, _, notice = repeat(replayer, verdict, self.repeats)
                notices.append(notice)
            if verdict.falsified and self.nudge and verdict.fragile is None:
                verdict = nudged(replayer, verdict)
            return verdict

        if self == Review():
            return result
        runs = tuple(
            dataclasses.replace(run, verdicts={verdict.name: review(verdict) for verdict in run})
            for run in result.runs
        )
        told = tuple(dict.fromkeys(filter(None, notices)))
        seconds = result.seconds + time.perf_counter() - began
        return dataclasses.replace(result, runs=runs, notices=told, seconds=seconds)
