"""The grammar: `grammar.lark`, completed from the table of operators."""

import functools
import re
from collections.abc import Iterable
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING

from osejax.stl.operators import OPERATORS, Operator

if TYPE_CHECKING:
    import lark

_SIGNS = "-+\N{MINUS SIGN}"
# Brackets that belong to the name before them, and are no window: x[t+1], x[0], m[0,1] < 2.
_SUBSCRIPT = (
    r"\[\s*t\b[^\],:]*\]|\[\s*\d+\s*\]"
    r"|\[[\d\s,]+\]\s*(?:[>=≤≥≠⩽⩾*/^),]|<(?!>)|[!~]=|\[\s*t\b|$)"
)


def grammar() -> "lark.Lark":
    """The parser. `spelled` gives the operator that one of its tokens stands for."""
    return _patterns().parser


def spelled(token: str) -> Operator | None:
    """The operator with this spelling."""
    return next((o for o, regex in _patterns().spellings.items() if regex.fullmatch(token)), None)


def prefix_named(word: str) -> Operator | None:
    """The prefix with this spelling."""
    return operator if (operator := spelled(word)) and operator.operands == 1 else None


def is_keyword(name: str) -> bool:
    """Whether a name starts with a word that needs quotes to be a name."""
    return bool(_patterns().keywords.match(name))


def infix_words() -> str:
    """The words that no name can be, as a regular expression."""
    return _patterns().infix_words


def starts_with_infix(code: str, position: int) -> bool:
    """Whether the text from a position on can only continue a formula."""
    return bool(_patterns().continuation.match(code, position))


def _patterns() -> "_Patterns":
    return _patterns_of(tuple(OPERATORS.values()))


class _Patterns:
    """The regular expressions that tell the operators of a table from names."""

    def __init__(self, table: tuple[Operator, ...]) -> None:
        self.table = table
        self.prefixes = [operator for operator in table if operator.operands == 1]
        self.infixes = [operator for operator in table if operator.operands not in (0, 1)]
        self.infix_words = _any(word for operator in self.infixes for word in operator.words)
        symbols = _any(operator.symbols for operator in self.prefixes)
        self.operand = (
            rf"(?:\s*(?!{_SUBSCRIPT}|(?i:{self.infix_words})\b|[!~]=)"
            rf"(?:[\w(\[\x22'`“@]|{symbols})|\s+\.\d)"
        )
        # `U` is an infix even before a sign, as in `p U -x > 0`. `S - x` is a difference.
        firm = _any(_any([_words(o, o.words + o.letters), o.symbols]) for o in self.infixes)
        soft = _any(_words(operator, operator.soft_words) for operator in self.infixes)
        self.infix = rf"(?:{firm})\s*[{_SIGNS}.]|(?:{firm}|{soft}){self.operand}"

    @functools.cached_property
    def spellings(self) -> dict[Operator, re.Pattern[str]]:
        return {operator: re.compile(_spellings([operator])) for operator in self.table}

    @functools.cached_property
    def keywords(self) -> re.Pattern[str]:
        words = (_cased(word) for o in self.table for word in o.words + o.letters)
        return re.compile(rf"(?:{_any(words)})_?\b")

    @functools.cached_property
    def continuation(self) -> re.Pattern[str]:
        signs = f"[{_SIGNS}*/^>=≤≥≠⩽⩾·\N{MULTIPLICATION SIGN}]|<(?!>)|[!~]="
        symbols = _any(operator.symbols for operator in self.infixes)
        return re.compile(rf"\s*(?:{signs}|{symbols}|(?i:{self.infix_words})\b|{self.infix})")

    @functools.cached_property
    def parser(self) -> "lark.Lark":
        import lark

        constants = _spellings(operator for operator in self.table if operator.operands == 0)
        rules = [_terminal("CONSTANT", constants), _terminal("PREFIX", self._prefix())]
        tighter = "prefixed"
        for level in sorted({operator.binding for operator in self.infixes}, reverse=True):
            rules += [
                _terminal(
                    f"INFIX{level}", _spellings(o for o in self.infixes if o.binding == level)
                ),
                f"infix{level}: INFIX{level} [window] -> operator",
                f"?level{level}: {tighter} | {tighter} (infix{level} {tighter})+ -> infixed",
            ]
            tighter = f"level{level}"
        template = Template(files(__package__).joinpath("grammar.lark").read_text("utf-8"))
        text = template.substitute(
            formula=tighter, operators="\n".join(rules), infix_words=self.infix_words
        )
        return lark.Lark(text, parser="lalr", propagate_positions=True)

    def _prefix(self) -> str:
        """A word that may also be a name is a prefix only before an operand."""
        reserved = _any(_any([_words(o, o.words), o.symbols]) for o in self.prefixes)
        letters = _any(_words(operator, operator.letters) for operator in self.prefixes)
        soft = _any(_words(operator, operator.soft_words) for operator in self.prefixes)
        entry = rf"[A-Z]\[[\d\s,]+\]\s*[{_SIGNS}]"  # H[0,1] - x is rather that of a matrix
        soft = rf"(?!{entry})(?:{soft})(?!\s*(?:{self.infix}))"
        return rf"{reserved}|(?:{letters}|{soft})(?={self.operand})"


_patterns_of = functools.cache(_Patterns)


def _any(choices: Iterable[str]) -> str:
    return "|".join(filter(None, choices))


def _cased(word: str) -> str:
    return f"(?i:{word})" if word.islower() else word


def _words(operator: Operator, words: tuple[str, ...]) -> str:
    """Breach joins a word to its window by an underscore."""
    return rf"(?:{_any(map(_cased, words))}){'_?' * operator.bounded}\b" if words else ""


def _spellings(operators: Iterable[Operator]) -> str:
    return _any(_any([_words(o, o.words + o.letters + o.soft_words), o.symbols]) for o in operators)


def _terminal(name: str, pattern: str) -> str:
    escaped = pattern.replace("/", r"\/")
    return f"{name}.2: /{escaped}/"
