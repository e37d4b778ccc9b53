"""Every point decodes to an admissible input, limits are reachable, and bad shapes are refused."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from osejax import Choice, Input, InputError, InputSpace

SPACE = InputSpace(
    {
        "throttle": (0, 61.1),
        "engine": Input((900, 1100), segments=1),
        "load": Input((0, 0.2), segments=10, rate=0.01),
        "ref": Input((0, 1), segments=3, dwell=2.0),
        "mode": Choice([0, 1, 5]),
        "wind": Input((-1, 1), segments=[0, 1.25, 7, 9], interpolation="cubic"),
        "stair": Input((0, 9), segments=5, interpolation="constant", rate=0.5),
    },
    horizon=10,
    segments=4,
    search={"seed": range(100), "gain": (1, 2), "flag": (False, True)},
    output_step=0.1,
)
FINE = np.arange(2001) / 200


def points(count=200):
    """Uniform ones, and corners."""
    rng = np.random.default_rng(0)
    return np.concatenate([draw := rng.random((count, SPACE.size)), draw.round()])


def signals(point, time=FINE):
    return SPACE.signals(SPACE.decode(point)[0], time)


def changes(values):
    return FINE[1:][np.diff(values) != 0]


def test_a_point_has_an_entry_for_each_control_point_parameter_and_jump():
    assert SPACE.size == (4 + 1 + 10 + 3 + 4 + 4 + 5) + 3 + 2


def test_every_point_is_admissible():
    for point in points():
        u, p = signals(point), SPACE.decode(point)[1]
        for name, (lower, upper) in SPACE.inputs.items():
            assert lower - 1e-12 <= u[name].min() <= u[name].max() <= upper + 1e-12
        assert set(changes(u["throttle"])) <= {2.5, 5, 7.5}
        assert np.ptp(u["engine"]) == 0
        assert abs(np.diff(u["load"])).max() <= 0.01 / 200 * (1 + 1e-9)
        assert abs(np.diff(u["stair"])).max() <= 1 + 1e-12
        jumps = changes(u["ref"])
        assert len(jumps) <= 2 and np.diff([0, *jumps, 10]).min() >= 2 - 1e-9
        assert set(u["mode"]) <= {0, 1, 5}
        assert p["seed"] in range(100) and p["flag"] in (0, 1)


def test_the_limits_are_reachable():
    ones = np.ones(SPACE.size)
    rising = np.where(np.arange(SPACE.size) < len(SPACE.names), 0, ones)
    assert signals(rising)["load"] == pytest.approx(0.01 * FINE)
    assert changes(signals(rising)["ref"]).tolist() == [6]
    jumps = [changes(signals(point)["ref"]).tolist() for point in points()]
    assert [2, 4] in jumps and [6, 8] in jumps and [2, 8] in jumps
    assert [SPACE.values(k * ones)[1]["seed"] for k in (0, 1)] == [0, 99]


def test_each_choice_is_equally_likely():
    rows = SPACE.decode(np.random.default_rng(1).random((3000, SPACE.size)))[0]
    _, counts = np.unique(rows[:, 0, SPACE.names.index("mode")], return_counts=True)
    assert counts == pytest.approx([1000] * 3, abs=90)


def test_a_cubic_input_keeps_to_its_own_control_points():
    u, knots = signals(points()[0]), np.array([0, 1.25, 7, 9])
    expected = PchipInterpolator(knots, signals(points()[0], knots)["wind"])
    assert u["wind"] == pytest.approx(expected(np.minimum(FINE, 9)), abs=1e-12)


def test_encoding_undoes_decoding():
    rows, parameters = SPACE.decode(points())
    again, others = SPACE.decode(SPACE.encode(rows, parameters))
    assert again == pytest.approx(rows, abs=1e-9)
    assert all(others[name] == pytest.approx(value) for name, value in parameters.items())


@pytest.mark.slow
def test_the_search_and_the_replay_decode_alike():
    near = np.array([1 / 3, 2 / 3, 0.07, 0.29, 0.57], np.float32)
    edges = np.concatenate([near, np.nextafter(near, 0), np.nextafter(near, 1)])
    given = np.concatenate([points(), edges[:, None] * np.ones(SPACE.size)]).astype(np.float32)
    (rows, parameters), (exact, others) = SPACE.decode(jnp.asarray(given)), SPACE.decode(given)
    np.testing.assert_allclose(rows, exact, 1e-6, 1e-5)
    np.testing.assert_array_equal(parameters["seed"], others["seed"])


def test_without_searched_jumps_there_is_a_row_for_each_control_point():
    inputs = {"a": (0, 1), "b": Input((0, 1), segments=3, interpolation="linear")}
    space = InputSpace(inputs, 6, 3)
    assert space.times.tolist() == [0, 2, 3, 4, 6]
    rows = space.decode([0.1, 0.0, 0.2, 0.6, 0.3, 0.0])[0]
    assert pytest.approx(np.array([[0.1, 0.2, 0.2, 0.3, 0.3], [0, 0.4, 0.6, 0.4, 0]])) == rows.T


@pytest.mark.parametrize(
    "given", [(False, True), [True, False], {1, 0}, range(2), np.array([1, 0])]
)
def test_booleans_and_sets_are_choices(given):
    space = InputSpace({"on": Choice(given) if isinstance(given, np.ndarray) else given}, 1, 3)
    assert space.decode([0.2, 0.49, 0.6])[0].ravel().tolist() == [0, 0, 1]
    assert space.inputs == {"on": (0, 1)}


def test_bounds_that_are_read_bring_their_choice_and_shape():
    assert InputSpace(SPACE.inputs, 10, 4, search=SPACE.search, output_step=0.1) == SPACE


def test_a_wide_range_is_not_listed():
    space = InputSpace({}, 1, search={"seed": range(2**63)})
    assert [space.values([end])[1]["seed"] for end in (0, 1)] == [0, 2.0**63]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Choice([]), "at least one value"),
        (set, "at least one value"),
        (lambda: range(3, 0), "at least one value"),
        (lambda: Choice(["low", "high"]), "Number any modes"),
        (lambda: Choice([0, np.nan]), "finite numbers"),
        (lambda: Choice(3), "a list"),
        (lambda: Choice([2**53 + 1]), "exact only"),
        (lambda: (0, 1, 2), r"write Choice\("),
        (Input, r"must be \(lower, upper\)"),
        (lambda: Input((0, 1), rate=0), "segments=1"),
        (lambda: Input((0, 1), rate=-1), "rate must be"),
        (lambda: Input((0, 1), rate=np.nan), "rate must be"),
        (lambda: Input((0, 1), rate=1, interpolation="cubic"), "Make it linear"),
        (lambda: Input({0, 1}, rate=1), "has no rate"),
        (lambda: Input({0, 1}, interpolation="linear"), "cannot be linear"),
        (lambda: Input((0, 1), dwell=-1), "dwell must be"),
        (lambda: Input((0, 1), dwell=1, rate=1), "has no rate"),
        (lambda: Input((0, 1), dwell=1, segments=[0, 3]), "as a number"),
        (lambda: Input((0, 1), dwell=4, segments=3), "'u' cannot have 3 segments of at least 4 s"),
        (lambda: Input((0, 1), segments=0), "segments must be"),
        (lambda: Input((0, 1), interpolation="liner"), "mean 'linear'"),
        (lambda: Input((1, 0), segments=2), "reversed"),
    ],
)
def test_a_bad_declaration_is_refused(declare, message):
    with pytest.raises(InputError, match=message):
        InputSpace({"u": declare()}, 10, 2)


def test_a_parameter_has_no_shape_in_time():
    with pytest.raises(InputError, match="no shape in time"):
        InputSpace({}, 1, search={"k": Input((0, 1), segments=2)})
