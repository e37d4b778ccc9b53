"""Functions as bytes for another process, wherever they were defined.

The bytes only pass in memory to this program's own workers. They are never stored in a file.
"""

import contextlib
import ctypes
import functools
import io
import sys
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from osejax.errors import InputError
from osejax.systems.blackbox.variables import variables_to_send

# Modules whose functions travel whole if they can, so that workers need not run the file again.
MODEL_FILES: weakref.WeakSet[types.ModuleType] = weakref.WeakSet()
_REGISTRY_LOCK = threading.RLock()


class Packed(NamedTuple):
    """A pickled object, and where the sender looks for the modules that it refers to.

    Attributes:
        variables: Pickled values for the variables of those modules, by module and name.
    """

    data: bytes
    search_path: tuple[str, ...]
    variables: tuple[tuple[tuple[str, str], bytes], ...] = ()

    def extended_path(self) -> list[str]:
        """This process's search path, followed by what only the sender's has."""
        return list(dict.fromkeys([*sys.path, *self.search_path]))


def pack_function(function: object) -> Packed:
    """`pack`, with the present values of the variables that the function reads."""
    data, whole = _pickled(function)
    variables = variables_to_send(function, whole, lambda value: _pickled(value)[0])
    return Packed(data, tuple(sys.path), tuple(variables.items()))


def pack(value: object) -> Packed:
    """Pickle a value, with the code of every function that a new process could not import."""
    return Packed(_pickled(value)[0], tuple(sys.path))


def _pickled(value: object) -> tuple[bytes, Callable[[types.ModuleType], bool]]:
    """The pickle, and a test for the modules whose code travels in it."""
    try:
        try:
            data = _Pickler.dumps(value, whole := set(MODEL_FILES))
        except Exception:
            # A model file that holds a library handle, say, has to be imported after all.
            data = _Pickler.dumps(value, whole := set())
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to a worker process: {error}. Open files, connections "
            "and libraries inside the function, move it to a module that can be imported, or run "
            "it in this process with workers=0."
        ) from None
    return data, functools.partial(_travels_whole, whole=whole)


def _travels_whole(module: types.ModuleType, whole: set[types.ModuleType]) -> bool:
    """Whether a module is one of the model files in `whole`, or cannot be imported."""
    return module in whole or not _is_importable(
        module.__name__, module.__file__ or "", tuple(sys.path)
    )


class _Pickler(cloudpickle.Pickler):
    whole: set[types.ModuleType]
    undo: contextlib.ExitStack

    @classmethod
    def dumps(cls, value: object, whole: set[types.ModuleType]) -> bytes:
        pickler = cls(stream := io.BytesIO())
        pickler.whole = whole
        with _REGISTRY_LOCK, contextlib.ExitStack() as pickler.undo:
            pickler.dump(value)
        return stream.getvalue()

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | types.FunctionType):
            self._consider(value.__module__)
        elif isinstance(value, types.ModuleType):
            self._consider(value.__name__)
        # These would pickle without complaint, and then fail to load.
        if isinstance(value, ctypes.CDLL) or self._is_sent_c_type(value):
            raise TypeError(f"it uses {value!r}")
        return super().reducer_override(value)

    def _is_sent_c_type(self, value: object) -> bool:
        if not isinstance(value, type) or type(value).__module__ != "_ctypes":
            return False
        return value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value())

    def _consider(self, name: str) -> None:
        """Have a module's code sent whole, if it is a model file or cannot be imported."""
        module = sys.modules.get(name)
        if module is None or not getattr(module, "__file__", None):
            return
        is_whole = _travels_whole(module, self.whole)
        if is_whole and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.undo.callback(cloudpickle.unregister_pickle_by_value, module)


@functools.lru_cache(maxsize=1024)
def _is_importable(name: str, file: str, search_path: tuple[str, ...]) -> bool:
    """Whether importing `name` afresh finds `file`. The search path only keys the cache."""
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names or not file.endswith(".py"):
        return True
    for finder in sys.meta_path:
        if hasattr(finder, "find_spec") and (spec := finder.find_spec(package, None)):
            return package != name or spec.origin == file
    return False
