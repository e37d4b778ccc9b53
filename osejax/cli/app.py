"""The commands, and the exit status that each kind of ending gets."""

import gc
import sys
import traceback
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Annotated, NoReturn

import typer

import osejax._api  # noqa: F401
from osejax.backend import configure
from osejax.cli import INTERRUPTED, streams
from osejax.cli.falsifying import falsify
from osejax.cli.loading import fault_in_users_file
from osejax.cli.monitoring import monitor
from osejax.cli.reporting import report
from osejax.cli.simulating import simulate
from osejax.errors import InputError

BAD_INPUT, INTERNAL_ERROR = 2, 3

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
for _command in (falsify, simulate, monitor, report):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        streams.write_result(f"osejax {metadata.version('osejax')}")
        raise typer.Exit


@app.callback()
def _osejax(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Falsify Signal Temporal Logic requirements of hybrid systems."""


def main(ready: Callable[[], None]) -> NoReturn:
    """Run this process's command. `ready` is called once Ctrl-C can be caught."""
    gc.freeze()  # what is imported stays, so the collector need not visit it while JAX traces
    streams.tolerate_any_text()
    if sys.argv[1:2] in (["falsify"], ["simulate"]):
        with streams.notices_once():
            configure()
    status = run(sys.argv[1:], ready)
    gc.freeze()  # nor on the way out
    sys.exit(status)


def run(arguments: Sequence[str], ready: Callable[[], None] = lambda: None) -> int:
    """Run one command in this process, and return its exit status."""
    command = typer.main.get_command(app)
    try:
        ready()
        with (
            streams.notices_once(),
            command.make_context("osejax", list(arguments) or ["--help"]) as context,
        ):
            return int(command.invoke(context) or 0)
    except typer.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:
        streams.discard(sys.stdout)
        return 0
    except KeyboardInterrupt as interrupt:
        streams.tell(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
        return INTERRUPTED
    except Exception as error:
        if message := _as_bad_input(error):
            streams.tell(f"error: {message}")
            return BAD_INPUT
        streams.tell(f"{traceback.format_exc()}This is a fault in osejax. Please report it.")
        return INTERNAL_ERROR


def _as_bad_input(error: Exception) -> str | None:
    if isinstance(error, InputError):
        return str(error)
    # By its methods, since typer has moved the class of usage errors between releases.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "osejax")
        return f"{error.format_message()} See {command} --help."
    if fault := fault_in_users_file(error):
        return fault
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory. Use fewer runs, a smaller batch or capacity, or a smaller file."
    return None
