"""Results on standard output, and all else on standard error."""

import contextlib
import ctypes
import io
import json
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from osejax.errors import InputError, Notice, printable


def write_result(text: str) -> None:
    """Print text on standard output. A reader that has had enough is no error."""
    try:
        print(printable(text.removesuffix("\n"), keep="\t\n"), flush=True)
    except OSError as error:
        discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"the output cannot be written: {error.strerror}.") from None


def write_json(value: Any) -> None:
    """Print strict JSON on standard output."""
    write_result(json.dumps(value, allow_nan=False))


def tell(text: str) -> None:
    """Print a message on standard error, if that can be done."""
    try:
        if sys.stderr is not None:
            print(printable(text, keep="\t\n"), file=sys.stderr, flush=True)
    except OSError:
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Drop what is left for a broken stream, which Python would complain of when it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def tolerate_any_text() -> None:
    """Escape the characters that standard output's encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def prints_diverted() -> Iterator[None]:
    """Send what a model prints to standard error, also from C and from programs that it starts."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a stream may be closed
            stack.callback(os.close, results := os.dup(1))
            os.dup2(2, 1)
            stack.callback(os.dup2, results, 1)
            stack.callback(_flush_beneath)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _flush_beneath() -> None:
    """Empty the buffers that would reach standard output later: Python's own, and C's."""
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        sys.__stdout__.flush()  # type: ignore[union-attr]
        ctypes.CDLL(None).fflush(None)


def notify(text: str) -> None:
    """Issue a notice."""
    warnings.warn(text, Notice, stacklevel=2)


@contextlib.contextmanager
def notices_once() -> Iterator[None]:
    """Show each notice or warning once, without its place in the source."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"{'notice' if issubclass(category, Notice) else 'warning'}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show
        yield
