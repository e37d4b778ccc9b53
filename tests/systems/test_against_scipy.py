"""Solvers, interpolation and tables against SciPy."""

import diffrax
import jax
import numpy as np
import pytest
from scipy import integrate, interpolate

from osejax import Status, System, Table, simulate

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("solver", "stiffness"), [(diffrax.Kvaerno5(), 1000.0), (diffrax.Dopri5(), 1.0)]
)
@pytest.mark.slow
def test_adaptive_steps_on_van_der_pol(solver, stiffness):
    def rates(y, v, push):
        return v, stiffness * ((1 - y**2) * v - y + push)

    model = System(
        inputs={"push": (-1, 1)},
        outputs=["y"],
        horizon=2,
        segments=2,
        output_step=0.1,
        state={"y": 2.0, "v": 0.0},
        vector_field=lambda t, x, u, p: dict(
            zip("yv", rates(x["y"], x["v"], u["push"]), strict=True)
        ),
        solver=solver,
        controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        max_substeps=2000,
    )
    state, expected = [2.0, 0.0], [2.0]
    for push in (0.3, -0.4):
        piece = integrate.solve_ivp(
            lambda t, x, push=push: rates(*x, push),
            (0, 1),
            state,
            "Radau",
            np.linspace(0.1, 1, 10),
            rtol=1e-9,
            atol=1e-9,
        )
        state = piece.y[:, -1]
        expected += list(piece.y[0])
    trace = simulate(model, [[0.3], [-0.4]])
    assert trace.status == Status.OK
    np.testing.assert_allclose(trace["y"], expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_inputs_between_rows(kind):
    times = np.array([0, 0.33, 1, 2.5, 2.75, 4])
    rows = np.random.default_rng(1).uniform(-1, 1, (6, 1))
    model = System(
        inputs={"u": (-1, 1)},
        outputs=["u", "y"],
        horizon=4,
        segments=times,
        interpolation=kind,
        state={"y": 0.0},
        vector_field=lambda t, x, u, p: {"y": u["u"]},
    )
    if kind == "cubic":
        curve = interpolate.PchipInterpolator(times, rows[:, 0])
    else:
        curve = interpolate.make_interp_spline(times, rows[:, 0], k=1)
    trace = simulate(model, rows)
    np.testing.assert_allclose(trace["u"], curve(model.time), atol=1e-12)
    np.testing.assert_allclose(trace["y"], curve.antiderivative()(model.time), atol=1e-12)


@pytest.mark.parametrize("shape", [(5,), (300,), (4, 6), (20, 20)])
def test_tables_interpolate_and_extrapolate(shape):
    random = np.random.default_rng(2)
    axes = [np.cumsum(random.uniform(0.5, 2, size)) for size in shape]
    values = random.normal(size=shape)
    at = [random.uniform(axis[0] - 3, axis[-1] + 3, 200) for axis in axes]
    expected = interpolate.RegularGridInterpolator(
        axes, values, bounds_error=False, fill_value=None
    )(np.transpose(at))
    np.testing.assert_allclose(jax.jit(Table(*axes, values))(*at), expected, atol=1e-10)
