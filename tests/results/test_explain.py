import numpy as np
import pytest

import osejax

GUARDED = "always[0,8] ((y > 6) implies (eventually[0,2] (y < 20)))"


def test_a_violation_names_its_predicate_instant_and_value(make_verdict):
    text = make_verdict("always[0,8] (y < 5)", 0.75).explain()
    assert text == "Violated by 1: y < 5 fails from 7 s to 8 s, most clearly at 8 s (y is 6)."


def test_doubtful_violations_say_why(make_verdict, unjudged):
    assert "marginal" in make_verdict("always (y < 5)", 1, marginal=True).explain()
    assert "trace ends at 10 s" in make_verdict("always (eventually[1,2] (y < 99))", 0).explain()
    assert unjudged.explain().startswith("Not judged")


def test_the_closest_trace_gives_its_margin_and_is_no_proof(make_verdict):
    text = make_verdict("always (y < 5)", 0.25).explain()
    assert "margin of 2.5" in text and "no proof" in text and "premise" not in text


@pytest.mark.parametrize(
    ("library", "expected"),
    [
        ({"levels": (0.1, 0.7)}, "y > 6 was never met in the 2 traces that the run's library kept"),
        ({"levels": (0.1, 0.9)}, "does not meet the premise y > 6, but others in the run do"),
        ({"levels": (0.1, 0.9), "status": (0, 1)}, "never met in the 1 trace that"),
        ({"levels": (0.1, 0.9), "keep": ("full",)}, "never met on the closest trace"),
    ],
)
def test_never_is_judged_over_the_library(make_verdict, make_run, library, expected):
    # At 0.7, y passes 6 only after the window in which the premise counts.
    text = make_run(make_verdict(GUARDED, 0.1), **library)["R"].explain()
    assert expected in text
    assert ("Warning" in text) == ("never" in expected)


def test_a_counterexample_outside_the_library_meets_a_premise_too(make_verdict, make_run):
    run = make_run(make_verdict(GUARDED, 0.1), make_verdict("always (y < 5)", 1, "OTHER"))
    assert "never" not in run["R"].explain()


def test_a_search_gives_notice_of_a_premise_that_no_run_met(tank):
    requirements = {
        "IDLE": "always ((y > 50) implies (full == 1))",
        "TESTED": "always ((y > 0.5) implies (y < 50))",
    }
    result = osejax.falsify(tank, requirements, "uniform", budget=30, runs=2)
    (notice,) = result.notices
    assert notice.startswith("IDLE: the premise y > 50 was never met in the 60 traces")
    assert "never met in the 30 traces" in result["IDLE"].explain()
    assert "never" not in result["TESTED"].explain()


def test_the_plot_shows_only_what_shifts_and_booleans_read(make_verdict):
    verdict = make_verdict("always (not full implies y[t+2] - y < time)", 0.5)
    shown = {ax.get_ylabel(): ax for ax in verdict.plot().axes}
    curve, threshold = (line.get_ydata() for line in shown["y[t+2] - y"].lines[:2])
    time = verdict.trace.time
    np.testing.assert_allclose(curve, np.where(time <= 8, 1, np.nan))
    np.testing.assert_allclose(threshold, time)
    assert not [line for line in shown["full"].lines if line.get_linestyle() == "--"]
