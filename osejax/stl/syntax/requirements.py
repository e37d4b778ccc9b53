"""Named requirements, from text, files and Python objects."""

import os
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

from osejax.errors import InputError, unknown_name
from osejax.signals.text import read_text
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.parser import Source, unquote

Spec: TypeAlias = "Formula | str | os.PathLike[str] | Mapping[str, Spec] | Iterable[Spec]"
Entries: TypeAlias = Iterator[tuple[str, Formula]]

_QUOTED = r'"(?:\\[\s\S]|[^"\\\n])*"' + r"|'[^'\n]*'|`[^`\n]*`"
_COMMENT = re.compile(rf"({_QUOTED})|#[^\n]*|[\ufeff\u200b]")
_ENTRY = re.compile(rf"(?:^|;)[^\S\n]*(?P<name>[\w.\-]+|{_QUOTED})\s*:=|{_QUOTED}", re.MULTILINE)
_CONDITION = re.compile(r"[<>=≤≥≠⩽⩾\n\N{DOWN TACK}⊥]|^\s*(true|false)\s*$", re.IGNORECASE)
_FILE_NAME = re.compile(r"\.[A-Za-z]\w{0,4}$|[/\\]")


def load_requirements(spec: Spec, known: Mapping[str, Formula] | None = None) -> dict[str, Formula]:
    """Gather requirements by name. An unnamed formula is named by its text.

    Args:
        spec: A formula or its text, `NAME := formula` entries, the path of a file of them, a name
            in `known`, a mapping from names to any of these, or a sequence of any of these.
        known: Requirements that `spec` may pick or use by name, such as a model's.

    Raises:
        InputError: On a syntax error, an unknown name, a missing file, or one name given to two
            different formulas.
    """
    found: dict[str, Formula] = {}
    # Entries are read lazily, so each one sees those before it.
    for name, formula in _entries(spec, ChainMap(found, dict(known or {}))):
        if found.setdefault(name, formula) != formula:
            raise InputError(f"two different requirements are named {name!r}; rename one.")
    if not found:
        raise InputError("no requirements were given; give a formula or a file of them.")
    return found


def _entries(spec: Spec, scope: Mapping[str, Formula]) -> Entries:
    if isinstance(spec, Formula):
        yield _name(spec, scope), spec
    elif isinstance(spec, os.PathLike):
        yield from _read(Source(read_text(Path(spec)), os.fspath(spec)), scope)
    elif isinstance(spec, str):
        yield from _text_entries(spec, scope)
    elif isinstance(spec, Mapping):
        for name, inner in spec.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a requirement's name must be text, not {name!r}.")
            formulas = [inner] if isinstance(inner, Formula) else _formulas(inner, scope)
            if len(formulas) != 1:
                raise InputError(f"{name!r} must name one formula, not {len(formulas)}.")
            yield name, formulas[0]
    elif isinstance(spec, Iterable) and not isinstance(spec, bytes):
        for inner in spec:
            yield from _entries(inner, scope)
    else:
        raise InputError(f"requirements must be formulas, text or files, not {spec!r}.")


def _name(formula: Formula, scope: Mapping[str, Formula]) -> str:
    """Its text, numbered if need be: different arrays may print alike, as all traced ones do."""
    name, count = str(formula), 1
    while formula.node.has_arrays and scope.get(name, formula) != formula:
        count += 1
        name = f"{formula} ({count})"
    return name


def _formulas(spec: Spec, scope: Mapping[str, Formula]) -> list[Formula]:
    return [formula for _, formula in _entries(spec, scope)]


def _text_entries(text: str, scope: Mapping[str, Formula]) -> Entries:
    word = text.strip()
    if word in scope:
        yield word, scope[word]
    elif os.path.exists(text) and not os.path.isdir(text):
        yield from _entries(Path(text), scope)
    elif _CONDITION.search(text):
        yield from _read(Source(text), scope)
    elif _FILE_NAME.search(word):
        yield from _entries(Path(text), scope)
    elif re.fullmatch(r"[\w.\-]+", word):
        if scope:
            raise unknown_name("requirement", word, scope)
        raise InputError(
            f"there is no file {word!r}, and it is not a formula such as always ({word} > 0)."
        )
    else:
        yield from _read(Source(text), scope)


def _read(source: Source, scope: Mapping[str, Formula]) -> Entries:
    # Comments become spaces, which keeps every position valid for error messages.
    code = _COMMENT.sub(lambda match: match[1] or " " * len(match[0]), source.text)
    heads = [match for match in _ENTRY.finditer(code) if match["name"]]
    stops = [*(head.start() for head in heads), len(code)]
    defined: dict[str, Formula] = {}

    def formula_between(start: int, stop: int) -> Formula:
        stop = start + len(code[start:stop].rstrip().rstrip(";"))
        return source.parse(start, stop, ChainMap(defined, scope))  # type: ignore[arg-type]

    if unnamed := " ".join(code[: stops[0]].split()):
        yield unnamed.rstrip("; "), formula_between(0, stops[0])
    elif not heads:
        raise InputError(
            f"{source.origin or 'the text'} holds no requirements; write NAME := formula."
        )
    for head, stop in zip(heads, stops[1:], strict=True):
        name, formula = unquote(head["name"]), formula_between(head.end(), stop)
        if not name.strip():
            raise source.error(head.start("name"), "a requirement's name cannot be empty.")
        if defined.setdefault(name, formula) != formula:
            raise source.error(head.start("name"), f"{name!r} is defined twice; rename one.")
        yield name, formula
