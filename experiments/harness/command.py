"""The options, folders and exits that the experiments' commands share."""

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import osejax
from experiments.harness.markdown import fill
from experiments.harness.units import tell, write_file
from osejax.cli.loading import fault_in_users_file

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "experiments" / "work"  # git ignores it


class Folders(NamedTuple):
    """Where results and finished units go, and the docs page as it is read and as it is written."""

    results: Path
    work: Path
    template: Path
    page: Path

    def write_page(self, regions: Mapping[str, str]) -> None:
        """Write the docs page with its generated regions replaced."""
        write_file(self.page, fill(self.template.read_text(encoding="utf-8"), regions))
        print(self.page)


def tracked_results(name: str) -> Path:
    """The folder of the committed results of `experiments/NAME`."""
    return ROOT / "experiments" / name / "results"


def folders(name: str, page: str, quick: bool, out: Path | None) -> Folders:
    """The folders of `experiments/NAME`. Only a full run without `out` writes tracked files."""
    template, tracked = ROOT / "docs" / page, tracked_results(name)
    if out is None and not quick:
        return Folders(tracked, WORK / name, template, template)
    out = WORK / "quick" / name if out is None else out
    if out.resolve() in (tracked, template.parent):
        raise osejax.InputError(
            f"--out {out} would overwrite the published results; choose another."
        )
    if out.exists() and not out.is_dir():
        raise osejax.InputError(f"--out {out} is a file; give a folder.")
    return Folders(out, out / "work", template, out / page)


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with `--quick` and `--out`."""
    made = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=description)
    made.add_argument("--quick", action="store_true", help="a small run that checks the code")
    made.add_argument("--out", type=Path, metavar="DIR", help="write everything to this folder")
    return made


def run(main: Callable[[], None]) -> None:
    """Run a command on all cores, and end with one message if it is refused or interrupted."""
    osejax.configure()
    try:
        main()
    except KeyboardInterrupt:
        tell("Interrupted. The same command goes on from the last finished unit.")
        sys.exit(130)
    except Exception as error:
        refused = isinstance(error, osejax.InputError | OSError)
        if not (message := str(error) if refused else fault_in_users_file(error)):
            raise
        tell(f"error: {message}")
        sys.exit(2)
