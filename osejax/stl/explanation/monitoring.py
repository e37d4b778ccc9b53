"""Judging a recorded trace against requirements."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from osejax.errors import InputError, Notice, unknown_name
from osejax.signals.files.frames import is_frame
from osejax.signals.files.raw import Options
from osejax.signals.files.recordings import Source
from osejax.signals.text import json_number
from osejax.signals.trace import Trace
from osejax.stl.explanation.explaining import Explanation, explain, refuse_nan
from osejax.stl.explanation.recorded import read_for
from osejax.stl.semantics.checks import check
from osejax.stl.semantics.endings import produced
from osejax.stl.semantics.exact import require_single
from osejax.stl.syntax.binding import bound
from osejax.stl.syntax.nodes import signal_names
from osejax.stl.syntax.requirements import Loaded, Spec


@dataclasses.dataclass(frozen=True, repr=False)
class MonitorResult:
    """The verdicts on one trace. `result[name]` is a requirement's `Explanation`.

    Attributes:
        requirements: The verdict, robustness and reasons of each requirement, by name.
        notices: What changes how the verdicts should be read, such as a trace that is too short.
    """

    requirements: Mapping[str, Explanation]
    notices: tuple[str, ...]

    @property
    def satisfied(self) -> bool:
        """Whether every requirement holds."""
        return all(verdict.satisfied for verdict in self.requirements.values())

    def __getitem__(self, name: str) -> Explanation:
        if name not in self.requirements:
            raise unknown_name("requirement", name, self.requirements)
        return self.requirements[name]

    def __iter__(self) -> Iterator[Explanation]:
        return iter(self.requirements.values())

    def __contains__(self, name: object) -> bool:
        return name in self.requirements

    def __len__(self) -> int:
        return len(self.requirements)

    def to_dict(self) -> dict[str, Any]:
        """What `osejax monitor --json` prints. An infinite robustness is "inf" or "-inf"."""
        rows = [
            {
                "name": name,
                "satisfied": verdict.satisfied,
                "robustness": json_number(verdict.robustness),
                "by_cut": verdict.by_cut,
                "explanation": str(verdict),
            }
            for name, verdict in self.requirements.items()
        ]
        return {"requirements": rows, "notices": list(self.notices)}

    def __repr__(self) -> str:
        width = max(map(len, self.requirements))
        lines = [
            f"{name:{width}}  {verdict}" if width <= 16 else f"{name}\n  {verdict}"
            for name, verdict in self.requirements.items()
        ]
        if len(lines) > 1:
            violated = sum(not verdict.satisfied for verdict in self.requirements.values())
            lines.append(f"{violated} of {len(lines)} requirements violated.")
        return "\n".join(lines)


def monitor(
    spec: Spec,
    trace: "Trace | Source",
    *,
    parameters: Mapping[str, Any] | None = None,
    only: str | Iterable[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
    hold: bool = False,
    sheet: str | None = None,
) -> MonitorResult:
    """Judge one recorded trace, evenly sampled or not, by its time stamps.

    Each notice is also issued once as a `Notice` warning. Nothing is compiled.

    Args:
        spec: A formula, a requirement file, or anything else that `load_requirements` takes.
        trace: A `Trace`, or a file or a pandas frame as `read_trace` takes them, of which only
            the needed signals are read.
        parameters: Values for the formulas' parameters, as for `load_requirements`.
        only: The names of the entries to judge, as for `load_requirements`.
        delimiter: The character between a file's cells. Default: found from the file.
        decimal: A file's decimal mark, `"."` or `","`. Default: found from the file.
        time_column: The heading of a file's time stamps, if it is not one such as `time` or `t`.
        hold: Whether a file's empty cells keep the last value.
        sheet: The name of a workbook's sheet, if several hold a table.

    Raises:
        InputError: If a requirement or the file is faulty, or a needed signal is missing or NaN.
    """
    loaded = Loaded(spec, None, parameters, only)
    loaded.refuse_unknown_parameters()
    options = Options(delimiter, decimal, time_column, hold, sheet)
    if isinstance(trace, str | os.PathLike) or is_frame(trace):
        trace = read_for(loaded, trace, options)
    elif options != Options():
        raise InputError(
            "delimiter, decimal, time_column, hold and sheet apply only to a file or a frame; "
            "leave them out."
        )
    require_single(tuple(loaded.requirements.values())[:1], trace)
    loaded.check(trace.names)
    requirements = {name: bound(f, trace.names) for name, f in loaded.requirements.items()}
    signals = signal_names(*(formula.node for formula in requirements.values()))
    notices = tuple(check(requirements, trace))
    refuse_nan(trace, signals, (0, int(produced(np, trace))))
    verdicts = {name: explain(formula, trace) for name, formula in requirements.items()}
    for notice in notices:
        warnings.warn(notice, Notice, stacklevel=2)
    return MonitorResult(verdicts, notices)
