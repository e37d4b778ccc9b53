"""Calls made through a `concurrent.futures.Executor`, such as that of a cluster."""

import functools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from typing import Any

from osejax.systems.blackbox.call import Call, Ending, describe
from osejax.systems.blackbox.packing import Packed, pack, pack_function
from osejax.systems.blackbox.pool import Pool

_THREAD = threading.local()


def run_on_executor(
    executor: Executor,
    function: Callable[..., Any],
    calls: Sequence[Call],
    timeout: float,
    generation: uuid.UUID | None,
) -> list[list[Ending]]:
    """Make each call once on the executor.

    An executor cannot stop a task that hangs, and a cluster repeats one whose process dies. So
    a task hands its call to a worker process of its own, and only watches over it. That worker is
    replaced when `generation` changes. Without one, the task makes the call itself.
    """
    packed, futures = pack_function(function), []
    try:
        for call in calls:
            task = _RemoteCall(packed, pack(call).data, timeout, generation)
            futures.append(executor.submit(task))
        return [_result(future, call) for future, call in zip(futures, calls, strict=True)]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


class _RemoteCall:
    def __init__(
        self, function: Packed, call: bytes, timeout: float, generation: uuid.UUID | None
    ) -> None:
        self.function, self.call = function, call
        self.timeout, self.generation = timeout, generation
        # Dask would merge tasks that look alike.
        self.identity = uuid.uuid4().hex

    def __call__(self) -> list[Ending]:
        sys.path[:] = self.function.extended_path()
        call = pickle.loads(self.call)
        if self.generation is None:
            return call.make(_unpack(self.function.data))
        if getattr(_THREAD, "generation", None) != self.generation:
            _THREAD.pool, _THREAD.generation = Pool(), self.generation  # the old pool ends itself
        return _THREAD.pool.run(self.function, [call], 1, self.timeout)[0]


@functools.lru_cache(maxsize=1)
def _unpack(data: bytes) -> Callable[..., Any]:
    return pickle.loads(data)


def _result(future: Any, call: Call) -> list[Ending]:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        return call.failed("CRASHED", f"the executor lost the simulation: {describe(error)}")
