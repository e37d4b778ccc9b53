"""Markdown tables, and the marked regions of a docs page that hold them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from osejax import InputError

NOT_RUN = "Not run yet."


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1) -> str:
    """A table whose first `labels` columns are aligned left, and the others right."""
    rule = ["---"] * labels + ["--:"] * (len(headings) - labels)
    lines = ([str(cell).replace("|", r"\|") for cell in row] for row in (headings, rule, *rows))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def fill(page: str, regions: Mapping[str, str]) -> str:
    """Replace what stands between each `<!-- generated: NAME -->` and `<!-- end -->`."""
    for name, content in regions.items():
        start = f"<!-- generated: {name} -->"
        found = re.search(
            rf"{re.escape(start)}((?:(?!<!-- generated:).)*?)<!-- end -->", page, re.S
        )
        if not found:
            raise InputError(f"the page has no place for {name}: add {start} and <!-- end -->.")
        page = f"{page[: found.start(1)]}\n\n{content}\n\n{page[found.end(1) :]}"
    return page
