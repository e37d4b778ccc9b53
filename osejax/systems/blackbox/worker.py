"""The program that a worker process runs, and the messages that it exchanges with its pool.

It is started by path and never imports the osejax package itself, since that would bring in JAX.
A request is `(setup, call)`, where the setup is None unless the function is new. The worker
replies `STARTED` just before it calls the function, and then with the outcomes.
"""

import contextlib
import functools
import importlib.util
import io
import os
import pickle
import queue
import signal
import sys
import threading
from pathlib import Path
from typing import IO, Any

GREETING = b"osejax worker\n"
STARTED = "started"
# Set while a worker imports the user's modules, which must not start workers of their own.
LOADING = "OSEJAX_WORKER_IS_LOADING"
_STANDALONE = tuple(
    f"osejax.systems.blackbox.{name}" for name in ("call", "cosimulation", "fmu_library")
)


def send(stream: IO[bytes], message: object) -> None:
    """Write one message."""
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    stream.write(len(data).to_bytes(8, "little") + data)
    stream.flush()


def receive(stream: IO[bytes]) -> Any:
    """Read one message, or None if the other side has gone."""
    size = int.from_bytes(stream.read(8), "little")
    data = stream.read(size)
    return pickle.loads(data) if data and len(data) == size else None


@functools.cache
def _standalone(name: str) -> Any:
    if name not in sys.modules:
        path = Path(__file__).with_name(name.rpartition(".")[2] + ".py")
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module in _STANDALONE:
            return functools.reduce(getattr, name.split("."), _standalone(module))
        return super().find_class(module, name)


def _die_with_parent(lifeline: int) -> None:
    """Have Linux kill this process group when the parent's end of the pipe closes.

    Unlike a thread, this also works while a simulator holds the interpreter lock.
    """
    import fcntl

    with contextlib.suppress(OSError):
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)  # type: ignore[attr-defined]
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _listen(stream: IO[bytes], requests: queue.SimpleQueue[Any]) -> None:
    try:
        while (request := receive(stream)) is not None:
            requests.put(request)
    finally:
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keep the pipes for messages, and send whatever the function prints to standard error."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    outgoing.write(b"\n" + GREETING)
    outgoing.flush()
    return incoming, outgoing


def _set_variable(module: str, name: str, value: bytes) -> None:
    """Leave a value that is equal already, since other objects may refer to it."""
    import cloudpickle

    *path, last = name.split(".")
    holder = functools.reduce(getattr, path, importlib.import_module(module))
    with contextlib.suppress(Exception):
        if cloudpickle.dumps(vars(holder)[last]) == value:
            return
    setattr(holder, last, _Unpickler(io.BytesIO(value)).load())


def _load(directory: str, search_path: list[str], packed: bytes, variables: Any) -> Any:
    os.chdir(directory)
    sys.path[:] = search_path
    importlib.invalidate_caches()
    os.environ[LOADING] = "1"
    try:
        function = _Unpickler(io.BytesIO(packed)).load()
        for (module, name), value in variables:
            _set_variable(module, name, value)
        return function
    finally:
        del os.environ[LOADING]


def _serve() -> None:
    incoming, outgoing = _take_standard_streams()
    if len(sys.argv) > 1:
        _die_with_parent(int(sys.argv.pop()))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    describe = _standalone("osejax.systems.blackbox.call").describe
    function = None
    while True:
        setup, packed_call = requests.get()
        try:
            if setup is not None:
                function = _load(*setup)
            call = _Unpickler(io.BytesIO(packed_call)).load()
        except BaseException as error:
            send(outgoing, f"the function could not be loaded in its worker: {describe(error)}")
            continue
        send(outgoing, STARTED)
        send(outgoing, [tuple(outcome) for outcome in call.make(function)])


if __name__ == "__main__":
    _serve()
