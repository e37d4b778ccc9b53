"""Every solver and controller that diffrax ships, against `diffeqsolve`."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osejax import InputError, Sampled, Status, replay, simulate
from tests.systems.toys import system

slow = pytest.mark.slow
PID = diffrax.PIDController(rtol=1e-6, atol=1e-8)


def shipped(base):
    kinds = [kind for name, kind in vars(diffrax).items() if not name.startswith("Abstract")]
    return [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, base)]


def built(kind):
    """A solver that needs no controller."""
    if issubclass(kind, diffrax.AbstractImplicitSolver):
        return kind(root_finder=diffrax.VeryChord(rtol=1e-11, atol=1e-11), root_find_max_steps=50)
    return kind()


SOLVERS = [
    built(kind) for kind in shipped(diffrax.AbstractSolver) if kind is not diffrax.HalfSolver
]
REFUSED = [
    solver
    for solver in SOLVERS
    if solver.term_structure is not diffrax.AbstractTerm or type(solver) is diffrax.LeapfrogMidpoint
]
RUN = [solver for solver in SOLVERS if not any(solver is other for other in REFUSED)]


def name(solver):
    inner = getattr(solver, "solver", None)
    return type(solver).__name__ + (f"({name(inner)})" if inner else "")


def pendulum(t, x, u, p):
    return {"y": x["v"], "v": jnp.cos(3 * t) * u["u"] - 4 * jnp.sin(x["y"]) - 0.2 * x["v"]}


def swinging(solver, controller=None, **settings):
    state = {"y": 1.0, "v": 0.0}
    return system(
        state=state, vector_field=pendulum, solver=solver, controller=controller, **settings
    )


def by_diffrax(solver, controller, step, push=1.0):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: pendulum(t, x, {"u": push}, None)),
        solver,
        0.0,
        1.0,
        step,
        {"y": 1.0, "v": 0.0},
        saveat=diffrax.SaveAt(ts=np.arange(11) / 10),
        stepsize_controller=controller or diffrax.ConstantStepSize(),
        max_steps=100_000,
    ).ys["y"]


@pytest.mark.parametrize("solver", REFUSED, ids=name)
def test_a_solver_that_cannot_run_is_refused_by_name(solver):
    for given in (solver, diffrax.HalfSolver(solver)):
        with pytest.raises(InputError, match=f"cannot use {name(solver)}, which .* diffrax"):
            swinging(given)


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("solver", [*RUN, diffrax.HalfSolver(diffrax.Heun())], ids=name)
def test_fixed_steps_agree_with_diffeqsolve(solver):
    found = simulate(swinging(solver, step=0.025), [[1.0]])["y"]
    expected = by_diffrax(solver, None, 0.025)
    if isinstance(solver, diffrax.ReversibleHeun):  # restarted at each step, it is Heun's method
        exact = by_diffrax(diffrax.Dopri5(), None, 0.025)
        assert abs(found - exact).max() < 2 * abs(expected - exact).max()
        expected = by_diffrax(diffrax.Heun(), None, 0.025)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "solver",
    [
        *(type(solver)() for solver in RUN if isinstance(solver, diffrax.AbstractAdaptiveSolver)),
        *(
            diffrax.HalfSolver(s)
            for s in (diffrax.Euler(), diffrax.ImplicitEuler(), diffrax.Bosh3())
        ),
    ],
    ids=name,
)
def test_adaptive_steps_agree_with_diffeqsolve(solver):
    trace = simulate(swinging(solver, PID, max_substeps=2000), [[1.0]])
    # diffrax hands no tolerances to a wrapped solver.
    wrapped = isinstance(getattr(solver, "solver", None), diffrax.ImplicitEuler)
    same = diffrax.HalfSolver(built(diffrax.ImplicitEuler)) if wrapped else solver
    exact = by_diffrax(diffrax.Dopri5(), None, 0.005)
    assert trace.status == Status.OK
    assert abs(trace["y"] - exact).max() < 2 * abs(by_diffrax(same, PID, 0.1) - exact).max() + 1e-6


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", [diffrax.ImplicitEuler, diffrax.Kvaerno4])
def test_derivatives_of_implicit_steps_agree_with_diffeqsolve(kind):
    solver = diffrax.HalfSolver(built(kind))
    model = swinging(solver)
    expected = (
        by_diffrax(solver, None, 0.1, jnp.array(1.001))
        - by_diffrax(solver, None, 0.1, jnp.array(0.999))
    )[-1] / 0.002
    for differentiate in (jax.grad, jax.jacfwd):
        found = differentiate(lambda push: simulate(model, [[push]])["y"][-1])(1.0)
        assert found == pytest.approx(expected, rel=1e-5)


ENDS = [0.548, 0.556]
CONTROLLERS = {
    diffrax.ConstantStepSize: [{"controller": diffrax.ConstantStepSize(), "step": 0.004}],
    diffrax.StepTo: [{"controller": diffrax.StepTo([0, *ENDS, 1]), "solver": diffrax.Euler()}],
    diffrax.PIDController: [
        {"controller": diffrax.PIDController(1e-5, 1e-5, dtmax=0.002)},
        {"controller": diffrax.PIDController(1e-5, 1e-5, dtmax=0.0002), "max_substeps": 100},
    ],
    diffrax.ClipStepSizeController: [
        {"controller": diffrax.PIDController(1e-5, 1e-5, jump_ts=ENDS)},
        {"controller": diffrax.ClipStepSizeController(PID, step_ts=[0.55], store_rejected_steps=9)},
    ],
}


def test_no_controller_is_left_out():
    assert set(CONTROLLERS) == set(shipped(diffrax.AbstractStepSizeController))


@slow
@pytest.mark.parametrize("solving", [case for cases in CONTROLLERS.values() for case in cases])
def test_each_controller_finds_a_brief_pulse(solving):
    def pulse(t, x, u, p):
        return {"y": jnp.where((t > ENDS[0]) & (t < ENDS[1]), 125.0, 0.0)}

    model = system(vector_field=pulse, **{"solver": diffrax.Tsit5()} | solving)
    for run in (simulate, replay):
        np.testing.assert_allclose(run(model, [[0.0]])["y"], model.time > 0.55, atol=3e-3)


@pytest.mark.usefixtures("float64")
def test_refinement_divides_the_steps_really_taken():
    model = system(
        output_step=0.5,
        state={"y": 1.0},
        vector_field=lambda t, x, u, p: {"y": -3 * x["y"]},
        sampled=Sampled(0.1, lambda t, x, u, p: {}),
        solver=diffrax.Euler(),
    )
    for steps in (10, 50, 250):
        assert simulate(model, [[0.0]])["y"][-1] == pytest.approx((1 - 3 / steps) ** steps)
        model = model.refined()
    as_simulink = system(simulink_inputs=True)
    assert as_simulink.refined() is as_simulink


@slow
@pytest.mark.usefixtures("float64")
def test_refinement_makes_adaptive_steps_more_exact():
    model = swinging(diffrax.Heun(), diffrax.PIDController(1e-4, 1e-6), output_step=1)
    exact, errors = by_diffrax(diffrax.Dopri5(), None, 0.005)[-1], []
    for _ in range(3):
        errors.append(abs(simulate(model, [[1.0]])["y"][-1] - exact))
        model = model.refined()
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
