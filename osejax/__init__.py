"""Falsify Signal Temporal Logic requirements of hybrid systems, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from osejax._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # JAX takes seconds to import, and the command must be ready for Ctrl-C before that.
    if name == "models":
        return importlib.import_module("osejax.models")
    if name == "__all__" or not name.startswith("_"):
        import jax

        with jax.core.eval_context():  # the first use may lie within the caller's `jit`
            api = importlib.import_module("osejax._api")
        globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
    if name not in globals():
        raise AttributeError(f"module 'osejax' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
