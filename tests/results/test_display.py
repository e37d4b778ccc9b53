import html
import io
import subprocess
import sys

import numpy as np
import pytest
from rich.console import Console

import osejax


def row(shown, name):
    return next(line.split() for line in str(shown).splitlines() if line.startswith(f"{name} "))[1:]


def through_rich(shown, width):
    console = Console(file=io.StringIO(), width=width)
    console.print(shown)
    return console.file.getvalue()


def test_one_run_lists_verdict_robustness_and_simulations(
    make_verdict, make_run, make_result, unjudged
):
    run = make_run(
        make_verdict("always (y < 5)", 0.75, "HIGH", first=1234),
        make_verdict("always (y > -5)", -0.25, "LOW"),
        make_verdict("always (y < 5)", 0.75, "THIN", marginal=True),
        make_verdict("always (eventually[1,2] (y < 99))", 0, "CUT"),
        unjudged,
        failed=7,
        backward_passes=93,
    )
    result = make_result(run, notices=("Mind the gap.",))
    for shown in (result, run):
        assert row(shown, "HIGH") == ["falsified", "-2.5", "1,234"]
        assert row(shown, "LOW") == ["not", "falsified", "2.5", "-"]
        assert row(shown, "THIN")[-1] == "marginal"
        assert row(shown, "CUT") == ["falsified", "-inf", "1", "cut", "only"]
        assert row(shown, "LOST") == ["not", "judged", "-", "-"]
    assert through_rich(result, 200) == f"{result}\n" == f"{result!r}\n"
    for text in (str(result), result._repr_html_()):
        for part in ("3 of 5", "7 failed", "93 backward passes", "no proof", "Mind the gap."):
            assert part in text


def test_several_runs_give_successes_mean_and_median(make_verdict, make_run, make_result):
    cases = [(0.75, 10, True), (1, 20, False), (0.75, 90, False), (0, None, False)]
    runs = [
        make_run(make_verdict("always (y < 5)", level, first=first, marginal=thin), seed=seed)
        for seed, (level, first, thin) in enumerate(cases)
    ]
    assert " ".join(row(make_result(*runs), "R")) == "falsified 3/4 -5 40.0 20.0 marginal in 1"


def test_names_stay_whole_and_stay_text(make_verdict, make_run, make_result, markup):
    verdict = make_verdict("always (y < 5)", 1, markup)
    run = make_run(verdict)
    for shown in (make_result(run, notices=(markup,), model=markup), run, verdict):
        assert markup in str(shown)
        assert markup.replace(" ", "") in "".join(through_rich(shown, 20).split())
        assert "<script" not in shown._repr_html_()
        assert markup in html.unescape(shown._repr_html_())


def test_control_characters_do_not_reach_the_terminal(make_verdict, make_run, make_result):
    verdict = make_verdict("always (y < 5)", 1, "A\x1b[2J")
    failure = osejax.Failure(np.ones((10, 1)), {"gain": 2.0}, osejax.Status.RAISED, "A\x1b[2J")
    for shown in (make_result(make_run(verdict)), verdict, failure):
        for text in (str(shown), repr(shown), through_rich(shown, 80)):
            assert "A\\x1b[2J" in text
    assert "gain = 2" in str(failure)


def test_an_unknown_requirement_suggests_the_nearest(make_verdict, make_run, make_result):
    with pytest.raises(osejax.InputError, match="Did you mean 'HIGH'"):
        make_result(make_run(make_verdict("always (y < 5)", 1, "HIGH"))).plot("high")


def test_importing_loads_no_plotting_or_template_library():
    code = "import sys, osejax; print(*{'matplotlib', 'jinja2', 'PIL'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not done.stdout.strip()
