"""The classical Runge-Kutta method, which diffrax lacks."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import numpy as np


class RK4(diffrax.AbstractERK):
    """The classical fourth-order Runge-Kutta method, Simulink's `ode4`, as a diffrax solver.

    It has no error estimate, so it takes fixed steps unless it is within a `diffrax.HalfSolver`.
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1.0]),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
    )
    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: Any) -> int:
        """Four."""
        return 4
