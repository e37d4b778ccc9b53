"""FMI 2 and FMI 3 FMUs, against the closed form of the lag that they simulate."""

import zipfile

import numpy as np
import pytest

from osejax.errors import InputError
from osejax.signals.trace import Status
from osejax.systems.blackbox import load_fmu

ERROR, CRASH, HANG, NOT_A_NUMBER, STOP = range(1, 6)


@pytest.fixture(params=[2, 3], ids=["FMI2", "FMI3"])
def version(request):
    return request.param


def rows(u, mode=1, enable=1):
    return np.stack(np.broadcast_arrays(np.array(u, float), mode, enable), axis=-1)


def step_responses(time, starts, levels, gain=2):
    elapsed = np.maximum(time[:, None] - np.array(starts), 0)
    return gain * (1 - np.exp(-elapsed)) @ np.diff(levels, prepend=0)


def run(path, inputs, **settings):
    trace, reasons = load_fmu(path, workers=0, **settings).run_batch(inputs[None], {})
    assert reasons == [""]
    return trace.select(0)


def test_names_bounds_and_times_come_from_the_fmu(build_fmu, version):
    model = load_fmu(build_fmu(version), search=["gain"])
    assert model.space.inputs == {"u": (0, 1), "mode": (1, 5), "enable": (0, 1)}
    assert model.space.search == {"gain": (1, 3)}
    assert (model.outputs, model.integer_outputs) == (("y", "high", "echo"), ("high", "echo"))
    assert (model.name, model.space.horizon, model.output_step) == ("plant", 4, 0.1)


def test_jumps_between_samples_are_exact(build_fmu, version):
    levels = [0.8, 0.1, 0.6]
    trace = run(build_fmu(version), rows(levels), segments=3)
    expected = step_responses(trace.time, [0, 4 / 3, 8 / 3], levels)
    np.testing.assert_allclose(trace["y"], expected, atol=1e-12)
    np.testing.assert_array_equal(trace["high"], expected > 1)


def test_workers_give_each_member_a_fresh_instance_and_its_parameters(build_fmu, version):
    model = load_fmu(build_fmu(version), segments=1, parameters={"y": 5}, workers=1)
    trace, reasons = model.run_batch(rows([[0.5]] * 3), {"gain": np.array([1.0, 3.0, 2.0])})
    assert reasons == [""] * 3
    targets = np.array([[0.5], [1.5], [1.0]])
    np.testing.assert_allclose(trace["y"], targets + (5 - targets) * np.exp(-trace.time))


def test_a_ramp_converges_at_second_order(build_fmu, version):
    errors = []
    for step in (0.1, 0.01):
        trace = run(build_fmu(version), rows([0, 1]), segments=2, interpolation="linear", step=step)
        errors.append(abs(trace["y"] - (trace.time - 1 + np.exp(-trace.time)) / 2).max())
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.05)


def test_discrete_inputs_are_rounded_and_held(build_fmu, version):
    inputs = rows([0.5] * 3, mode=[1.4, 4.0, 3.0], enable=[0.4, 0.6, 0.6])
    trace = run(build_fmu(version), inputs, segments=3, interpolation="linear", output_step=1)
    assert trace["echo"][1:].tolist() == [1, 1, 5, 5]
    np.testing.assert_allclose(trace["y"], step_responses(trace.time, [2], [0.5]), atol=1e-12)


def test_local_variables_and_a_late_start(build_fmu, version):
    path = build_fmu(version, {'startTime="0" stopTime="4"': 'startTime="10" stopTime="12"'})
    trace = run(path, rows([0]), segments=1, outputs=["clock", "steps"], output_step=1)
    np.testing.assert_allclose(trace["clock"], [10, 11, 12])
    assert trace["steps"].tolist() == [0, 1, 2]


def test_array_elements_are_named_from_one(build_fmu):
    settings = {"outputs": ["swapped[1]", "swapped[2]"], "parameters": {"pair[2]": 7}}
    trace = run(build_fmu(3), rows([0]), segments=1, **settings)
    assert (trace["swapped[1]"][-1], trace["swapped[2]"][-1]) == (7, 0)


def test_an_fmu_with_a_fixed_step_gets_only_that_step(build_fmu):
    path = build_fmu(2, fixed_step=True)
    trace = run(path, rows([0.8, 0.1]), segments=2, output_step=0.5)
    np.testing.assert_allclose(trace["y"], step_responses(trace.time, [0, 2], [0.8, 0.1]))
    with pytest.raises(InputError, match=r"fixed steps of 0\.1 s, and none ends at 1\.33"):
        run(path, rows([0, 0, 0]), segments=3)


def test_faults_fail_one_simulation_each(build_fmu, version):
    model = load_fmu(build_fmu(version), segments=2, workers=1)
    faults = np.array([ERROR, CRASH, NOT_A_NUMBER, STOP, 0])
    trace, reasons = model.run_batch(rows([[0, 1]] * 5), {"fault": faults})
    assert trace.status.tolist() == [
        Status.RAISED,
        Status.CRASHED,
        Status.DIVERGED,
        Status.ENDED_EARLY,
        Status.OK,
    ]
    assert "at time 2 s" in reasons[0] and "valve 3 is stuck" in reasons[0]
    assert "'y' is NaN at time 2.1 s" in reasons[2]
    assert "stops at 2.1 s" in reasons[3]
    np.testing.assert_allclose(trace["y"][4], step_responses(trace.time, [2], [1]), atol=1e-12)


def test_an_fmu_that_hangs_is_stopped(build_fmu):
    model = load_fmu(build_fmu(2), segments=1, parameters={"fault": HANG}, timeout=0.2, workers=1)
    assert model.run_batch(rows([[1]]), {})[0].status.tolist() == [Status.TIMED_OUT]


def test_options_complete_what_the_fmu_leaves_out(build_fmu, version):
    path = build_fmu(version, {' min="0" max="1"': "", ' stopTime="4"': ""})
    with pytest.raises(InputError, match="gives no stop time"):
        load_fmu(path)
    with pytest.raises(InputError, match=r"no bounds for 'u'.*--input u=0:1"):
        load_fmu(path, horizon=2)
    assert load_fmu(path, horizon=2, inputs={"u": (-1, 1)}).space.inputs["u"] == (-1, 1)
    assert load_fmu(path, horizon=2, require_bounds=False).space.inputs["u"] == (0, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": {"mod": (0, 1)}}, "unknown input 'mod'. Did you mean 'mode'"),
        ({"outputs": ["hihg"]}, "unknown variable 'hihg'. Did you mean 'high'"),
        ({"parameters": {"gian": 1}}, "unknown parameter 'gian'. Did you mean 'gain'"),
        ({"search": ["fault"]}, "no bounds for 'fault'"),
        ({"step": 0}, "step must be"),
    ],
)
def test_bad_options_are_refused(build_fmu, settings, message):
    with pytest.raises(InputError, match=message):
        load_fmu(build_fmu(2), **settings)


def test_unusable_files_are_refused(build_fmu, tmp_path):
    (tmp_path / "text.fmu").write_text("hello")
    zipfile.ZipFile(tmp_path / "empty.fmu", "w").close()
    for path, message in {
        tmp_path / "absent.fmu": "no such file",
        tmp_path / "text.fmu": "is not an FMU",
        tmp_path / "empty.fmu": "no readable modelDescription.xml",
        build_fmu(2, {"<CoSimulation": "<ModelExchange"}): "not an FMI 2 or FMI 3 co-simulation",
        build_fmu(2, platform="other"): "has no binary for",
    }.items():
        with pytest.raises(InputError, match=message):
            load_fmu(path)
