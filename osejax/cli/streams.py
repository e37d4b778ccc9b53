"""Results on standard output, and all else on standard error."""

import contextlib
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from osejax.errors import InputError, Notice

# What a terminal would obey instead of showing.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def write_result(text: str) -> None:
    """Print text on standard output. A reader that has had enough is no error."""
    try:
        print(_visible(text.removesuffix("\n")), flush=True)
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
            print(_visible(text), file=sys.stderr, flush=True)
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


def prints_diverted() -> contextlib.AbstractContextManager[Any]:
    """Send what a model prints to standard error."""
    return contextlib.redirect_stdout(sys.stderr)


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


def _visible(text: str) -> str:
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text)
