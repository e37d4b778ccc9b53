"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from osejax.errors import InputError

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_ASCII = re.compile(r"[\n -~]{2}")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, with no byte-order mark and with every line ending in a line feed.

    Reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and Windows-1252.

    Raises:
        InputError: If the file is missing, unreadable or not text.
    """
    return decode(read_bytes(path), path)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, or an `InputError` that says why there is none."""
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}.") from None


def decode(data: bytes, path: str | os.PathLike[str]) -> str:
    """`read_text` for a file that has been read already."""
    from charset_normalizer import from_bytes

    matches = from_bytes(
        data, cp_isolation=_NARROW + _WIDE, threshold=math.inf, preemptive_behaviour=False
    )
    readings = [each for match in matches for each in (match, *match.submatch) if _is_text(each)]
    if not readings:
        raise InputError(
            f"{path} is not a text file, or is damaged. Save it as plain text or CSV in UTF-8."
        )
    # The library ranks its readings as prose, which a table or a formula is not.
    text = str(min(readings, key=lambda each: [each.encoding != name for name in _NARROW]))
    # Joined files have a mark in the middle, and DOS ended files with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _is_text(reading: "CharsetMatch") -> bool:
    text = str(reading)
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, 4096):
        return False
    # Nearly any bytes are valid UTF-16, but they spell no digits or words.
    return reading.encoding in _NARROW or reading.bom or bool(_ASCII.search(text, 0, 4096))


def json_number(number: float) -> float | str:
    """A number as strict JSON holds it: an infinite one is text."""
    return float(number) if math.isfinite(number) else str(number)
