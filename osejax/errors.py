"""The errors and notices that osejax raises."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

# Control characters, the marks that reverse or break a line, and halves of characters.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class Notice(UserWarning):
    """Something that changes how a result should be read, but does not stop the job."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `known`, suggesting the nearest one."""
    known = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {listed or 'none'}.")


def printable(text: str, keep: str = "") -> str:
    """`text` with what a terminal or a page would obey spelt out, but for those in `keep`."""
    return _CONTROLS.sub(
        lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text
    )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, refusing anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, refusing anything but a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)
