"""The pacemaker."""

import numpy as np

from experiments.speed.in_numpy.common import Vector


def pace_count(rows: np.ndarray, parameters: dict) -> Vector:
    """The count every 0.05 s."""
    rates = rows[np.minimum(np.arange(2, 10_001) * len(rows) // 10_000, len(rows) - 1), 0]
    pulsing, timer, count, counts = False, 0, 0, [0, 0]
    for wait in np.floor(60_000 / np.floor(rates) - 2 + 0.5).astype(int).tolist():
        timer += 1
        if timer >= (2 if pulsing else wait):
            pulsing, timer, count = not pulsing, 0, count + (not pulsing)
        counts.append(count)
    return np.array(counts[::50], float)
