"""MAT-files: MATLAB's variables, Simulink's logs, and the results of Dymola and OpenModelica."""

import io
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from osejax.errors import InputError
from osejax.signals.files.headings import has_signal, time_columns
from osejax.signals.files.modelica import modelica_table
from osejax.signals.files.raw import ArrayTable, Options

Variables = dict[str, np.ndarray]
_MODELICA = "Aclass"  # the first variable in the files of Modelica tools


def is_mat_file(data: bytes, name: str) -> bool:
    """Whether a file starts as a MAT-file does. Version 4 has no signature, only a small number."""
    if data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI"):
        return True
    is_named = name.lower().endswith(".mat") or data[20:26] == _MODELICA.encode()
    return is_named and b"\0\0" in data[:4]


def read_variables(data: bytes, name: str) -> dict[str, Any]:
    """The variables in a MAT-file."""
    if data.startswith(b"MATLAB ") and data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise InputError(
            f"{name} is a MAT-file of version 7.3, which is not read. Save it with save(..., "
            "'-v7'), or as CSV with writetable."
        )
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several objects all get the name None
        is_modelica = _MODELICA in loadmat(io.BytesIO(data), variable_names=[_MODELICA])
        variables = loadmat(
            io.BytesIO(data), chars_as_strings=not is_modelica, simplify_cells=not is_modelica
        )
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def mat_table(
    variables: Mapping[str, Any], name: str, signals: Sequence[str], options: Options
) -> ArrayTable:
    """The variables of a MAT-file as columns."""
    if _MODELICA in variables:
        return modelica_table(variables, name, signals, options)
    found = dict(_arrays("", variables))
    objects = any(array.dtype.kind == "V" for array in found.values())
    found = {path: array for path, array in found.items() if array.dtype.kind != "V"}
    if any(array.size > 1 for array in found.values()):  # the others are then parameters
        found = {path: array for path, array in found.items() if array.size > 1}
    columns = _columns(found, name, signals, options.time_column)
    headings = list(columns)
    has_time = time_columns(headings, signals, options.time_column)
    if objects and not (has_time and all(has_signal(headings, signal) for signal in signals)):
        raise InputError(
            f"{name} holds MATLAB objects, such as a timeseries, a table or a Simulink dataset, "
            "which only MATLAB can read. Save the time and the signals as arrays, or as CSV."
        )
    return ArrayTable(
        name, headings, lambda i: _real(columns[headings[i]]), signals, options.time_column
    )


def _arrays(path: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each array of numbers and each object within a value, by its path through the structs."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        if all(np.ndim(field) == 0 for each in value for field in each.values()):
            value = {key: [each.get(key) for each in value] for key in value[0]}  # a row in each
        else:
            for number, each in enumerate(value, 1):
                yield from _arrays(f"{path}({number})", each)
            return
    if isinstance(value, Mapping):
        for key, field in _with_logged_signals(path, value).items():
            yield from _arrays(f"{path}.{key}" if path else key, field)
    elif type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
        yield path, np.zeros(2, "V1")
    elif not isinstance(value, list) or all(map(np.isscalar, value)):
        array = np.atleast_1d(value)
        if array.dtype.kind in "biufc" and array.size:
            yield path, array


def _with_logged_signals(path: str, struct: Mapping[str, Any]) -> Mapping[str, Any]:
    """Name the signals of Simulink's Structure With Time by their labels, or else after it."""
    logged = struct.get("signals")
    logged = [logged] if isinstance(logged, dict) else logged
    if not isinstance(logged, list) or not all(
        isinstance(s, dict) and "values" in s for s in logged
    ):
        return struct
    fields, own = {"time": struct.get("time")}, path.rpartition(".")[2]
    for number, signal in enumerate(logged, 1):
        label = signal["label"].strip("<> ") if isinstance(signal.get("label"), str) else ""
        if not label or label in fields:
            label = own if len(logged) == 1 else f"{own}[{number}]"
        fields[label] = signal["values"]
    return fields


def _columns(found: Variables, name: str, signals: Sequence[str], chosen: str | None) -> Variables:
    """The time that the signals share, and the arrays that go with it."""
    groups = _by_time(found, _time_vectors(found, signals, chosen))
    if not groups:  # such as one matrix, whose longer side is the time
        longest = max((max(array.shape) for array in found.values()), default=0)
        return _split({p: array for p, array in found.items() if longest in array.shape}, longest)
    # A field goes by its own name if that is unique, unless it is asked for by its path.
    leaves, asked = Counter(map(_leaf, found)), {signal.partition("[")[0] for signal in signals}
    names = {p: p if p in asked or leaves[_leaf(p)] > 1 else _leaf(p) for p in found}
    tables = {}
    for time, paths in groups.items():
        samples = found[time].size
        for path in (p for p in paths if names[p] in asked and samples not in found[p].shape):
            raise InputError(
                f"{name}: {path!r} has the shape {found[path].shape}, but {time!r} has {samples} "
                "values. Save one value for each time stamp."
            )
        fitting = {names[path]: found[path] for path in paths if samples in found[path].shape}
        tables[time] = {chosen or _leaf(time): found[time]} | _split(fitting, samples)
    used = [
        time
        for time, table in tables.items()
        if not signals or any(has_signal(list(table)[1:], signal) for signal in signals)
    ]
    if len(used) > 1:
        raise InputError(
            f"{name}: the signals are sampled at different times, {used[0]!r} and {used[1]!r}. "
            "Save them on one time vector, or judge them apart."
        )
    return tables[used[0] if used else next(iter(tables))]


def _time_vectors(found: Variables, signals: Sequence[str], chosen: str | None) -> dict[str, str]:
    """The path of the time in each struct that has one. The file itself is the struct ""."""
    vectors = [path for path, array in found.items() if array.ndim == 1]
    if chosen in vectors:
        return {"": chosen}
    if time_columns(list(map(_leaf, vectors)), [*signals, "T"], chosen):
        signals = [*signals, "T"]  # a temperature, then, in whichever struct
    times = {}
    for struct in dict.fromkeys(map(_parent, vectors)):
        paths = [path for path in vectors if _parent(path) == struct]
        if best := time_columns(list(map(_leaf, paths)), signals, chosen):
            times[struct] = paths[best[0]]
    return times


def _by_time(found: Variables, times: Mapping[str, str]) -> dict[str, list[str]]:
    """For each distinct time vector, the arrays in the structs to which it is nearest."""
    distinct: dict[bytes, str] = {}
    shared = {
        struct: distinct.setdefault(found[time].real.astype(float).tobytes(), time)
        for struct, time in times.items()
    }
    if len(distinct) == 1:
        shared.setdefault("", *distinct.values())
    groups: dict[str, list[str]] = {time: [] for time in distinct.values()}
    for path in (path for path in found if path not in times.values()):
        struct = _parent(path)
        while struct and struct not in shared:
            struct = _parent(struct)
        if struct in shared:
            groups[shared[struct]].append(path)
    return groups


def _split(arrays: Variables, samples: int) -> Variables:
    """A column for each vector, and for each element of a signal that is one: `y[1]`, `y[2]`."""
    columns = {}
    for name, array in arrays.items():
        # MATLAB puts time first in a matrix, and Simulink puts it last in a log of matrices.
        axes = [axis for axis, size in enumerate(array.shape) if size == samples]
        array = np.moveaxis(array, axes[0] if array.ndim < 3 else axes[-1], -1)
        for index in np.ndindex(array.shape[:-1]):
            suffix = f"[{','.join(str(i + 1) for i in index)}]" if index else ""
            columns[name + suffix] = array[index]
    return columns


def _leaf(path: str) -> str:
    return path.rpartition(".")[2]


def _parent(path: str) -> str:
    return path.rpartition(".")[0]


def _real(array: np.ndarray) -> Any:
    if array.dtype.kind == "c":
        return list(map(str, array))  # refused as no numbers, if a formula needs them
    return array.astype(np.float32 if array.dtype.char == "f" else np.float64)
