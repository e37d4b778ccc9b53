"""Every solver and controller that diffrax ships, against `diffeqsolve`."""

import functools
import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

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
        return kind(root_finder=diffrax.VeryChord(rtol=1e-7, atol=1e-7), root_find_max_steps=50)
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


def by_diffrax(solver, step, controller=None, push=1.0):
    """The pendulum's samples, by `diffeqsolve`."""
    steps = round(1 / step)
    saving = {"ts": np.arange(11) / 10} if controller else {"t0": True, "steps": steps // 10}
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, push: pendulum(t, x, {"u": push}, None)),
        solver,
        0.0,
        1.0,
        step,
        {"y": 1.0, "v": 0.0},
        jnp.asarray(push),
        saveat=diffrax.SaveAt(**saving),
        stepsize_controller=controller or diffrax.ConstantStepSize(),
        max_steps=100_000 if controller else steps,
    ).ys["y"]


@functools.cache
def exact():
    def rates(t, y):
        return [y[1], np.cos(3 * t) - 4 * np.sin(y[0]) - 0.2 * y[1]]

    return solve_ivp(rates, (0, 1), [1, 0], t_eval=np.arange(11) / 10, rtol=1e-11, atol=1e-11).y[0]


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
    expected = by_diffrax(solver, 0.025)
    if isinstance(solver, diffrax.ReversibleHeun):  # restarted at each step, it is Heun's method
        assert abs(found - exact()).max() < 2 * abs(expected - exact()).max()
        expected = by_diffrax(diffrax.Heun(), 0.025)
    np.testing.assert_allclose(found, expected, atol=1e-8)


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
    assert trace.status == Status.OK
    # diffeqsolve cannot run a wrapped implicit solver.
    same = solver.solver if name(solver) == "HalfSolver(ImplicitEuler)" else solver
    theirs = abs(by_diffrax(same, 0.1, PID) - exact()).max()
    assert abs(trace["y"] - exact()).max() < 2 * theirs + 1e-7


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("kind", "differentiate"), [(diffrax.ImplicitEuler, jax.grad), (diffrax.Kvaerno5, jax.jacfwd)]
)
def test_derivatives_of_implicit_steps_agree_with_diffeqsolve(kind, differentiate):
    solver = built(kind)
    model = swinging(solver, step=0.025)
    above, below = (by_diffrax(solver, 0.025, push=push)[-1] for push in (1.01, 0.99))
    found = differentiate(lambda push: simulate(model, [[push]])["y"][-1])(1.0)
    np.testing.assert_allclose(found, (above - below) / 0.02, rtol=1e-5)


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
    errors = []
    for _ in range(3):
        errors.append(abs(simulate(model, [[1.0]])["y"][-1] - exact()[-1]))
        model = model.refined()
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
