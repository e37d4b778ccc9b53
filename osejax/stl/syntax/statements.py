"""A requirement file as statements: its entries, and Breach's and RTAMT's declarations."""

import itertools
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from osejax.errors import InputError
from osejax.stl.functions import function_named
from osejax.stl.syntax.grammar import infix_words, prefix_named, starts_with_infix
from osejax.stl.syntax.parser import CONDITIONS
from osejax.stl.syntax.source import QUOTED, Source, unquote

_REALS = ("float", "double", "real", "int", "long", "complex")
_GAP, _END = r"[^\S\n]+", r"(?=[^\S\n]*(?:;|$))"
_ASSIGN = r"\s*=(?![=>])"
_PARAMETER = re.compile(r"\s*([^\W\d][\w.]*)\s*(?:=(?=\s*\S)|$)")


class Statement(NamedTuple):
    """A name, and where the text of its value lies.

    Attributes:
        kind: An "entry" is named in the text, and a "formula" is named by it. A "param" may lack
            a value. A "real" is a declared signal that is no Boolean.
        at: The position of the name.
    """

    kind: Literal["entry", "formula", "param", "signal", "real"]
    name: str
    at: int
    start: int
    stop: int


class Script(NamedTuple):
    """The statements of a text, and whether it has declarations, or assigns as RTAMT does."""

    source: Source
    statements: list[Statement]
    declares: bool


def read_script(text: str, origin: str = "") -> Script:
    """Split a text into statements, without parsing more than it takes to tell where they end."""
    source = Source(text, origin, slashes=True)
    heads = _heads(source.code, assigns=False)
    is_rtamt = any(head["title"] or head["type"] or head["const"] for head in heads)
    if not is_rtamt and "//" in text:
        source = Source(text, origin)
        heads = _heads(source.code, assigns=False)
    declares = not all(head["entry"] for head in heads)
    if assigns := is_rtamt or (not heads and _opens_with_assignment(source)):
        heads = _heads(source.code, assigns=True)
    starts = [*(head.start() for head in heads), len(text)]
    statements = list(_entries(source, None, 0, starts[0], assigns))
    for head, stop in zip(heads, starts[1:], strict=True):
        statements += _declared(source, head)
        statements += _entries(source, head, head.end(), stop, assigns)
    title = next((head["title"] for head in heads if head["title"]), None)
    unnamed = [row for row, statement in enumerate(statements) if statement.kind == "formula"]
    if title and len(unnamed) == 1 and all(statement.name != title for statement in statements):
        statements[unnamed[0]] = statements[unnamed[0]]._replace(name=title)
    return Script(source, statements, declares or assigns)


def _heads(code: str, assigns: bool) -> list[re.Match[str]]:
    """The declarations, and the start of each entry. Their words may also name signals."""
    word = rf"(?!(?i:{infix_words()})_?\b)[^\W\d][\w.]*"
    words = rf"{word}(?:[^\S\n]*,[^\S\n]*{word})*"
    side = rf"(?:(?:input|output|internal){_GAP})?"
    types = "|".join([*_REALS, "bool", *re.findall(r"\bimport[^\S\n]+(\w+)", code)])
    forms = [
        rf"(?P<entry>[\w.\-]+|{QUOTED})\s*{f'(?::=|{_ASSIGN})' if assigns else ':='}",
        rf"specification{_GAP}(?P<title>{word}){_END}",
        rf"from{_GAP}{word}{_GAP}import{_GAP}{word}{_END}",
        rf"@[^\S\n]*topic[^\S\n]*\([^()\n]*\){_END}",
        rf"(?:param|(?P<const>const)(?:{_GAP}(?:{types}))?){_GAP}(?={word}(?:{_ASSIGN}|\s*,|{_END}))"
        rf"(?P<values>(?:,\s*(?={word}{_ASSIGN})|[^;\n])*)",
        rf"{side}(?:signal|(?P<type>{types})){_GAP}"
        rf"(?:(?P<signals>{words}){_END}|(?P<typed>{word}){_ASSIGN})",
    ]
    pattern = rf"(?m)(?P<head>(?:^|;)[^\S\n]*(?:{'|'.join(forms)}))|{QUOTED}"
    return [match for match in re.finditer(pattern, code) if match["head"]]


def _opens_with_assignment(source: Source) -> bool:
    """Whether a text such as `out = always (x > 0)` cannot be a formula, as `gear = 2` is."""
    code = source.code
    if not (head := re.match(rf"\s*([^\W\d][\w.]*){_ASSIGN}", code)):
        return False
    try:
        tree = source.tree(0, _trimmed(code, 0, len(code)))
    except InputError:
        # A number that nothing uses is rather an equality that lacks its `and`.
        start, stop = next(_pieces(source, head.end(), len(code), assigns=True), (0, 0))
        is_used = re.search(rf"(?<![\w.]){re.escape(head[1])}\b", code[stop:])
        return bool(is_used) or source.form(start, stop) in (*CONDITIONS, None)
    first = next(branch for branch in tree.iter_subtrees_topdown() if branch.data == "comparison")
    return any(
        branch.data in CONDITIONS or (branch.data == "call" and prefix_named(branch.children[0]))
        for branch in first.children[2].iter_subtrees()
    )


def _declared(source: Source, head: re.Match[str]) -> Iterator[Statement]:
    code = source.code
    if head["signals"]:
        for name in re.compile(r"[\w.]+").finditer(code, *head.span("signals")):
            kind: Literal["real", "signal"] = "real" if head["type"] in _REALS else "signal"
            yield Statement(kind, name[0], name.start(), name.end(), name.end())
    if head["values"]:
        first, last = head.span("values")
        edges = [first - 1, *_outside_brackets(code, first, last, ","), last]
        for comma, stop in itertools.pairwise(edges):
            if not code[comma + 1 : stop].strip():
                continue
            named = _PARAMETER.match(code, comma + 1, stop)
            if not named:
                raise source.error(comma + 1, "write parameters as in param a=1, b=2.5.")
            yield Statement("param", named[1], named.start(1), named.end(), stop)


def _entries(
    source: Source, head: re.Match[str] | None, start: int, stop: int, assigns: bool
) -> Iterator[Statement]:
    """The entry that a head opens, if it opens one, and the formulas without a name after it."""
    pieces = list(_pieces(source, start, stop, assigns))
    if head and (group := next((g for g in ("entry", "typed") if head[g]), None)):
        if not (name := unquote(head[group])).strip():
            raise source.error(head.start(group), "a requirement's name cannot be empty.")
        yield Statement("entry", name, head.start(group), *(pieces or [(start, start)])[0])
        del pieces[:1]
    for first, last in pieces:
        yield Statement("formula", " ".join(source.code[first:last].split()), first, first, last)


def _pieces(source: Source, start: int, stop: int, assigns: bool) -> Iterator[tuple[int, int]]:
    """The formulas and expressions in a stretch of text.

    A line ends one if that is complete, and the next cannot continue it. Unless the text `assigns`,
    only a number ends so, since after a condition the likelier cause is a missing `and`.
    """
    code = source.code
    stop = _trimmed(code, start, stop)
    for end in _outside_brackets(code, start, stop, ";\n"):
        if not code[start:end].strip():
            start = end + 1
        elif (assigns and code[end] == ";") or _ends_at(source, start, end, assigns):
            yield start, _trimmed(code, start, end)
            start = end + 1
    if start < stop:
        yield start, stop


def _ends_at(source: Source, start: int, end: int, assigns: bool) -> bool:
    code = source.code
    tail = code[start:end].rstrip()[-40:]
    last = re.split(r"[^\w.]", tail)[-1]
    # Parsing each unfinished line of a long formula would take quadratic time.
    if re.fullmatch(f"(?i:{infix_words()})", last) or not re.search(r"[\w.)\]\"'`”]$", tail):
        return False
    is_called = code[end:].lstrip().startswith("(") and (function_named(last) or prefix_named(last))
    if is_called or starts_with_infix(code, end):
        return False
    form = source.form(start, _trimmed(code, start, end))
    may_be_condition = form in CONDITIONS or (form == "name" and code[end] != ";")
    return form is not None and (assigns or not may_be_condition)


def _trimmed(code: str, start: int, stop: int) -> int:
    return start + len(code[start:stop].rstrip().rstrip(";").rstrip())


def _outside_brackets(code: str, start: int, stop: int, marks: str) -> Iterator[int]:
    """The positions of some characters, but not within brackets or quotes."""
    depth = 0
    for found in re.compile(rf"{QUOTED}|[()\[\]{marks}]").finditer(code, start, stop):
        depth += (found[0] in ("(", "[")) - (found[0] in (")", "]"))
        if depth == 0 and found[0] in tuple(marks):
            yield found.start()
