"""Worker processes that make calls under a time limit, and are replaced when they die."""

import collections
import contextlib
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import uuid
import weakref
from collections.abc import Sequence
from typing import IO, Any

import psutil

from osejax.errors import InputError
from osejax.systems.blackbox import worker as protocol
from osejax.systems.blackbox.call import Call, Ending
from osejax.systems.blackbox.packing import Packed, pack

START_UP_LIMIT = 300.0
_POLL = 0.5  # seconds between checks for a dead worker whose children still hold its pipe
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Worker:
    """A fresh interpreter, never a fork: a fork of a process that runs JAX can deadlock."""

    def __init__(self, replies: queue.SimpleQueue[Any], shares_cores: bool) -> None:
        lifeline = os.pipe() if sys.platform == "linux" else ()
        defaults = dict.fromkeys(_THREAD_COUNTS if shares_cores else (), "1")
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-u", protocol.__file__, *map(str, lifeline[:1])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=lifeline[:1],
            env={**defaults, "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ},
            # In a group of its own, it can be killed with all that it starts.
            start_new_session=True,
        )
        for end in lifeline[:1]:
            os.close(end)
        self.lifeline = list(lifeline[1:])
        self.setup: Any = None
        self.is_used = self.is_simulating = self.is_stopped = False
        self.deadline = math.inf
        threading.Thread(
            target=self._listen, args=(self.process.stdout, replies), daemon=True
        ).start()

    def _listen(self, stream: IO[bytes], replies: queue.SimpleQueue[Any]) -> None:
        with stream:
            # Python's start-up hooks may print before the worker takes the pipe.
            while stream.readline() not in (protocol.GREETING, b""):
                pass
            while (reply := protocol.receive(stream)) is not None:
                replies.put((self, reply))
        replies.put((self, None))

    def request(self, setup: object, call: bytes) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):  # `_listen` reports a death
            protocol.send(self.process.stdin, (None if setup == self.setup else setup, call))
        self.setup, self.is_simulating = setup, False
        self.deadline = time.monotonic() + START_UP_LIMIT

    def cause_of_death(self) -> str:
        try:
            code = self.process.wait(2)
        except subprocess.TimeoutExpired:
            return "closed its pipe"
        names = {int(member): member.name for member in signal.Signals}
        return (
            f"was killed by {names.get(-code, -code)}" if code < 0 else f"exited with code {code}"
        )

    def stop(self) -> None:
        if self.is_stopped:
            return
        self.is_stopped = True
        with contextlib.suppress(psutil.Error):
            is_alive = self.process.poll() is None
            # A simulator may start programs in groups of their own.
            for child in psutil.Process(self.process.pid).children(True) if is_alive else ():
                with contextlib.suppress(psutil.Error):
                    child.kill()
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()
        for end in self.lifeline:
            os.close(end)


def _stop_all(workers: list[_Worker], owner: int) -> None:
    while workers and os.getpid() == owner:
        workers.pop().stop()


class Pool:
    """Workers that start when needed, and end with the pool or with this process.

    Attributes:
        generation: Changes with each `close`, which tells the workers on an executor to end too.
    """

    def __init__(self) -> None:
        self.generation = uuid.uuid4()
        self._workers: list[_Worker] = []
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock = threading.RLock()
        weakref.finalize(self, _stop_all, self._workers, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # Processes cannot be copied, so a copy of a model starts its own.
        return Pool, ()

    def close(self) -> None:
        """End the workers. A later `run` starts new ones."""
        with self._lock:
            self.generation = uuid.uuid4()
            _stop_all(self._workers, os.getpid())

    def run(
        self, function: Packed, calls: Sequence[Call], size: int, timeout: float
    ) -> list[list[Ending]]:
        """Make each call once, on up to `size` workers, with `timeout` seconds a simulation."""
        if protocol.LOADING in os.environ:
            raise InputError(
                "the module of a black box simulates as soon as it is imported. Move that code "
                "under `if __name__ == '__main__':`."
            )
        with self._lock:
            try:
                return self._run(function, calls, size, timeout)
            except BaseException:
                self.close()
                raise

    def _run(
        self, function: Packed, calls: Sequence[Call], size: int, timeout: float
    ) -> list[list[Ending]]:
        setup = os.getcwd(), function.extended_path(), function.data, function.variables
        waiting = collections.deque(range(len(calls)))
        busy: dict[_Worker, int] = {}
        outcomes: list[list[Ending]] = [[] for _ in calls]
        while waiting or busy:
            while waiting and len(busy) < size:
                worker = self._idle_worker(busy, size)
                busy[worker] = waiting.popleft()
                worker.request(setup, pack(calls[busy[worker]]).data)
            worker, reply = self._next_event(busy)
            call = calls[busy[worker]]
            if reply == protocol.STARTED:
                worker.is_simulating = True
                worker.deadline = time.monotonic() + timeout * call.size
                continue
            index = busy.pop(worker)
            if isinstance(reply, list):
                worker.is_used = True
                outcomes[index] = [Ending(*outcome) for outcome in reply]
                continue
            if reply is None and worker.is_used and not worker.is_simulating:
                waiting.appendleft(index)  # it died while idle, so nothing was simulated
            else:
                outcomes[index] = call.failed(*_failure(worker, reply, timeout * call.size))
            worker.stop()
            self._workers.remove(worker)
        return outcomes

    def _idle_worker(self, busy: dict[_Worker, int], size: int) -> _Worker:
        for worker in self._workers:
            if worker not in busy:
                return worker
        self._workers.append(_Worker(self._replies, shares_cores=size > 1))
        return self._workers[-1]

    def _next_event(self, busy: dict[_Worker, int]) -> tuple[_Worker, Any]:
        """A busy worker and its reply: None if it died, and `TimeoutError` if it is late."""
        while True:
            first = min(busy, key=lambda worker: worker.deadline)
            wait = min(max(first.deadline - time.monotonic(), 0), _POLL)
            try:
                worker, reply = self._replies.get(timeout=wait)
            except queue.Empty:
                if time.monotonic() >= first.deadline:
                    return first, TimeoutError
                for worker in busy:
                    if worker.process.poll() is not None:
                        worker.stop()  # ends its children, so that its pipe closes
                continue
            if worker in busy:
                return worker, reply
            if worker in self._workers:  # it died while idle
                worker.stop()
                self._workers.remove(worker)


def _failure(worker: _Worker, reply: Any, limit: float) -> tuple[str, str]:
    if reply is None:
        stage = "" if worker.is_simulating else " while loading the function"
        return "CRASHED", f"the worker process {worker.cause_of_death()}{stage}."
    if reply is not TimeoutError:
        return "RAISED", reply
    if worker.is_simulating:
        return "TIMED_OUT", f"no result within {limit:g} s. timeout= (--timeout) sets the limit."
    return "TIMED_OUT", f"the worker did not load the function within {START_UP_LIMIT:g} s."
