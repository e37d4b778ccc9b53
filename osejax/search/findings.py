"""What the host knows for certain: counterexamples and closest traces, judged in float64."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from osejax.search.confirming import confirm
from osejax.search.method import Batch
from osejax.signals.trace import Trace
from osejax.stl import Formula
from osejax.systems.model import Model
from osejax.systems.replaying import replayer_for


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
    """Replays points, each at most once while it is among the recent ones.

    Attributes:
        replayer: Makes the replays.
        rejected: For each job, the violations that a replay did not confirm.
    """

    def __init__(self, model: Model) -> None:
        self._space, self.replayer = model.space, replayer_for(model)
        self.rejected: Counter[int] = Counter()
        self._traces: dict[tuple[bytes, int], Trace] = {}

    def trace(self, point: Float[np.ndarray, " size"], refinements: int = 1) -> Trace:
        """The point's replay."""
        if (key := (point.tobytes(), refinements)) not in self._traces:
            if len(self._traces) >= 64:
                del self._traces[next(iter(self._traces))]
            self._traces[key] = self.replayer.trace(*self._space.values(point), refinements)
        return self._traces[key]

    def finding(
        self, formula: Formula, point: Float[np.ndarray, " size"], searched: float, simulation: int
    ) -> Finding | None:
        """Judge a point's replay, or return `None` if it gives no verdict."""
        judged = confirm(formula, functools.partial(self.trace, point), self.replayer)
        return judged and Finding(point.copy(), *judged, float(searched), int(simulation))

    def first_confirmed(
        self,
        formula: Formula,
        batch: Batch,
        at: tuple[int, int],
        rows: Iterable[int],
        numbers: np.ndarray,
    ) -> Finding | None:
        """Replay a job's `rows` until one violates. Those that do not are corrected in `batch`."""
        job, aim = at
        violated: Bool[np.ndarray, "batch aims"] = np.asarray(batch.violated)
        robustness: Float[np.ndarray, "batch aims"] = np.asarray(batch.robustness)
        for row in rows:
            point = np.asarray(batch.points[row])
            found = self.finding(formula, point, float(robustness[row, aim]), numbers[row])
            if found and found.violated:
                return found
            self.rejected[job] += 1
            violated[row, aim] = False
            with np.errstate(over="ignore"):
                robustness[row, aim] = found.robustness if found else np.inf
        return None
