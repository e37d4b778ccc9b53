"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import os
import re
from pathlib import Path

from osejax.errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_BINARY_STARTS = (b"PK\x03\x04", b"\x1f\x8b", b"%PDF-", b"MATLAB 5.0", b"MATLAB 7.3", b"\x89")
_SNIFFED = 4096


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, with no byte-order mark and with every line ending in a line feed.

    Reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and else Windows-1252.

    Raises:
        InputError: If the file is missing, unreadable or not text.
    """
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}.") from None
    text = None if data.startswith(_BINARY_STARTS) else _decode(data)
    if text is None or "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SNIFFED):
        raise InputError(
            f"{path} is not a text file, or is damaged. Save it as plain text or CSV in UTF-8."
        )
    # Joined files have a mark in the middle, and DOS ended files with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _decode(data: bytes) -> str | None:
    for encoding in _likely_encodings(data[:_SNIFFED]):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def _likely_encodings(start: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return (encoding,)
    if b"\0" not in start:
        return "utf-8", "cp1252"
    # Without a mark, the place of the zero bytes in Latin text gives the width and the order.
    if not any(start[2::4]) and not any(start[3::4]):
        return ("utf-32-le",)
    if not any(start[0::4]) and not any(start[1::4]):
        return ("utf-32-be",)
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) < len(start) / 4:
        return ()
    return ("utf-16-le",) if odd > even else ("utf-16-be",)
