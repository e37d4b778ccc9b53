"""All that a program can name in osejax. Run as a script, it prints that as JSON."""

import dataclasses
import enum
import importlib
import inspect
import json

import typer

MODULES = ("osejax", "osejax.stl", "osejax.search", "osejax.models")


def arguments(function):
    """Each argument's name, kind and whether it is required, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return " ".join(f"{p.name}:{p.kind.name}{'!' * (p.default is p.empty)}" for p in parameters)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("osejax")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    special = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
    return sorted(name for name in names if not name.startswith("_") or name in special)


def names():
    found, exported = {}, {}
    for module in map(importlib.import_module, MODULES):
        exported |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    # These are handed out without being exported.
    from osejax.signals.files import InputFile
    from osejax.systems.blackbox.call import InputSignal

    for name, value in (exported | {"InputFile": InputFile, "InputSignal": InputSignal}).items():
        is_enum = isinstance(value, enum.EnumMeta)
        found[name] = arguments(value) if callable(value) and not is_enum else None
        if is_enum:
            found |= {f"{name}.{member.name}={member.value}": None for member in value}
        elif isinstance(value, dict):
            found |= {f"{name}[{key}]": None for key in value}
        elif inspect.isclass(value):
            if inspect.isfunction(value.__init__):
                found[name] = arguments(value.__init__)
            for member in members(value):
                part = getattr(value, member, None)
                is_method = inspect.isfunction(part) or inspect.ismethod(part)
                found[f"{name}.{member}"] = arguments(part) if is_method else None
    return found


def flags():
    from osejax.cli.app import app

    group = typer.main.get_command(app)
    return {
        name: [
            [p.opts[0] if p.opts[0].startswith("-") else position, p.multiple, p.required]
            for position, p in enumerate(command.params)
        ]
        for name, command in {"": group, **group.commands}.items()
    }


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags()}, indent=0))
