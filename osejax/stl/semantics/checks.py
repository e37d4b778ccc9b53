"""Whether requirements suit a trace, found before anything is compiled."""

from collections.abc import Mapping

from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.semantics.scoring import plan_for
from osejax.stl.syntax.formula import Formula


def check(requirements: Mapping[str, Formula], trace: Trace) -> list[str]:
    """Check requirements against the names and time stamps of a trace, and return the notices.

    There is at most one notice for windows that the end of the trace cuts, one for windows that
    fall between uneven samples, and one for time stamps too coarse to tell the samples apart.

    Raises:
        InputError: If a signal is unknown, or a window is too narrow to hold a sample.
    """
    cut, empty = [], []
    for name, formula in requirements.items():
        try:
            plan = plan_for((formula,), trace)
        except InputError as error:
            raise InputError(f"{_brief(name)}: {error}") from None
        windows = [step.window for step in plan.steps if step.window]
        if any(window.cut.any() for window in windows):
            cut.append(name)
        if any(window.falls_between(trace.time.size) for window in windows):
            empty.append(name)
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
    # An event gives an instant two samples, or three.
    if (instants := trace.stamps.gaps.size + 1) * 3 < trace.time.size:
        notices.append(
            f"The {trace.time.size:,} samples share {instants:,} time stamps, and a window holds "
            "all the samples of a stamp or none. If they are not simultaneous, save the time with "
            "more digits."
        )
    return notices


def _brief(name: str) -> str:
    return name if len(name) <= 80 else name[:77] + "..."


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(_brief, names[:12])) + more
