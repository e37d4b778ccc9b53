"""The tasks of ARCH-COMP's falsification category, each as a model with one requirement."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from osejax import InputError, System
from osejax.models._chasing_cars import chasing_cars
from osejax.models._f16 import f16
from osejax.models._fuel_control import fuel_control
from osejax.models._magnet import magnet
from osejax.models._pacemaker import pacemaker
from osejax.models._steam_condenser import steam_condenser
from osejax.models._transmission import transmission
from osejax.stl import load_requirements


class _Competed(NamedTuple):
    """A model with the settings of instance 2, and the segments that osejax gives instance 1."""

    build: Callable[[], System]
    free_segments: int | None
    settings: dict[str, Any] = {}  # noqa: RUF012
    file: str | None = None


_AT = _Competed(
    transmission,
    14,
    {"horizon": 35, "segments": 7, "output_step": 0.01},
    "arch_comp_transmission.stl",
)
_CC = _Competed(chasing_cars, 40, file="arch_comp_chasing_cars.stl")
_TASKS = {
    **dict.fromkeys(["AT1", "AT2", "AT51", "AT52", "AT53", "AT54"], _AT),
    **dict.fromkeys(["AT6a", "AT6b", "AT6c", "AT6abc"], _AT),
    **dict.fromkeys(["CC1", "CC2", "CC3", "CC4", "CC5", "CCx"], _CC),
    "NN": _Competed(magnet, 13),
    "NNbeta": _Competed(magnet, 13, {"parameters": {"beta": 0.04}}),
    "NNx": _Competed(magnet, 3, {"inputs": {"ref": (1.95, 2.05)}, "horizon": 3}),
    "AFC27": _Competed(fuel_control, None),
    "AFC29": _Competed(fuel_control, None),
    "AFC33": _Competed(fuel_control, None, {"inputs": {"throttle": (61.2, 81.2)}}),
    "F16": _Competed(f16, None),
    "SC": _Competed(steam_condenser, 50),
    "PM": _Competed(pacemaker, 10),
}
# The instances of each task, the usual one last. The F-16's only one goes by 1.
ARCH_COMP: dict[str, tuple[int, ...]] = {
    name: (1,) if name == "F16" else (1, 2) if task.free_segments else (2,)
    for name, task in _TASKS.items()
}


def arch_comp(task: str, instance: int | None = None) -> System:
    """The model of a competition task, with that task's settings and its one requirement.

    Args:
        task: A name in `ARCH_COMP`, such as `"AT6a"` or `"AFC33"`.
        instance: 2 has the competition's own segments, and is the default. In 1 a tool may choose,
            and osejax takes more of them.
    """
    if task not in _TASKS:
        raise InputError(f"ARCH-COMP has no task {task!r}. Its tasks: {', '.join(_TASKS)}.")
    if instance not in (None, *ARCH_COMP[task]):
        known = " and ".join(map(str, ARCH_COMP[task]))
        raise InputError(f"{task} has no instance {instance!r}, only {known}.")
    build, free_segments, settings, file = _TASKS[task]
    model, segments = build(), {"segments": free_segments} if instance == 1 else {}
    source = model.requirements if file is None else Path(__file__).with_name(file)
    formula = load_requirements(source)["NN" if task == "NNbeta" else task]
    return model.replace(**settings | segments, requirements={task: formula})
