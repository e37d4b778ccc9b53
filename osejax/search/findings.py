"""What the host knows for certain: counterexamples and closest traces, judged in float64."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from osejax.search.method import Batch
from osejax.signals.trace import Status, Trace
from osejax.stl import Formula, evaluate
from osejax.systems.model import Model
from osejax.systems.simulate import replay


@dataclasses.dataclass(frozen=True)
class Finding:
    """One point's standing against one requirement.

    Attributes:
        point: The point.
        trace: Its trace in float64: the replay, or what a black box returned.
        robustness: On that trace.
        violated: The verdict on that trace.
        searched: The robustness that the search saw.
        simulation: The number of the simulation; for a violation, that of the first violation.
    """

    point: Float[np.ndarray, " size"]
    trace: Trace
    robustness: float
    violated: bool
    searched: float
    simulation: int

    def or_better(self, other: "Finding | None") -> "Finding":
        """The stronger of this finding and a later one."""
        if other is None or (not other.violated, other.robustness) >= (
            not self.violated,
            self.robustness,
        ):
            return self
        return dataclasses.replace(other, simulation=self.simulation) if self.violated else other


class Referee:
    """Replays points in float64, each at most once while it is among the recent ones.

    Attributes:
        rejected: The violations that a replay did not confirm.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.rejected = model, 0
        self._traces: dict[bytes, Trace] = {}

    def trace(self, point: Float[np.ndarray, " size"]) -> Trace:
        """The point's replay."""
        if point.tobytes() not in self._traces:
            if len(self._traces) >= 64:
                del self._traces[next(iter(self._traces))]
            self._traces[point.tobytes()] = replay(self._model, *self._model.space.decode(point))
        return self._traces[point.tobytes()]

    def finding(
        self, formula: Formula, point: Float[np.ndarray, " size"], searched: float, simulation: int
    ) -> Finding | None:
        """Judge a point's replay, or return `None` if it fails or has no value."""
        trace = self.trace(point)
        robustness, satisfied = evaluate(formula, trace)
        if trace.status != Status.OK or np.isnan(robustness):
            return None
        verdict = float(robustness), not satisfied
        return Finding(point.copy(), trace, *verdict, float(searched), int(simulation))

    def first_confirmed(
        self, formula: Formula, batch: Batch, aim: int, rows: Iterable[int], numbers: np.ndarray
    ) -> Finding | None:
        """Replay `rows` in turn until one violates. Those that do not are corrected in `batch`."""
        violated: Bool[np.ndarray, "batch aims"] = np.asarray(batch.violated)
        robustness: Float[np.ndarray, "batch aims"] = np.asarray(batch.robustness)
        for row in rows:
            point = np.asarray(batch.points[row])
            found = self.finding(formula, point, robustness[row, aim], numbers[row])
            if found and found.violated:
                return found
            self.rejected += 1
            violated[row, aim], robustness[row, aim] = False, found.robustness if found else np.inf
        return None
