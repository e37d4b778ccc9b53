"""An FMU's shared library, and the life of its instances.

Worker processes load this file without the rest of osejax, so that they start without JAX.
It must import nothing from the package.
"""

import collections
import contextlib
import ctypes
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import fmpy
from fmpy import fmi2, fmi3

Answer = TypeVar("Answer")

# FMPy changes directory while it loads a library, and has one logger for the whole process.
_ONE_AT_A_TIME = threading.RLock()
_FORK = "osejax FMU"  # the name of a process that serves one instance
_LIBRARIES: dict[str, "Binary"] = {}
_LOG: collections.deque[str] = collections.deque(maxlen=3)


def _remember(*arguments: Any) -> None:
    _LOG.append((arguments[-1] or b"").decode(errors="replace").strip())


# FMPy keeps a pointer to the last FMI 2 logger, so this one has to last.
_FMI2_LOGGER = fmi2.fmi2CallbackLoggerTYPE(_remember)


class Interface(NamedTuple):
    """What the model description says about the library."""

    is_fmi2: bool
    identifier: str
    token: str
    is_once_per_process: bool


def open_library(path: str, digest: str, interface: Interface, folder: str = "") -> "Binary":
    """This process's library for the archive with that digest, unpacked unless `folder` has it."""
    with _ONE_AT_A_TIME:
        if digest not in _LIBRARIES or not os.path.isdir(_LIBRARIES[digest].folder):
            _LIBRARIES[digest] = Binary(path, digest, interface, folder)
        return _LIBRARIES[digest]


class Binary:
    """A library that is loaded once: each load may take what unloading never gives back.

    Attributes:
        needs_process: Whether each instance should have a process to itself. So it is if the FMU
            says so, and once it has failed fatally or refused a second instance.
    """

    def __init__(self, path: str, digest: str, interface: Interface, folder: str) -> None:
        self._source, self.interface = (path, digest), interface
        if not os.path.isdir(folder):
            self._owned = tempfile.TemporaryDirectory(prefix="osejax-", ignore_cleanup_errors=True)
            fmpy.extract(path, folder := self._owned.name)
        self.folder = folder
        self.needs_process = interface.is_once_per_process
        name = interface.identifier + fmpy.sharedLibraryExtension
        files = [Path(folder, "binaries", p, name) for p in (fmpy.platform, fmpy.platform_tuple)]
        self._file = self._original = files[not (interface.is_fmi2 and files[0].is_file())]
        self._loaded: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return open_library, (*self._source, self.interface, self.folder)

    def isolated(self, task: Callable[[], Answer]) -> Answer:
        """Run a task that uses `instance`, in a process of its own if the FMU needs one.

        Raises:
            ChildProcessError: If that process dies.
        """
        with _ONE_AT_A_TIME:
            # A fork of a process that runs JAX can deadlock. There a copy of the library must do.
            if not self.needs_process or sys.platform != "linux" or "jax" in sys.modules:
                return task()
            return _in_fork(task)

    @contextlib.contextmanager
    def instance(self) -> Iterator[Any]:
        """A new instance, which is freed afterwards unless it has failed fatally."""
        directory, is_fatal = os.getcwd(), False
        try:
            fmu = self._instantiate()
            try:
                yield fmu
            except Exception as error:
                is_fatal = getattr(error, "status", None) == fmi2.fmi2Fatal
                raise
            finally:
                if not is_fatal:
                    # FMPy's own `freeInstance` would unload the library.
                    free = fmu.fmi2FreeInstance if self.interface.is_fmi2 else fmu.fmi3FreeInstance
                    free(fmu.component)
                if is_fatal or self.interface.is_once_per_process:
                    self._retire(unload=not is_fatal)
        finally:
            os.chdir(directory)  # FMPy does not come back if the library fails to load

    def last_messages(self) -> list[str]:
        """The last few messages that the latest instance logged."""
        return list(_LOG)

    def _instantiate(self) -> Any:
        _LOG.clear()
        if is_new := self._loaded is None:
            self._loaded = (fmi2.FMU2Slave if self.interface.is_fmi2 else fmi3.FMU3Slave)(
                guid=self.interface.token,
                modelIdentifier=self._file.stem,
                instanceName=self.interface.identifier,
                unzipDirectory=self.folder,
                libraryPath=str(self._file),
            )
        try:
            if self.interface.is_fmi2:
                self._loaded.instantiate(callbacks=_fmi2_callbacks())
            else:
                self._loaded.instantiate(logMessage=_remember)
        except Exception:
            if is_new:
                raise
            self._retire(unload=True)  # it takes one instance only, and does not say so
            return self._instantiate()
        return self._loaded

    def _retire(self, unload: bool) -> None:
        """Go on with a copy of the file, as the system may hand out the same library again."""
        if unload:
            self._loaded.freeLibrary()
        self._loaded, self.needs_process = None, True
        if multiprocessing.current_process().name == _FORK:
            return
        if self._file != self._original:
            with contextlib.suppress(OSError):
                self._file.unlink()
        self._file = Path(shutil.copy(self._original, self._original.with_stem(uuid.uuid4().hex)))


def _in_fork(task: Callable[[], Answer]) -> Answer:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(task()), name=_FORK)
    with receiver:
        with sender:
            process.start()
        # A program that the FMU started may hold the pipe open after a crash.
        while not receiver.poll(0.5) and process.is_alive():
            pass
        with contextlib.suppress(EOFError):
            if receiver.poll():
                answer = receiver.recv()
                process.kill()
                process.join()
                return answer
    process.join()
    code = process.exitcode or 0
    fate = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
    raise ChildProcessError(f"the FMU's process {fate}.")


def _fmi2_callbacks() -> Any:
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _FMI2_LOGGER
    callbacks.allocateMemory = fmi2.defaultCallbacks.allocateMemory
    callbacks.freeMemory = fmi2.defaultCallbacks.freeMemory
    # The proxy fills in a message's arguments. FMPy lacks it on some platforms.
    with contextlib.suppress(OSError, ImportError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks
