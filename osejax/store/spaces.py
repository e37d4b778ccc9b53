"""An input space in JSON. Lists keep the order of the names."""

from typing import Any

from osejax.signals.inputs import Choice, Input, as_input
from osejax.signals.space import InputSpace
from osejax.trees import replaced

_SHAPE = ("segments", "interpolation", "rate", "dwell")


def describe_space(space: InputSpace) -> dict[str, Any]:
    """A plain input or parameter has just its name and bounds, as in format 1."""
    inputs, searched = (
        [{"name": name, **_describe(extent)} for name, extent in bounds.items()]
        for bounds in (space.inputs, space.search)
    )
    return {
        "inputs": inputs,
        "searched": searched,
        "horizon": space.horizon,
        "segments": space.spacing if isinstance(space.spacing, int) else list(space.spacing),
        "interpolation": space.interpolation,
        "vectors": [{"name": name, "shape": list(shape)} for name, shape in space._vectors],
        "jump_steps": space._steps,
        "narrowed": [{"entries": list(own), **_describe(left)} for own, left in space._narrowed],
    }


def space_from(entry: dict[str, Any]) -> InputSpace:
    """Undo `describe_space`. What format 1 lacks has its default."""
    inputs = {
        named["name"]: Input(_values(named), **{key: named[key] for key in _SHAPE if key in named})
        for named in entry["inputs"]
    }
    space = InputSpace(
        inputs,
        entry["horizon"],
        entry["segments"],
        entry["interpolation"],
        {named["name"]: _values(named) for named in entry["searched"]},
        output_step=entry["horizon"] / (entry.get("jump_steps") or 1),
    )
    return replaced(
        space,
        _vectors=tuple((v["name"], tuple(v["shape"])) for v in entry.get("vectors", ())),
        _narrowed=tuple((tuple(n["entries"]), _values(n)) for n in entry.get("narrowed", ())),
    )


def _describe(given: Any) -> dict[str, Any]:
    declared = as_input(given)
    if not isinstance(choice := declared.values, Choice):
        return {"lower": choice[0], "upper": choice[1], **declared._shape}
    values = choice.values
    listed = (
        {"range": [values.start, values.stop, values.step]}
        if isinstance(values, range)
        else {"choice": list(values)}
    )
    return {"lower": choice._bounds[0], "upper": choice._bounds[1], **listed, **declared._shape}


def _values(entry: dict[str, Any]) -> Any:
    if "range" in entry:
        return Choice(range(*entry["range"]))
    return Choice(entry["choice"]) if "choice" in entry else (entry["lower"], entry["upper"])
