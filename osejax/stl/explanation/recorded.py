"""Reading from a file or a frame the signals that some requirements need."""

import numpy as np

from osejax.errors import unknown_name
from osejax.signals.files.columns import numeric_columns
from osejax.signals.files.formats import trace_of
from osejax.signals.files.headings import matching_columns, split_unit
from osejax.signals.files.raw import Options, RawTable
from osejax.signals.files.recordings import Source, open_recording
from osejax.signals.trace import Trace
from osejax.stl.syntax.binding import Names
from osejax.stl.syntax.constructors import HOW_TO_SET
from osejax.stl.syntax.nodes import reduces, signal_names, walk
from osejax.stl.syntax.requirements import Loaded
from osejax.stl.windows import as_written


def read_for(loaded: Loaded, source: Source, options: Options) -> Trace:
    """`read_trace` for the signals of some requirements, with all the entries of their vectors."""
    roots = [formula.node for formula in loaded.requirements.values()]
    raw = open_recording(source, options).table(signal_names(*roots))
    others = [h for column, h in enumerate(raw.headings) if column != raw.time_columns[0]]
    loaded.refuse_two_meanings([*others, *(split_unit(heading)[0] for heading in others)])
    leaves = [node for node in walk(*roots) if node.op in ("signal", "entry")]
    names = [leaf.data if leaf.op == "signal" else leaf.data[0] for leaf in leaves]
    # Listing all columns refuses repeated headings, which otherwise matter only if they are needed.
    may_have_vectors = any(n.op in ("entry", "call") or reduces(n) for n in walk(*roots)) or any(
        heading.startswith(f"{name}[") for name in names for heading in others
    )
    columns = Names(numeric_columns(raw) if may_have_vectors else ())
    wanted: list[str] = []
    for name in names:
        wanted += columns.vectors.get(name, {}).values()
        wanted += _column(raw, name) if name in columns.names or name not in columns.vectors else []
    trace = trace_of(raw, list(dict.fromkeys(wanted)), options)
    if "time" not in trace or not np.array_equal(trace["time"], trace.time):
        return trace
    # So that `time <= 0.3` holds at the same samples as on the model that wrote the file.
    signals = trace.signals | {"time": as_written(trace.stamps)}
    return Trace(trace.stamps, signals, integer=trace.integer)


def _column(raw: RawTable, name: str) -> list[str]:
    """The name, unless it is that of the constant. One that no column has may be a parameter's."""
    if name == "pi":
        return [name] if matching_columns(raw.headings, name) else []
    is_time = name == "time" or raw.headings[raw.time_columns[0]].startswith(name)
    if not (is_time or "[" in name or matching_columns(raw.headings, name)):
        unknown = unknown_name("column", name, filter(None, raw.headings))
        raise raw.error(raw.header_line, f"{unknown} If it is a parameter, set it {HOW_TO_SET}.")
    return [name]
