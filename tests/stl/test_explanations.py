import json

import numpy as np
import pytest

from osejax import stl
from osejax.errors import InputError, Notice
from osejax.stl.syntax.binding import bound
from tests.stl.reference import COMPARISONS, brute_force, random_cases, text, trace_of

DRIVE = trace_of(speed=[0, 90, 121, 125, 122, 30], gear=[1, 2, 3, 4, 4, 4], integer=["gear"])


def predicates_in(formula):
    if formula[0] in COMPARISONS:
        return [formula]
    return [p for part in formula[1:] if isinstance(part[0], str) for p in predicates_in(part)]


def test_evidence_is_true_to_the_trace_and_accounts_for_the_robustness():
    for formula, trace in random_cases(2, 500):
        explanation = stl.explain(text(formula), trace)
        assert (explanation.robustness, explanation.satisfied) == brute_force(formula, trace)
        least = min((abs(item.margin) for item in explanation.evidence), default=np.inf)
        assert least == abs(explanation.robustness), text(formula)
        written = {bound(stl.parse(text(p)), trace.names): p for p in predicates_in(formula)}
        for item in explanation.evidence:
            assert item.start <= item.instant <= item.end
            predicate, samples = written[item.predicate], range(trace.time.size)
            # Where a shift lands outside the trace, it is no evidence.
            truths = [brute_force(predicate, trace, at, not item.holds)[1] for at in samples]
            agrees = np.array(truths) == item.holds
            assert agrees[(trace.time > item.start) & (trace.time < item.end)].all()
            # An event at either end may change the truth between its two samples.
            assert all(agrees[trace.time == end].any() for end in (item.start, item.end))
            at = np.flatnonzero(agrees & (trace.time == item.instant))
            assert item.values in [tuple(trace[name][i] for name in item.signals) for i in at]


def test_evidence_by_hand():
    explanation = stl.explain("always (gear == 4 implies speed < 120)", DRIVE)
    assert explanation.evidence == (
        stl.Evidence(stl.parse("gear == 4"), ("gear",), 3, 3, 4, (4,), True, 0.5),
        stl.Evidence(stl.parse("speed < 120"), ("speed",), 3, 3, 4, (125,), False, -5),
    )


@pytest.mark.parametrize(
    ("formula", "sentence"),
    [
        (
            "always (speed < 120)",
            "Violated by 5: speed < 120 fails from 2 s to 4 s, most clearly at 3 s (speed is 125).",
        ),
        (
            "always[0,2] (speed < 130)",
            "Satisfied with a margin of 9: speed < 130 holds from 0 s to 2 s, "
            "most narrowly at 2 s (speed is 121).",
        ),
        (
            "(speed < 100) until (gear > 4.5)",
            "Violated by 1.5: gear > 4.5 fails from 0 s to 2 s, most narrowly at 2 s (gear is 3); "
            "speed < 100 fails at 2 s (speed is 121).",
        ),
        (
            "always (rise(gear == 4) implies once[1,2] (speed < 80))",
            "Violated by 0.5: speed < 80 fails from 1 s to 2 s, most narrowly at 1 s "
            "(speed is 90); gear == 4 fails at 2 s (gear is 3); "
            "gear == 4 holds at 3 s (gear is 4).",
        ),
        (
            "always (speed[t+1] - speed < 50)",
            "Violated by 40: speed[t+1] - speed < 50 fails at 0 s (speed[t+1] - speed is 90).",
        ),
        ("prev (speed > 0)", "Satisfied: at 0 s there is no earlier sample."),
        (
            "speed[t-1] > 0",
            "Satisfied: at 0 s the shift in speed[t-1] > 0 lands outside the trace.",
        ),
        (
            "always[4,5] (speed > 10 * time)",
            "Violated by 20: speed > 10 * time fails at 5 s (speed is 30 and 10 * time is 50).",
        ),
        ("speed > 0", "Violated right at the boundary: speed > 0 fails at 0 s (speed is 0)."),
        (
            "eventually[7,9] (speed > 0)",
            "Violated: at 0 s the window of eventually[7,9] holds no sample. The only cause is "
            "that the trace ends at 5 s: a longer one might satisfy the requirement.",
        ),
        (
            "gear == 2 implies speed > 500",
            "Satisfied with a margin of 0.5: gear == 2 fails at 0 s (gear is 1). "
            "The premise gear == 2 was never met, so its conclusion went untested.",
        ),
    ],
)
def test_sentence(formula, sentence):
    assert str(stl.explain(formula, DRIVE)) == sentence


def test_sentence_has_the_digits_that_matter():
    trace = trace_of([1.7e9, 1.7e9 + 0.001], v=[1, 120.0000001])
    assert "at 1700000000.001 s (v is 120.0000001)" in str(stl.explain("always v < 120", trace))


@pytest.mark.parametrize(
    ("formula", "unmet"),
    [
        ("always (gear == 4 -> speed > 0)", []),
        ("always[0,2] (gear == 4 -> speed > 0)", ["gear == 4 -> speed > 0"]),
        (
            "always (gear == 5 -> (gear == 6 -> speed > 0))",
            ["gear == 5 -> (gear == 6 -> speed > 0)"],
        ),
        ("always (gear == 1 -> (speed > 100 -> gear > 2))", ["speed > 100 -> gear > 2"]),
        ("always (gear == 1 -> F[2,2] (speed > 100 -> gear > 2))", []),
        ("not eventually not (not gear > 0 -> speed > 0)", ["not gear > 0 -> speed > 0"]),
        ("(gear == 3 -> speed > 0) until[0,2] (gear == 3)", ["gear == 3 -> speed > 0"]),
    ],
)
def test_premise_counts_only_where_it_is_consulted(formula, unmet):
    assert stl.explain(formula, DRIVE).unmet_premises == tuple(map(stl.parse, unmet))


def test_undefined_predicate_and_batches_are_refused():
    with pytest.raises(InputError, match="x / x > 0 has no value at 1 s"):
        stl.explain("always (x / x > 0)", trace_of(x=[1, 0]))
    with pytest.raises(InputError, match=r"trace\.select"):
        stl.explain("x > 0", trace_of(x=[[1], [2]]))


def test_monitor_gives_strict_json_and_a_line_for_each_requirement():
    spec = "fast := always speed < 120\nlate := F[7,9] gear > 0\nidle := G[7,9] gear > 9"
    with pytest.warns(Notice) as issued:
        result = stl.monitor(spec, DRIVE)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    keys = ("name", "satisfied", "robustness", "by_cut")
    assert [[row[key] for key in keys] for row in document["requirements"]] == [
        ["fast", False, -5, False],
        ["late", False, "-inf", True],
        ["idle", True, "inf", False],
    ]
    assert document["notices"] == [str(warning.message) for warning in issued]
    assert not result.satisfied and result["idle"].satisfied
    assert str(result).splitlines()[0].startswith("fast  Violated by 5:")
    assert str(result).endswith("2 of 3 requirements violated.")


def test_monitor_reads_only_the_columns_it_needs(tmp_path):
    (tmp_path / "log.csv").write_text("clock;v;note;spare\n0;1,5;start;\n0,5;2,5;;\n2;9;end;\n")
    result = stl.monitor({"low": "G[0,1] v < 3"}, tmp_path / "log.csv", time_column="clock")
    assert result["low"].robustness == 0.5


def test_monitor_refuses_file_options_for_a_trace():
    with pytest.raises(InputError, match="only to a file"):
        stl.monitor("speed > 0", DRIVE, decimal=",")
