"""An edited model never gets the stored verdict, and an unchanged one is never another job."""

import functools
import warnings

import numpy as np
import pytest
from scipy.interpolate import interp1d

import osejax
from osejax import InputError, Notice
from osejax.store.digests import digest_of_code

pytestmark = pytest.mark.filterwarnings("ignore::osejax.Notice")


def falsify(function, out, budget=16, **options):
    settings = {"inputs": {"u": (0, 1)}, "outputs": ["y"], "horizon": 1, "name": "box"}
    model = osejax.BlackBox(function, workers=0, **settings)
    return osejax.falsify(model, "always (y < 5)", "uniform", budget=budget, out=out, **options)


def through(curve):
    return lambda scenario: {"y": curve(scenario.inputs["u"](scenario.time))}


@pytest.mark.parametrize(
    ("curve", "keep"),
    [
        (lambda gain: interp1d([0, 1], [0, gain]), None),
        pytest.param(lambda gain: np.poly1d([gain, 0]), (), marks=pytest.mark.slow),
    ],
)
def test_a_change_that_no_digest_sees(tmp_path, curve, keep):
    falsify(through(curve(1)), tmp_path, keep=keep)
    for gain in (100, 1.001):
        with pytest.raises(InputError, match=r"another job.*another trace"):
            falsify(through(curve(gain)), tmp_path, keep=keep)
    assert falsify(through(curve(1)), tmp_path, budget=32, keep=keep).simulations == 32


def test_a_change_that_no_stored_input_meets(tmp_path):
    def clipped(limit):
        return through(lambda u: np.where(u > limit, 9, u))

    falsify(clipped(2.0), tmp_path)
    with pytest.raises(InputError, match=r"another job.*code"):
        falsify(clipped(0.9999), tmp_path)


def test_resuming_repeats_three_inputs_apart_from_the_budget(tmp_path):
    calls = 0

    def counting(scenario):
        nonlocal calls
        calls += 1
        return {"y": scenario.inputs["u"](scenario.time)}

    falsify(counting, tmp_path)
    with pytest.warns(Notice, match="3 inputs, simulated apart from the budget"):
        assert falsify(counting, tmp_path, budget=32).simulations == 32
    assert calls == 35


def test_a_box_that_differs_from_itself_gets_a_notice(tmp_path):
    rng = np.random.default_rng(0)
    noisy = through(lambda u: u + 0.01 * rng.normal(size=u.shape))
    falsify(noisy, tmp_path)
    with warnings.catch_warnings(record=True, action="always") as told:
        assert falsify(noisy, tmp_path, budget=32).simulations == 32
    assert any("differs from itself" in str(notice.message) for notice in told)


class Plant:
    def __init__(self, gain):
        self.gain, self.calls = gain, 0

    def __call__(self):
        self.calls += 1
        return self.gain


def test_the_digest_sees_code_and_settings_but_no_comment_or_counter():
    used = Plant(1)
    used()
    assert digest_of_code(used) == digest_of_code(Plant(1)) != digest_of_code(Plant(2))

    def plain(x, gain):
        return gain * x

    def documented(x, gain):
        """The same."""
        # As above.
        return gain * x

    same, other = (functools.partial(documented, gain=gain) for gain in (1, 2))
    assert digest_of_code(functools.partial(plain, gain=1)) == digest_of_code(same)
    assert digest_of_code(same) != digest_of_code(other)
