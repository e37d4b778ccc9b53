"""What the FMI standards ask of an importer. The plant aborts at a call that they forbid."""

import os

import numpy as np
import pytest

import osejax
from osejax.errors import InputError, Notice
from osejax.signals.trace import Status
from osejax.systems.blackbox import load_fmu

fmpy = pytest.importorskip("fmpy")

ERROR, CRASH, HANG, _, STOP, STOP_HALFWAY, DISCARD, FATAL, EARLY = range(1, 10)
STOP_TIME, LOADS, TABLE, LABEL_LENGTH, SPARE, SIZE, SUM, WEIGHTS = range(14, 22)
ONCE = {"<CoSimulation": '<CoSimulation canBeInstantiatedOnlyOncePerProcess="true"'}
PARAMETER = 'causality="parameter" variability="fixed"'
SIZED = [
    f'<UInt64 name="n" valueReference="{SIZE}" causality="structuralParameter" '
    'variability="fixed" start="2" max="8"/>',
    f'<Float64 name="w" valueReference="{WEIGHTS}" {PARAMETER} start="1 2">'
    f'<Dimension valueReference="{SIZE}"/></Float64>',
    f'<Float64 name="sum" valueReference="{SUM}"/>',
]


@pytest.fixture(params=[2, 3], ids=["FMI2", "FMI3"])
def version(request):
    return request.param


def declare(version, name, reference, role="", values="", kind=None):
    start = f'name="{name}" valueReference="{reference}" {role}'
    if version == 2:
        return f"<ScalarVariable {start}><{kind or 'Real'} {values}/></ScalarVariable>"
    return f"<{kind or 'Float64'} {start} {values}/>"


def rows(u):
    return np.stack(np.broadcast_arrays(np.array(u, float), 1, 1), axis=-1)


def run(path, u=(0.5,), **settings):
    model = load_fmu(path, workers=0, segments=len(u), **settings)
    traces, (reason,) = model.run_batch(rows([u]), {})
    return traces.select(0), reason


def in_fmpy(path, u=0.5, interval=0.1, **start_values):
    given = {"u": u, "mode": 1, "enable": True, **start_values}
    return fmpy.simulate_fmu(str(path), False, start_values=given, output_interval=interval)


def lag(time, u=0.5, gain=2):
    return gain * u * (1 - np.exp(-time))


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("count", [20, pytest.param(5000, marks=pytest.mark.slow)])
def test_the_library_is_loaded_once(build_fmu, version, workers, count):
    path = build_fmu(version, extra=[declare(version, "loads", LOADS)])
    settings = {"segments": 1, "output_step": 2, "outputs": ["y", "loads"], "workers": workers}
    model, u = load_fmu(path, **settings), np.linspace(0, 1, count)[:, None]
    traces, reasons = model.run_batch(rows(u), {})
    assert set(reasons) == {""}
    np.testing.assert_allclose(traces["y"], lag(traces.time, u), atol=1e-12)
    again = load_fmu(path, **settings) if workers == 0 else model.replace(step=1)
    assert set(again.run_batch(rows(u[:1]), {})[0]["loads"].flat) == set(traces["loads"].flat)
    assert np.ptp(traces["loads"]) == 0


@pytest.mark.parametrize(
    ("workers", "count"), [(0, 5), (1, 5), pytest.param(0, 5000, marks=pytest.mark.slow)]
)
def test_one_instance_in_a_process(build_fmu, workers, count):
    model = load_fmu(build_fmu(2, ONCE, quirk="once"), segments=1, output_step=2, workers=workers)
    u, faults = np.linspace(1, 0, count)[:, None], np.zeros(count)
    faults[0] = CRASH
    traces, reasons = model.run_batch(rows(u), {"fault": faults})
    assert traces.status[0] == Status.CRASHED and "SIGKILL" in reasons[0]
    assert set(reasons[1:]) == {""} and "PLANT_WAS_USED" not in os.environ
    np.testing.assert_allclose(traces["y"][1:], lag(traces.time, u[1:]), atol=1e-12)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_second_instance_that_is_refused_gets_a_new_library(build_fmu, workers):
    model = load_fmu(build_fmu(3, quirk="single"), segments=1, workers=workers)
    assert model.run_batch(rows([[0.5]] * 4), {})[1] == [""] * 4


@pytest.mark.parametrize(
    ("workers", "count"), [(0, 2), (1, 2), pytest.param(1, 1100, marks=pytest.mark.slow)]
)
def test_nothing_is_called_after_a_fatal_status(build_fmu, workers, count):
    path = build_fmu(2 + workers, quirk=f"fatal {workers} {count}")  # a library of its own
    model = load_fmu(path, segments=1, parameters={"fault": FATAL}, workers=workers)
    traces, reasons = model.run_batch(rows([[1], [0.5]] * count), {})
    assert all("(fatal)" in reason for reason in reasons[::2]) and set(reasons[1::2]) == {""}
    np.testing.assert_allclose(traces["y"][-1], lag(traces.time), atol=1e-12)


@pytest.mark.parametrize("fixed_step", [False, True])
@pytest.mark.parametrize(("horizon", "step"), [(86400, 900), (0.3, 0.1), (0.7, 0.1), (5.9, 0.01)])
def test_the_stop_time_is_exact_and_never_passed(build_fmu, version, fixed_step, horizon, step):
    path = build_fmu(version, fixed_step=fixed_step, extra=[declare(version, "stop", STOP_TIME)])
    trace, reason = run(path, outputs=["stop"], horizon=horizon, output_step=step, step=step)
    assert (reason, trace["stop"][-1]) == ("", horizon)


def test_a_suggested_step_is_no_cap(build_fmu, version):
    path = build_fmu(version, {'stopTime="4" stepSize="0.1"': 'stopTime="600" stepSize="0.002"'})
    settings = {"outputs": ["steps"], "output_step": 6}
    assert run(path, **settings)[0]["steps"][-1] == 100
    assert run(path, step=2, **settings)[0]["steps"][-1] == 300
    model = load_fmu(path, workers=0, segments=1, **settings).replace(step=3)
    assert osejax.simulate(model, rows([0]))["steps"][-1] == 200


def test_resources_are_found(build_fmu, version):
    path = build_fmu(version, extra=[declare(version, "table", TABLE)])
    assert run(path, outputs=["table"])[0]["table"][0] == 42


def test_an_fmu_that_ends_the_simulation_gives_what_fmpy_gets(build_fmu, version):
    path = build_fmu(version)
    trace, _ = run(path, [1], parameters={"fault": STOP}, output_step=1)
    assert trace.status == Status.ENDED_EARLY
    np.testing.assert_allclose(trace["y"][:2], in_fmpy(path, 1, 1, fault=STOP)["y"])
    assert np.isnan(trace["y"][2:]).all()


def test_an_end_between_samples_keeps_the_last_value(build_fmu, version):
    model = load_fmu(build_fmu(version), workers=0, parameters={"fault": STOP_HALFWAY})
    traces, (reason,) = model.replace(segments=2, output_step=1).run_batch(rows([[0, 1]]), {})
    assert "stops at 2.5 s" in reason
    assert np.nanmax(traces["y"]) == pytest.approx(lag(0.5, u=1))


def test_an_end_at_the_horizon_is_a_whole_trace(build_fmu, version):
    trace, reason = run(build_fmu(version), [0, 0, 0, 1], parameters={"fault": STOP}, output_step=1)
    assert (trace.status, reason) == (Status.OK, "")
    assert trace["y"][-1] == pytest.approx(lag(1, u=1))


@pytest.mark.parametrize("fault", [ERROR, DISCARD])
def test_a_failure_keeps_the_samples_before_it(build_fmu, version, fault):
    trace, reason = run(build_fmu(version), [0.5, 1], parameters={"fault": fault}, output_step=1)
    assert trace.status == Status.RAISED and "at time 2 s" in reason
    np.testing.assert_allclose(trace["y"], [*lag(np.arange(3)), np.nan, np.nan])


def test_an_early_return_is_not_taken_for_the_whole_step(build_fmu):
    trace, _ = run(build_fmu(3), [1], parameters={"fault": EARLY})
    np.testing.assert_allclose(trace["y"], lag(trace.time, u=1), atol=1e-12)


def test_an_alias_is_the_same_variable(build_fmu, version):
    if version == 2:
        path = build_fmu(
            2,
            extra=[
                declare(2, "v", 0, 'causality="input"', 'start="0"'),
                declare(2, "k", 7, PARAMETER, 'start="2"'),
            ],
        )
    else:
        aliased = {'max="1"/>': 'max="1"><Alias name="v"/></Float64>'}
        path = build_fmu(3, aliased | {'max="3"/>': 'max="3"><Alias name="k"/></Float64>'})
    model = load_fmu(path, inputs={"v": (0, 0.5)})
    assert model.space.inputs == {"u": (0, 0.5), "mode": (1, 5), "enable": (0, 1)}
    for name in ("gain", "k"):
        trace, _ = run(path, parameters={name: 3}, outputs=["y", "v"])
        np.testing.assert_allclose(trace["y"], lag(trace.time, gain=3), atol=1e-12)
        assert set(trace["v"]) == {0.5}
    with pytest.raises(InputError, match="are one variable"):
        load_fmu(path, parameters={"k": 3}, search=["gain"])


def test_the_described_start_value_is_set_where_the_binary_differs(build_fmu, version):
    path = build_fmu(version, {'start="2" min': 'start="3" min'})
    expected = in_fmpy(path, gain=3)["y"]
    for given in ({"gain": 3}, {}, load_fmu(path).parameters):
        np.testing.assert_allclose(run(path, parameters=given)[0]["y"], expected, atol=1e-12)


@pytest.mark.parametrize("edits", [{}, ONCE], ids=["shared", "once"])
def test_a_parameter_that_cannot_be_set_may_keep_its_start(build_fmu, edits):
    path = build_fmu(2, edits, extra=[declare(2, "sealed", 98, PARAMETER, 'start="1"')])
    assert run(path)[1] == ""
    assert "fmi2SetReal failed" in run(path, parameters={"sealed": 2})[1]


def test_items_strings_and_booleans_are_set(build_fmu, version):
    extra = [
        declare(
            version, "choice", SPARE, PARAMETER, 'declaredType="Mode" start="1"', "Enumeration"
        ),
        declare(version, "length", LABEL_LENGTH),
        declare(version, "flag", TABLE, PARAMETER, 'start="false"', "Boolean"),
    ]
    path, outputs = build_fmu(version, extra=extra), ["choice", "length", "flag"]
    given = {"choice": "sport", "label": "größe", "flag": True}
    trace, _ = run(path, outputs=outputs, parameters=given)
    assert [trace[name][0] for name in outputs] == [5, len("größe".encode()), 1]
    trace = osejax.simulate(load_fmu(path, outputs=outputs, workers=0), rows([0] * 10), given)
    assert [trace[name][0] for name in outputs] == [5, len("größe".encode()), 1]
    with pytest.raises(InputError, match=r"unknown item 'sprot'. Did you mean 'sport'"):
        load_fmu(path, parameters={"choice": "sprot"})
    with pytest.raises(InputError, match="'choice' cannot be 9"):
        load_fmu(path, parameters={"choice": 9})
    with pytest.warns(Notice, match="choice cannot be 4, so the FMU gets 5"):
        load_fmu(path, parameters={"choice": 4})


def test_structural_parameters_size_arrays(build_fmu):
    path, outputs = build_fmu(3, extra=SIZED), ["sum", "w[3]"]
    assert run(path, outputs=["sum"])[0]["sum"][-1] == 3
    trace, _ = run(path, outputs=outputs, parameters={"n": 3, "w": [1, 2, 4]})
    assert (trace["sum"][-1], trace["w[3]"][-1]) == (7, 4)
    with pytest.raises(InputError, match="give all 3 of its elements"):
        load_fmu(path, parameters={"n": 3, "w[1]": 1})
    with pytest.raises(InputError, match="'n' cannot be 9: the FMU allows 0 to 8"):
        load_fmu(path, parameters={"n": 9})
    for change in ({"parameters": {"n": 3}}, {"search": {"n": (2, 3)}}):
        with pytest.raises(InputError, match="sets the size of arrays"):
            load_fmu(path).replace(**change)


@pytest.mark.parametrize(
    ("kind", "value", "beyond"),
    [("Int8", -128, 128), ("UInt64", 2**63, -1), ("Float32", 0.5, 1e39)],
)
def test_each_type_takes_its_whole_range_and_no_more(build_fmu, kind, value, beyond):
    path = build_fmu(3, extra=[declare(3, "p", SPARE, PARAMETER, 'start="0"', kind)])
    assert run(path, outputs=["p"], parameters={"p": value})[0]["p"][0] == value
    with pytest.raises(InputError, match=f"'p' cannot be .*its type, {kind},"):
        load_fmu(path, parameters={"p": beyond})


def test_an_input_cannot_wrap_around(build_fmu):
    path = build_fmu(3, extra=[declare(3, "i", SPARE, 'causality="input"', 'start="0"', "Int8")])
    model = load_fmu(path, inputs={"i": (0, 100)}, segments=1, workers=0)
    for attempt in (
        lambda: load_fmu(path, inputs={"i": (0, 200)}),
        lambda: model.replace(inputs={"i": (0, 200)}),
        lambda: osejax.simulate(model, np.array([[0, 1, 1, 200.0]])),
    ):
        with pytest.raises(InputError, match=r"'i' cannot be 200: .* -128 to 127"):
            attempt()


def test_a_parameter_keeps_to_the_range_of_its_declared_type(build_fmu):
    share = '<Float64Type name="Share" min="0" max="1"/></TypeDefinitions>'
    extra = [declare(3, "p", SPARE, PARAMETER, 'declaredType="Share" start="0"')]
    path = build_fmu(3, {"</TypeDefinitions>": share}, extra=extra)
    model = load_fmu(path, segments=1, workers=0)
    for attempt in (
        lambda: load_fmu(path, parameters={"p": 2}),
        lambda: load_fmu(path, search={"p": (0, 2)}),
        lambda: model.replace(parameters={"p": 2}),
        lambda: model.run_batch(rows([[0], [0]]), {"p": np.array([1, 2])}),
    ):
        with pytest.raises(InputError, match="'p' cannot be 2: the FMU allows 0 to 1"):
            attempt()
    with pytest.warns(Notice, match="bounds of u go beyond"):
        load_fmu(path, inputs={"u": (0, 2)})


@pytest.mark.filterwarnings("error")
def test_instants_between_internal_steps_get_a_notice(build_fmu):
    path = build_fmu(3, {"<CoSimulation": '<CoSimulation fixedInternalStepSize="0.2"'})
    load_fmu(path, output_step=0.4)
    with pytest.warns(Notice, match="internal steps of 0.2 s, and some output samples"):
        load_fmu(path, output_step=0.1)
    with pytest.warns(Notice, match="some input jumps"):
        load_fmu(path, output_step=0.4, segments=3)


def test_the_variables_that_requirements_name_are_recorded(build_fmu, version):
    model = load_fmu(build_fmu(version), requirements="always (steps < 50 and y < clock + 9)")
    assert model.outputs == ("y", "high", "echo", "steps", "clock")
    assert model.integer_outputs == ("high", "echo", "steps")
    more = model.replace(record=["y", "gain"], workers=0)
    assert set(osejax.simulate(more, rows([0] * 10))["gain"]) == {2}
    (verdict,) = osejax.falsify(model.replace(workers=0), "always (gain > 3)", "uniform", budget=2)
    assert verdict.falsified and verdict.robustness == -1
