"""Keeping JAX from reusing its conversions of NumPy arrays within osejax's calls.

JAX remembers each array's conversion, whatever `enable_x64` says and whether or not the array has
been written to since. A model with a NumPy matrix would be replayed with rounded constants, or run
with old ones. There is no public switch for this, so the private function is wrapped while any
thread is inside one of osejax's calls, and the wrapper acts in those threads alone.
"""

import contextlib
import importlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from osejax.errors import Notice

_LOCK = threading.Lock()
_copies_by_thread: dict[int, dict[int, tuple[np.ndarray, np.ndarray]]] = {}


@contextlib.contextmanager
def fresh_constants() -> Iterator[None]:
    """Have JAX convert each NumPy array anew, once, in this thread."""
    dtypes: Any = _private_module()
    if dtypes is None:
        yield
        return
    thread = threading.get_ident()
    with _LOCK:
        if not _copies_by_thread:
            dtypes.canonicalize_value = _on_copies(dtypes.canonicalize_value)
        outer, _copies_by_thread[thread] = _copies_by_thread.get(thread), {}
    try:
        yield
    finally:
        with _LOCK:
            del _copies_by_thread[thread]
            if outer is not None:
                _copies_by_thread[thread] = outer
            elif not _copies_by_thread:
                dtypes.canonicalize_value = dtypes.canonicalize_value.__wrapped__


def _on_copies(canonicalize: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if type(value) is np.ndarray:
            copies = _copies_by_thread.get(threading.get_ident())
            if copies is not None:
                if id(value) not in copies or copies[id(value)][1].tobytes() != value.tobytes():
                    copies[id(value)] = value, value.copy()  # holding it keeps the id its own
                value = copies[id(value)][1]
        return canonicalize(value)

    convert.__wrapped__ = canonicalize  # type: ignore[attr-defined]
    return convert


def _private_module() -> Any:
    with contextlib.suppress(ImportError):
        if hasattr(dtypes := importlib.import_module("jax._src.dtypes"), "canonicalize_value"):
            return dtypes
    warnings.warn(
        "This version of jax may hand a replay the float32 copy of a model's NumPy array, or an "
        "old copy. Pass arrays as parameters, or use a jax that this osejax was tested with.",
        Notice,
        stacklevel=1,
    )
    return None
