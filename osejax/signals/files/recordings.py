"""Opening a file of any format, which its first bytes tell, or a pandas frame."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from osejax.errors import InputError
from osejax.signals.files.delimited import TextTable
from osejax.signals.files.frames import frame_table, is_frame, read_parquet
from osejax.signals.files.matlab import is_mat_file, mat_table, read_variables
from osejax.signals.files.raw import Options, RawTable
from osejax.signals.files.workbooks import read_sheet
from osejax.signals.text import decode, read_bytes

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | pandas.DataFrame"

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ\0": "lzma"}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    b"PK\x03\x04": "a ZIP archive, or a workbook other than .xlsx",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array, which has no names",
    b"%PDF-": "a PDF document",
}


class Recording(NamedTuple):
    """An opened file or frame.

    Attributes:
        name: What messages call it.
        text: Its text, which may hold settings. Empty if it has none.
        find_table: Takes the name, the wanted signals and the options.
    """

    name: str
    text: str
    options: Options
    find_table: Callable[[str, Sequence[str], Options], RawTable]

    def table(self, signals: Sequence[str]) -> RawTable:
        """The table that holds the time and these signals."""
        return self.find_table(self.name, signals, self.options)


def open_recording(source: Source, options: Options) -> Recording:
    """Read a file once, so that it may be a pipe."""
    if is_frame(source):
        return _typed("the frame", options, functools.partial(frame_table, source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a pandas frame, not {type(source).__name__}.")
    name, data = os.fspath(source), read_bytes(source)
    for start, module in _COMPRESSIONS.items():
        if data.startswith(start):
            with _damage_named(name, "a compressed file"):
                data = importlib.import_module(module).decompress(data)
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        with _damage_named(name, "a Parquet file"):
            return _typed(name, options, functools.partial(frame_table, read_parquet(data, name)))
    if is_mat_file(data, name):
        with _damage_named(name, "a MAT-file"):
            return _typed(name, options, functools.partial(mat_table, read_variables(data, name)))
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data:
        with _damage_named(name, "an Excel workbook"):
            title, text = read_sheet(data, name, options)
        return Recording(
            f"{name}, sheet {title!r}", text, options, functools.partial(TextTable, text)
        )
    for start, kind in _UNREAD.items():
        if data.startswith(start):
            raise InputError(
                f"{name} is not a text file, but {kind}. Save the table as CSV, .csv.gz, .xlsx, "
                "Parquet or .mat."
            )
    _refuse_options(name, options, "sheet")
    text = decode(data, name)
    return Recording(name, text, options, functools.partial(TextTable, text))


def _typed(
    name: str, options: Options, find_table: Callable[[str, Sequence[str], Options], RawTable]
) -> Recording:
    _refuse_options(name, options, "sheet", "delimiter")
    return Recording(name, "", options, find_table)


def _refuse_options(name: str, options: Options, *needless: str) -> None:
    for option in needless:
        if getattr(options, option) is not None:
            raise InputError(f"{name} has no {option}s. Leave out {option}= (--{option}).")


@contextlib.contextmanager
def _damage_named(name: str, kind: str) -> Iterator[None]:
    """Each library fails on a damaged file in many ways of its own."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name} starts like {kind}, but is damaged or cut off: {cause}. Save it again."
        ) from None
