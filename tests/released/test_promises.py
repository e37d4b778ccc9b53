"""A program written against a release keeps working.

Each JSON file here is what `surface.py` printed on that release. Never regenerate one.
"""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def accepts_all_calls(old, new):
    """Whether positions and names are kept, and nothing new is required."""
    old, new = ([argument.split(":") for argument in text.split()] for text in (old, new))
    positional = [name for name, kind in old if kind.startswith("POSITIONAL")]
    if [name for name, kind in new if kind.startswith("POSITIONAL")][
        : len(positional)
    ] != positional:
        return False
    was_required = {name for name, kind in old if kind.endswith("!")}
    is_required = {name for name, kind in new if kind.endswith("!") and "VAR" not in kind}
    return dict(old).keys() <= dict(new).keys() and is_required <= was_required


def test_every_name_and_argument_is_kept(release):
    released, now = json.loads(release.read_text())["names"], surface.names()
    assert not released.keys() - now.keys()
    signatures = {name: old for name, old in released.items() if old is not None}
    assert not [n for n, old in signatures.items() if not accepts_all_calls(old, now[n] or "")]


def test_every_command_and_flag_is_kept(release):
    now = surface.flags()
    for command, released in json.loads(release.read_text())["flags"].items():
        assert not [flag for flag in released if flag not in now[command]]
        assert not [flag for flag in now[command] if flag[2] and flag not in released]
