"""Requirements that are defined for other bounds or another horizon than a model's default."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from osejax.errors import InputError, unknown_name
from osejax.signals.space import InputSpace

Setups = Mapping[str, Mapping[str, Any]]
_KEYS = ("inputs", "horizon", "segments", "output_step")


class Setting(NamedTuple):
    """One setting of a model: a key of `replace`, and for `"inputs"` an input's name."""

    key: str
    name: str = ""

    def in_words(self, value: Any) -> str:
        """It with a value, as in `throttle from 0 to 61.1`."""
        if self.name:
            return f"{self.name} from {value[0]:g} to {value[1]:g}"
        return f"{self.key} {value:g}" if isinstance(value, int | float) else f"{self.key} {value}"


Needs = tuple[tuple[str, tuple[tuple[Setting, Any], ...]], ...]


def settings_in(given: Mapping[str, Any]) -> Iterator[tuple[Setting, Any]]:
    """Those of some arguments of `replace` that a setup can hold."""
    for key in (key for key in _KEYS if given.get(key) is not None):
        values = given[key] if key == "inputs" else {"": given[key]}
        yield from ((Setting(key, name), value) for name, value in values.items())


def checked_setups(setups: Setups, space: InputSpace) -> Needs:
    """The setups in a form that hashes."""
    needs = []
    for requirement, given in setups.items():
        for key in given.keys() - set(_KEYS):
            raise unknown_name("setting of a setup", key, _KEYS)
        settings = dict(settings_in(given))
        for setting in (setting for setting in settings if setting.key == "inputs"):
            if setting.name not in space.names:
                raise unknown_name("input", setting.name, space.names)
            (settings[setting],) = InputSpace({setting.name: settings[setting]}, 1).bounds
        needs.append((requirement, tuple(settings.items())))
    return tuple(needs)


def unmet(
    needs: Needs, requirement: str, space: InputSpace, output_step: float
) -> dict[Setting, tuple[Any, Any]]:
    """The settings that differ from a requirement's: the value it needs, and the present one."""
    plain = {"horizon": space.horizon, "segments": space.spacing, "output_step": output_step}
    now = dict(settings_in({"inputs": dict(zip(space.names, space.bounds, strict=False)), **plain}))
    return {
        setting: (value, now[setting])
        for setting, value in dict(needs).get(requirement, ())
        if setting.in_words(value) != setting.in_words(now[setting])
    }


def shared(needs: Needs, requirements: Collection[str]) -> dict[Setting, Any]:
    """All that these requirements need, if they agree."""
    found: dict[Setting, tuple[str, Any]] = {}
    for requirement in requirements:
        for setting, value in dict(needs).get(requirement, ()):
            first, other = found.setdefault(setting, (requirement, value))
            if other != value:
                raise InputError(
                    f"{first} is defined for {setting.in_words(other)}, and {requirement} for "
                    f"{setting.in_words(value)}. Search for them separately."
                )
    return {setting: value for setting, (_, value) in found.items()}


def as_arguments(settings: Mapping[Setting, Any]) -> dict[str, Any]:
    """Undo `settings_in`."""
    inputs = {setting.name: value for setting, value in settings.items() if setting.name}
    return {s.key: value for s, value in settings.items() if not s.name} | {"inputs": inputs}
