"""Whether requirements suit a trace, found before anything is compiled."""

from collections.abc import Mapping

from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.semantics import shifts
from osejax.stl.semantics.plan import Step
from osejax.stl.semantics.scoring import bound_to, plan_for
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.requirements import brief


def check(requirements: Mapping[str, Formula], trace: Trace) -> list[str]:
    """Check requirements against the names and time stamps of a trace, and return the notices.

    There is at most one notice each for windows that the end of the trace cuts, windows that fall
    between uneven samples, shifts that land between samples, windows that look back from the first
    sample alone, and time stamps too coarse to tell the samples apart.

    Raises:
        InputError: If a signal is unknown, or a window is too narrow to hold a sample.
    """
    cut, empty, between, backwards = [], [], [], []
    for name, formula in requirements.items():
        try:
            plan = plan_for(bound_to(formula, trace), trace)
        except InputError as error:
            raise InputError(f"{brief(name)}: {error}") from None
        windows = [step.window for step in plan.steps if step.window]
        if any(step.is_cut for step in plan.steps):
            cut.append(name)
        if any(window.falls_between(trace.time.size) for window in windows):
            empty.append(name)
        if any(_lands_between(step, trace) for step in plan.steps):
            between.append(name)
        if any(map(_sees_only_the_start, plan.steps)):
            backwards.append(name)
    notices = []
    if cut:
        notices.append(
            f"The trace, {trace.time[-1] - trace.time[0]:g} s long, is shorter than "
            f"{_listed(cut)}: windows that look past the end are cut there."
        )
    if empty:
        notices.append(
            f"The samples are uneven, and some windows of {_listed(empty)} are empty: "
            "there, always counts as true and eventually as false."
        )
    if between:
        notices.append(
            f"Some shifts of {_listed(between)} land between samples: there, whole numbers and "
            "Booleans keep their last value, and other signals are interpolated linearly."
        )
    if backwards:
        notices.append(
            f"A formula is judged at the first sample, so the past operators of "
            f"{_listed(backwards)} see no other. To judge every sample, put always around them."
        )
    # An event gives an instant two samples, or three.
    if (instants := trace.stamps.gaps.size + 1) * 3 < trace.time.size:
        notices.append(
            f"The {trace.time.size:,} samples share {instants:,} time stamps, and a window holds "
            "all the samples of a stamp or none. If they are not simultaneous, save the time with "
            "more digits."
        )
    return notices


def _lands_between(step: Step, trace: Trace) -> bool:
    landings = shifts.landings(step.node, trace.stamps, step.inside) if step.inside else ()
    return any(landing.share.any() for landing in landings)


def _sees_only_the_start(step: Step) -> bool:
    """An empty window needs no notice, since the explanation says that it holds no sample."""
    return bool(step.window and step.operator.past and step.span == (0, 1) and step.window.width)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(brief, names[:12])) + more
