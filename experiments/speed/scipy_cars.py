"""The chasing cars as they would be written without osejax: `solve_ivp` from event to event."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

KEEPING, CHASING = 0, 1  # no input makes a car brake
State = Float[np.ndarray, " 10"]  # five positions, then five speeds


def positions(
    pedals: Float[np.ndarray, "segments 2"], time: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "5 time"]:
    """The five cars' positions."""
    state, modes = np.r_[np.arange(5) * 10.0, np.zeros(5)], np.zeros(4, int)
    sampled, t = np.empty((5, len(time))), 0.0

    def rates(t: float, x: State, throttle: float, brake: float) -> State:
        followers = np.where(modes == KEEPING, x[6:], -x[6:])
        return np.concatenate([x[5:6], followers, [-throttle - brake * x[5]], modes == CHASING])

    def switch(car: int) -> Callable[..., float]:
        def condition(t: float, x: State, *_: float) -> float:
            gap = x[car + 1] - x[car]
            return gap - 15 if modes[car] == KEEPING else 10 - gap

        condition.__dict__.update(terminal=True, direction=1)
        return condition

    # SciPy sees only sign changes between steps, so long steps would miss switches.
    settings = {"events": list(map(switch, range(4))), "max_step": 0.5, "rtol": 1e-6}
    for row, end in zip(pedals, np.linspace(0, time[-1], len(pedals) + 1)[1:], strict=True):
        while t < end:
            piece = solve_ivp(rates, (t, end), state, args=row, dense_output=True, **settings)
            if (inside := (time >= t) & (time <= piece.t[-1])).any():
                sampled[:, inside] = piece.sol(time[inside])[:5]
            t, state = piece.t[-1], piece.y[:, -1]
            modes ^= [len(instants) > 0 for instants in piece.t_events]
    return sampled
