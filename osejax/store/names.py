"""File names for requirements, whose own names can be any text."""

import itertools
import re
from collections.abc import Iterable

_LONGEST = 60
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """A stem for each name, safe on any file system and in a shell, and distinct in any case."""
    stems, taken = {}, set()
    # A name that is safe as it stands has the first claim to it.
    for name in sorted(names, key=lambda name: _safe(name) != name):
        numbered = (f"{_safe(name)}-{number}" for number in itertools.count(2))
        candidates = itertools.chain([_safe(name)], numbered)
        stems[name] = next(stem for stem in candidates if stem.lower() not in taken)
        taken.add(stems[name].lower())
    return stems


def _safe(name: str) -> str:
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:_LONGEST].strip("_-") or "requirement"
    return f"{stem}_" if _RESERVED_ON_WINDOWS.fullmatch(stem) else stem
