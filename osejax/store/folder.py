"""A folder of files that change all together or not at all, each with a checksum.

New files are written to `.pending`. Replacing the manifest, which lists their checksums, commits
them, and they are then moved into place. A reader takes whichever copy has the right checksum.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import filelock

from osejax.errors import InputError
from osejax.signals.text import read_text

FORMAT, FORMAT_VERSION = "osejax run", 2
MANIFEST, PENDING = "run.json", ".pending"
_LOCK = ".lock"
_LITTER = {PENDING, _LOCK, ".DS_Store", "lost+found"}
_FILE_NAME = re.compile(r"(\w+/)?\w[\w.-]*", re.ASCII)

Writer = Callable[[IO[bytes]], object]


class Damaged(InputError):
    """A file of a stored run is not as it was written."""

    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(
            f"the stored run is damaged: {path} {fault}. Nothing was changed. Restore the file, "
            "or run the job again in another folder."
        )


class Folder:
    """The files of a stored run.

    Attributes:
        manifest: The content of `run.json`, or `None` if the folder is empty or absent.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = _read_manifest(path)

    @property
    def files(self) -> dict[str, str]:
        """The checksum of each file, by its name within the folder."""
        return self.manifest["files"] if self.manifest else {}

    def has(self, name: str) -> bool:
        """Whether there is any copy of a file."""
        return name in self.files and any(copy.exists() for copy in self._copies(name))

    def locate(self, name: str) -> Path:
        """The copy of a file that has the right checksum."""
        if not self.has(name):
            raise Damaged(self.path / name, "is missing")
        for copy in self._copies(name):
            if _has_checksum(copy, self.files[name]):
                return copy
        raise Damaged(self.path / name, f"does not match its checksum in {MANIFEST}")

    def commit(self, description: dict[str, Any], files: Iterable[tuple[str, Writer]]) -> None:
        """Replace the folder's content. If this raises or is killed, the old or the new stands."""
        self._settle()
        pending = self.path / PENDING
        pending.mkdir()
        try:
            checksums = {name: _stage(pending, write) for name, write in files}
            manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **description}
            manifest["files"] = checksums
            staged = _stage(pending, as_json(manifest | {"checksum": _checksum_of(manifest)}))
            _sync(pending)
        except BaseException:
            shutil.rmtree(pending, ignore_errors=True)
            raise
        os.replace(pending / staged, self.path / MANIFEST)
        _sync(self.path)
        self.manifest = manifest
        self._settle()

    def is_settled(self) -> bool:
        """Whether every file is in its place."""
        return not (self.path / PENDING).exists() and all(map(self.has, self.files))

    def _copies(self, name: str) -> tuple[Path, Path]:
        return self.path / PENDING / self.files[name], self.path / name

    def _settle(self) -> None:
        """Move committed files into place, and drop those that were never committed."""
        if not (self.path / PENDING).exists():
            return
        last_with = {checksum: name for name, checksum in self.files.items()}
        for name, checksum in self.files.items():
            staged, place = self._copies(name)
            if not staged.exists():
                continue
            if last_with[checksum] != name:  # files with equal content share one staged copy
                staged = Path(shutil.copyfile(staged, staged.with_name("copy")))
                _sync(staged)
            place.parent.mkdir(exist_ok=True)
            os.replace(staged, place)
        for parent in {(self.path / name).parent for name in self.files}:
            _sync(parent)
        shutil.rmtree(self.path / PENDING)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder and keep other writers out. A new folder that stays empty is removed."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. A stored run needs a folder; name another.")
    is_new = not path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {path} cannot be made: {error.strerror}.") from None
    with contextlib.ExitStack() as stack:
        if is_new:
            stack.callback(_remove, path)
        try:
            stack.enter_context(filelock.FileLock(path / _LOCK, blocking=False))
            stack.callback(_remove, path / _LOCK)
        except filelock.Timeout:
            raise InputError(
                f"another search is writing to {path}. Wait for it, or name another folder."
            ) from None
        except OSError:  # a folder that cannot be written may still hold a finished run
            pass
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def as_text(text: str) -> Writer:
    """What writes text, in UTF-8."""
    return lambda stream: stream.write(text.encode(errors="backslashreplace"))


def as_json(value: Any) -> Writer:
    """What writes strict JSON, with each list of numbers on one line."""
    text = json.dumps(value, indent=1, allow_nan=False)
    numbers = re.compile(r"\[\n[-+.,\de\s]+\]")
    return as_text(numbers.sub(lambda found: json.dumps(json.loads(found[0])), text) + "\n")


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / MANIFEST
    if not path.exists():
        names = {entry.name for entry in folder.iterdir()} - _LITTER if folder.is_dir() else set()
        if {"results.json", "checkpoint.npz"} <= names:
            raise Damaged(path, "is missing")
        if names:
            raise InputError(
                f"{folder} is not a stored run: it holds {min(names)}, but no {MANIFEST}. "
                "Nothing was changed. Name another folder."
            )
        return None
    try:
        manifest = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise Damaged(path, f"cannot be read as JSON{place}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(
            f"{folder} is not a stored run: its {MANIFEST} is damaged, or is not from osejax. "
            "Nothing was changed. Name another folder."
        )
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has the newer format version {version}, and this osejax reads up to "
            f"{FORMAT_VERSION}. Nothing was changed. Upgrade osejax."
        )
    if manifest.pop("checksum", None) != _checksum_of(manifest):
        raise Damaged(path, "does not match its own checksum")
    files = manifest.get("files")
    if not isinstance(files, dict) or not all(
        _FILE_NAME.fullmatch(name) and re.fullmatch("[0-9a-f]{64}", str(checksum))
        for name, checksum in files.items()
    ):
        raise Damaged(path, "has a faulty list of files")
    return manifest


def _checksum_of(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _has_checksum(path: Path, checksum: str) -> bool:
    try:
        with path.open("rb") as stream:
            if hashlib.file_digest(stream, "sha256").hexdigest() == checksum:
                return True
        # Git and editors change the line ends and the encoding of text, which does no harm.
        return hashlib.sha256(read_text(path).encode()).hexdigest() == checksum
    except (FileNotFoundError, InputError):
        return False
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _stage(pending: Path, write: Writer) -> str:
    """Write a file that is named by its checksum, and return that."""
    with (pending / "new").open("w+b") as stream:
        write(stream)
        stream.flush()
        os.fsync(stream.fileno())
        stream.seek(0)
        checksum = hashlib.file_digest(stream, "sha256").hexdigest()
    os.replace(pending / "new", pending / checksum)
    return checksum


def _sync(path: Path) -> None:
    with contextlib.suppress(OSError):  # not every system can do this for a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
