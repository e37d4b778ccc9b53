"""Which of diffrax's solvers and controllers a `System` can run."""

import typing
from typing import Any

import diffrax
import equinox as eqx

from osejax.errors import InputError
from osejax.systems.ode.controllers import control_for
from osejax.systems.ode.rk4 import RK4
from osejax.systems.ode.solvers import innermost, with_innermost

_TOLERANCES = ("rtol", "atol", "norm")


def checked_solver(solver: Any, controller: Any) -> diffrax.AbstractSolver:
    """Refuse by name what cannot be run, and hand an implicit solver the tolerances it lacks."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError("solver must be a diffrax solver object, such as diffrax.Heun().")
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise InputError(
            "controller must be a diffrax step size controller object, such as "
            "diffrax.PIDController(rtol=1e-4, atol=1e-6)."
        )
    inner = innermost(solver)
    name = type(inner).__name__
    if objection := _objection(inner):
        raise InputError(f"a System cannot use {name}, which {objection}")
    adaptive = control_for(controller, solver, cap=1, step=1, refinement=1) is not None
    if adaptive and (
        isinstance(solver, RK4) or not isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        raise InputError(
            f"{type(controller).__name__} needs an error estimate, which {name} lacks. Use "
            f"diffrax.Tsit5(), or diffrax.HalfSolver({name}())."
        )
    finder = getattr(inner, "root_finder", None)
    lacking = [n for n in _TOLERANCES if not _is_set(getattr(finder, n, 0.0))]
    if not lacking:
        return solver
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        raise InputError(
            f"{name} is implicit and needs tolerances: pass "
            "controller=diffrax.PIDController(rtol=..., atol=...), or give it a root finder."
        )
    inner = eqx.tree_at(
        lambda s: [getattr(s.root_finder, n) for n in lacking],
        inner,
        [getattr(controller, n) for n in lacking],
    )
    return with_innermost(solver, inner)


def _objection(solver: Any) -> str | None:
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        return (
            "needs the step before, while inputs, ticks and guards restart the solver. Use "
            "diffrax.Midpoint()."
        )
    terms = typing.get_origin(solver.term_structure) or solver.term_structure
    if isinstance(terms, type) and issubclass(diffrax.ODETerm, terms):
        return None
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        return "needs an explicit and an implicit term. For a stiff model, use diffrax.Kvaerno5()."
    if isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        return "is for stochastic equations. Use an ODE solver, such as diffrax.Tsit5()."
    return "needs the vector field in several terms. Use diffrax.Tsit5(), or another ODE solver."


def _is_set(tolerance: object) -> bool:
    """False for the marker by which diffrax asks for the controller's tolerance."""
    return eqx.is_array_like(tolerance) or callable(tolerance)
