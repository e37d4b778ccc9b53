import numpy as np

from osejax import stl
from osejax.signals.trace import Status, Trace
from osejax.stl.explanation.explaining import reasons
from osejax.stl.explanation.vacuity import premise_of, signals_needed, unmet_implications
from tests.stl.reference import (
    EXPRESSIONS,
    OPERATORS,
    brute_force,
    random_formula,
    random_trace,
    samples_of,
    spelt_out,
    text,
    trace_of,
    way_of,
    with_events,
)

NESTED = stl.parse("always (x > 0 implies (y > 0 implies z > 0))")
OUTER, INNER = stl.parse("x > 0 implies (y > 0 implies z > 0)"), stl.parse("y > 0 implies z > 0")


def consultations(formula, trace, now=0):
    """Each implication wherever it is consulted, and whether its premise holds there."""
    op, *parts = formula
    if op == "implies":
        holds = brute_force(parts[0], trace, now)[1]
        yield formula, holds
        parts = parts if holds else parts[:1]
    if op in ("not", "and", "or", "implies"):
        for part in parts:
            yield from consultations(part, trace, now)
    elif other := spelt_out(formula):
        yield from consultations(other, trace, now)
    for sample in samples_of(formula, trace.time, now) or ():
        yield from consultations(parts[-1], trace, sample)
        for passed in way_of(op, now, sample) if len(parts) == 3 else ():
            yield from consultations(parts[1], trace, passed)


def test_unmet_implications_match_brute_force():
    rng, seen = np.random.default_rng(0), 0
    operators, unshifted = [*OPERATORS, *["implies"] * 3], [e for e in EXPRESSIONS if "t" not in e]
    for index in range(250):
        formula, batch = (
            random_formula(rng, 3, operators, unshifted),
            random_trace(rng, 7, index % 2, batch=(2,)),
        )
        batch = with_events(rng, batch) if index % 3 == 2 else batch
        rows = [batch.select(row) for row in range(2)]
        found = {pair for row in rows for pair in consultations(formula, row)}
        expected = {stl.parse(text(f)) for f, _ in found if (f, True) not in found}
        parsed, seen = stl.parse(text(formula)), seen + len(expected)
        assert set(unmet_implications(parsed, [batch])) == expected, parsed
        assert set(unmet_implications(parsed, rows)) == expected, parsed
        assert unmet_implications(parsed, rows[:1]) == stl.explain(parsed, rows[0]).unmet_premises
    assert seen > 20


def test_an_untested_conclusion_is_left_out_unless_asked_for():
    trace = trace_of(x=[0, 0], y=[1, 1])
    assert unmet_implications(NESTED, [trace]) == (OUTER,)
    assert unmet_implications(NESTED, [trace], [INNER, OUTER]) == (INNER, OUTER)
    assert unmet_implications(NESTED, [], [INNER]) == (INNER,)
    assert premise_of(INNER) == stl.parse("y > 0")


def test_a_scan_reads_only_the_signals_it_needs():
    assert signals_needed(NESTED, [OUTER]) == {"x"}
    assert signals_needed(NESTED, [INNER]) == {"x", "y"}
    assert unmet_implications(NESTED, [trace_of(x=[0, 1])], [OUTER]) == ()


def test_failed_rows_of_a_batch_do_not_count():
    signals = {"x": [[1, np.nan], [0, 0]], "y": np.ones((2, 2))}
    batch = Trace([0, 1], signals, status=[Status.DIVERGED, Status.OK])
    assert unmet_implications(NESTED, [batch]) == (OUTER,)
    assert unmet_implications(NESTED, [batch.select(slice(1))]) == (OUTER,)
    assert unmet_implications(NESTED, [batch.select(0)]) == ()


def test_traces_are_read_only_while_something_is_left():
    traces = iter([trace_of(x=[0], y=[0]), trace_of(x=[1], y=[1]), "never read"])
    assert unmet_implications(stl.parse("x > 0"), traces) == ()
    assert unmet_implications(NESTED, traces, []) == ()
    assert unmet_implications(NESTED, traces) == ()
    assert list(traces) == ["never read"]


def test_reasons_are_silent_on_premises():
    assert reasons(INNER, trace_of(y=[-2], z=[0]), True, 2, False) == (
        "Satisfied with a margin of 2: y > 0 fails at 0 s (y is -2)."
    )
