"""What an FMU's model description says."""

import dataclasses
import functools
import importlib.util
import itertools
import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from osejax.errors import InputError

if TYPE_CHECKING:  # these need FMPy
    from osejax.systems.blackbox.cosimulation import Variable
    from osejax.systems.blackbox.fmu_library import Interface


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Description:
    """An FMU's variables by role, aliases included, and its default experiment."""

    interface: "Interface"
    inputs: tuple["Variable", ...]
    outputs: tuple["Variable", ...]
    locals: tuple["Variable", ...]  # those that change over time
    parameters: tuple["Variable", ...]
    recordable: tuple["Variable", ...]
    sizes: dict[int, int]  # by value reference, the structural parameters that size arrays
    start_time: float
    stop_time: float | None
    step: float | None
    internal_step: float | None
    has_fixed_step: bool
    tolerance: float | None

    @functools.cached_property
    def settable(self) -> dict[str, "Variable"]:
        """The parameter of each name."""
        return by_name(self.parameters)


def by_name(variables: Iterable["Variable"]) -> dict[str, "Variable"]:
    """The variable to which each name of a scalar or an element belongs."""
    return {name: variable for variable in variables for name in variable.names}


def read_description(path: Path, sizes: Mapping[int, int] | None = None) -> Description:
    """Describe an FMU, with other values for the structural parameters that size its arrays."""
    parsed = _parse(path)
    from osejax.systems.blackbox.fmu_library import Interface

    is_fmi2, kind = parsed.fmiVersion.startswith("2"), parsed.coSimulation
    entries = [e for e in parsed.modelVariables if e.type not in ("Binary", "Clock")]
    _add_unsigned_limits(path, entries)
    dimensions = [d for entry in entries for d in entry.dimensions if d.start is None]
    sizes = {d.valueReference: int(d.variable.start) for d in dimensions} | dict(sizes or {})
    pairs = [(entry, _variable(entry, is_fmi2, sizes)) for entry in entries if not entry.clocks]
    pairs = [(entry, variable) for entry, variable in pairs if variable.names]
    numeric = [(entry, variable) for entry, variable in pairs if entry.type != "String"]
    start, stop, step, tolerance = (
        float(getattr(parsed.defaultExperiment, name, None) or 0)
        for name in ("startTime", "stopTime", "stepSize", "tolerance")
    )
    internal_step = float(kind.fixedInternalStepSize or 0) or None
    has_stop = getattr(parsed.defaultExperiment, "stopTime", None) and start < stop < math.inf
    return Description(
        interface=Interface(
            is_fmi2, kind.modelIdentifier, parsed.guid, kind.canBeInstantiatedOnlyOncePerProcess
        ),
        inputs=tuple(v for entry, v in numeric if entry.causality == "input"),
        outputs=tuple(v for entry, v in numeric if entry.causality == "output"),
        locals=tuple(
            variable
            for entry, variable in numeric
            if entry.causality == "local" and entry.variability in ("continuous", "discrete")
        ),
        parameters=tuple(variable for entry, variable in pairs if _is_settable(entry)),
        recordable=tuple(v for entry, v in numeric if v.name != "time" or _is_time(entry)),
        sizes=sizes,
        start_time=start,
        stop_time=stop if has_stop else None,
        step=step or internal_step,
        internal_step=internal_step,
        has_fixed_step=not kind.canHandleVariableCommunicationStepSize,
        tolerance=tolerance or None,
    )


def _parse(path: Path) -> Any:
    if importlib.util.find_spec("fmpy") is None:
        raise InputError("FMUs need FMPy. Install the extra osejax[fmu], or: pip install fmpy")
    import fmpy

    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name and the folder.")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an FMU, or is damaged: an FMU is a ZIP archive.")
    try:
        # Exporters often break rules of the schema that do not matter here.
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:
        raise InputError(f"{path} has no readable modelDescription.xml: {error}") from None
    if description.fmiVersion.startswith("1") or description.coSimulation is None:
        raise InputError(
            f"{path} is not an FMI 2 or FMI 3 co-simulation FMU. Export it again as one."
        )
    native = f"binaries/{fmpy.platform_tuple}/"
    with zipfile.ZipFile(path) as archive:
        has_native = any(name.startswith(native) for name in archive.namelist())
    if fmpy.platform not in platforms and not has_native:
        raise InputError(
            f"{path} has no binary for {fmpy.platform}, only: {', '.join(platforms) or 'none'}. "
            "Export it for this platform, or build its C code with `fmpy compile`."
        )
    return description


def _add_unsigned_limits(path: Path, entries: list[Any]) -> None:
    """FMPy skips the `min` and `max` of unsigned variables."""
    if not (unsigned := [entry for entry in entries if entry.type.startswith("UInt")]):
        return
    root = ElementTree.fromstring(zipfile.Path(path, "modelDescription.xml").read_bytes())
    elements = {int(e.attrib["valueReference"]): e for e in root.iterfind("ModelVariables/*")}
    for entry in unsigned:
        entry.min, entry.max = map(elements[entry.valueReference].get, ("min", "max"))


def _variable(entry: Any, is_fmi2: bool, sizes: Mapping[int, int]) -> "Variable":
    from osejax.systems.blackbox.cosimulation import Variable

    shape = [sizes[d.valueReference] if d.start is None else d.start for d in entry.dimensions]
    names = tuple(
        f"{entry.name}[{','.join(map(str, index))}]" if index else entry.name
        for index in itertools.product(*(range(1, size + 1) for size in shape))
    )
    is_real = entry.type in ("Real", "Float32", "Float64")
    words = [] if entry.start is None or entry.type == "String" else str(entry.start).split()
    start = tuple(float(word) if is_real else _whole(word) for word in words)
    if len(start) == 1:
        start *= len(names)
    elif tuple(shape) != tuple(entry.shape):  # they belong to another shape
        start = ()
    lower, upper = _limit(entry, "min", -math.inf), _limit(entry, "max", math.inf)
    items = [(item.name, int(item.value)) for item in getattr(entry.declaredType, "items", ())]
    enumeration = "Integer" if is_fmi2 else "Int64"
    return Variable(
        name=entry.name,
        names=names,
        reference=entry.valueReference,
        accessor=enumeration if entry.type == "Enumeration" else entry.type,
        start=start if len(start) == len(names) else (),
        limits=(lower, upper),
        items=tuple((name, value) for name, value in items if lower <= value <= upper),
        is_continuous=is_real and entry.variability in (None, "continuous"),
        is_structural=entry.causality == "structuralParameter",
    )


def _whole(word: str) -> int:
    """An integer or a Boolean. A 64-bit one would not survive as a float."""
    word = {"true": "1", "false": "0"}.get(word.lower(), word)
    return int(word) if word.lstrip("+-").isdigit() else round(float(word))


def _limit(entry: Any, side: str, default: float) -> float:
    """A variable's own limit, or that of its declared type."""
    text = getattr(entry, side)
    if text is None:
        text = getattr(entry.declaredType, side, None)
    return default if text is None else float(text)


def _is_settable(entry: Any) -> bool:
    if entry.causality in ("local", "output"):
        return entry.initial == "exact" and entry.variability != "constant"
    is_text_input = entry.causality == "input" and entry.type == "String"
    return is_text_input or entry.causality in ("parameter", "structuralParameter")


def _is_time(entry: Any) -> bool:
    """Whether a variable named `time` can be the clock, for which a trace keeps that name."""
    is_real = entry.type in ("Real", "Float32", "Float64")
    return is_real and entry.variability == "continuous" and entry.causality != "input"
