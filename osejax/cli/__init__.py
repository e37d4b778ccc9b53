"""The `osejax` command."""

import os
import signal
from typing import Any, NoReturn

INTERRUPTED = 130


def main() -> NoReturn:
    """Run the command that this process was started with, on all cores."""
    # A library that is being imported may swallow a KeyboardInterrupt, or turn it into another.
    if handles := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    import osejax.cli.app as app

    def ready() -> None:
        if handles:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    app.main(ready)


def _leave(*_: Any) -> NoReturn:
    os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)
