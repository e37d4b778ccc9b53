"""Text that holds formulas: its comments, its parse trees, and what its syntax errors are."""

import difflib
import re
from typing import TYPE_CHECKING

from osejax.errors import InputError
from osejax.stl.operators import OPERATORS, Operator
from osejax.stl.syntax.grammar import grammar, prefix_named, starts_with_infix
from osejax.stl.syntax.printing import quoted

if TYPE_CHECKING:
    import lark

QUOTED = r'"(?:\\[\s\S]|[^"\\\n])*"' + r"|'[^'\n]*'|`[^`\n]*`|“[^”\n]*”"
_SPACED_WINDOW = re.compile(rf"{QUOTED}|(_\[\s*[\w.]+) (?=\s*[\w.]+\s*\])")  # MATLAB's [0 5]
_LAST_WORD = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*(\[[^\[\]]*\]?)?\s*$")


class PlacedError(InputError):
    """An error whose message shows its place in a text."""


class Source:
    """Text that holds formulas, and where it came from, for error messages.

    Args:
        text: The text.
        origin: The file's name.
        slashes: Whether `//` starts a comment even after code, where it could mean a division.

    Attributes:
        code: The text with spaces for its comments, which keeps every position valid.
    """

    def __init__(self, text: str, origin: str = "", slashes: bool = False) -> None:
        self.text, self.origin = text, origin
        line = "//" if slashes else r"^[^\S\n]*//"
        comment = rf"(?m)({QUOTED})|(?:#|{line})[^\n]*|/\*[\s\S]*?\*/|[\ufeff\u200b]"
        code = re.sub(comment, lambda found: found[1] or re.sub(".", " ", found[0]), text)
        self.code = _SPACED_WINDOW.sub(lambda found: f"{found[1]}," if found[1] else found[0], code)
        self._trees: dict[tuple[int, int], lark.Tree] = {}

    def error(self, position: int, problem: str) -> PlacedError:
        """An error that points at a character."""
        line_start = self.text.rfind("\n", 0, position) + 1
        number, column = self.text.count("\n", 0, position) + 1, position - line_start
        skipped = max(0, column - 60)
        shown = self.text[line_start + skipped : position + 40].split("\n")[0]
        shown = "".join(letter if letter.isprintable() else " " for letter in shown)
        place = f"{self.origin}{', ' if self.origin else ''}line {number}, column {column + 1}"
        return PlacedError(f"{place}: {problem}\n  {shown}\n  {' ' * (column - skipped)}^")

    def tree(self, start: int, stop: int) -> "lark.Tree":
        """The parse tree of `code[start:stop]`, whose positions count from `start`."""
        import lark

        if (start, stop) not in self._trees:
            text = self.code[start:stop]
            try:
                self._trees[start, stop] = grammar().parse(text)
            except lark.UnexpectedInput as error:
                position, problem = _describe(text, error)
                raise self.error(start + position, problem) from None
        return self._trees[start, stop]

    def form(self, start: int, stop: int) -> str | None:
        """The rule at the root of a tree, brackets apart, or `None` after a syntax error."""
        try:
            tree = self.tree(start, stop)
        except InputError:
            return None
        while tree.data == "bracketed":
            tree = tree.children[0]
        return str(tree.data)


def unquote(name: str) -> str:
    """A name without the quotes around it, if it has any."""
    if name[0] == '"':
        return re.sub(r'\\(["\\\n])', r"\1", name[1:-1])
    return name[1:-1] if name[0] in "'`“" else name


def is_within_square_brackets(text: str, position: int) -> bool:
    """Whether a position lies in a window, a shift or a list."""
    return text.rfind("[", 0, position) > text.rfind("]", 0, position)


def misspelt_operator(word: str, prefix: bool) -> str | None:
    """What to say of a word that is nearly a prefix, or nearly an infix."""
    fitting = [o for o in OPERATORS.values() if o.operands != 0 and (o.operands == 1) == prefix]
    words = [word for operator in fitting for word in operator.words + operator.soft_words]
    nearest = difflib.get_close_matches(word.lower().rstrip("_"), words, n=1, cutoff=0.7)
    return f"unknown operator {word!r}. Did you mean {nearest[0]!r}?" if nearest else None


def prefix_as_number(operator: Operator) -> str:
    """What to say of a prefix that stands where a number must."""
    return (
        f"{operator.name} gives a condition, not a number. For a signal's value at another time, "
        "write x[t-0.1] or x[t+0.1], in seconds."
    )


def _describe(text: str, error: "lark.UnexpectedInput") -> tuple[int, str]:
    token = getattr(error, "token", None)
    expected = getattr(error, "expected", None) or getattr(error, "allowed", None) or ()
    if token is not None and token.type == "$END":
        if token.end_pos is None:
            return 0, "the formula is empty; write one such as always[0,20] (speed < 120)."
        unclosed = "RPAR" in expected and text.count("(") > text.count(")")
        return token.end_pos, "a ')' is missing." if unclosed else "the formula ends too soon."
    position = error.pos_in_stream or 0
    found = str(token) if token is not None else text[position]
    last = _LAST_WORD.search(text, max(position - 200, 0), position)
    if "NAME" not in expected and (cause := _wrong_operator(text, position, found, last)):
        return cause
    advice = _advice(text, position, found, last, wants_operand="NAME" in expected)
    return position, f"unexpected {found[:30]!r}. {advice}"


def _wrong_operator(
    text: str, position: int, found: str, last: re.Match[str] | None
) -> tuple[int, str] | None:
    """The cause, if the word before an unexpected token, or that token, is meant as an operator."""
    if not re.match(r"[\w(\[]", found) or "\n" in text[:position][len(text[:position].rstrip()) :]:
        return None
    is_operand = last and re.search(r"[-+*/^<>=]\s*$", text[: last.start()].replace("->", "&"))
    if last and is_operand and (operator := prefix_named(last[1])):
        return last.start(), prefix_as_number(operator)
    if last and not is_operand and (cause := misspelt_operator(last[1], prefix=True)):
        return None if prefix_named(last[1]) else (last.start(), cause)
    cause, end = misspelt_operator(found, prefix=False), position + len(found)
    joins = re.match(r"\s*[\w(\[]", text[end:]) and not starts_with_infix(text, end)
    if not cause and found.isidentifier() and joins and re.search(r"[\d)]\s+$", text[:position]):
        infixes = ", ".join(o.name for o in OPERATORS.values() if o.operands not in (0, 1))
        cause = f"unknown operator {found!r}. Conditions are joined by {infixes}."
    return (position, cause) if cause and not is_within_square_brackets(text, position) else None


def _advice(
    text: str, position: int, found: str, last: re.Match[str] | None, wants_operand: bool
) -> str:
    before = text[:position]
    if text.startswith(":=", position):
        return "Start each entry on a new line, as NAME := formula, with one word for a name."
    if text.startswith("//", position - 1):
        return "Start a comment with #, or round down with floor(a / b)."
    if re.search(r"\[\s*t\b[^\]]*$", before):
        return "Write a shift as x[t+1] or x[t-1], in seconds."
    if is_within_square_brackets(text, position):
        return (
            "Write a window as [start,end], with a point for decimals, in seconds or with one of "
            "the units ns, us, ms, s, min and h."
        )
    if wants_operand:
        return "Expected a signal, a number or a formula."
    if found == ")":
        return "It closes no bracket."
    if not before.rsplit("\n")[-1].strip():
        return "Join it to the line above with an operator, or name it: NAME := formula."
    if found == ",":
        return "Write decimals with a point, and windows in square brackets."
    if found == "%":
        return "Write a remainder as mod(a, b), and start a comment with #."
    if found.startswith("["):
        return (
            "After a signal, write an entry as x[0] and a shift as x[t+1]. Other brackets that "
            'belong to its name need quotes, as in "v [m/s]".'
        )
    if last and not last[2] and found.isidentifier():
        return f"Expected an operator. If it is one name, write {quoted(f'{last[1]} {found}')}."
    if re.search(r"\d\s*$", before) and found.isidentifier():
        return "Expected an operator. A threshold has no unit, and a product needs *."
    return "Expected an operator."
