"""From text to formulas."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from osejax.errors import InputError, unknown_name
from osejax.stl.operators import OPERATORS, Operator
from osejax.stl.syntax import nodes
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.grammar import grammar
from osejax.stl.syntax.nodes import Node
from osejax.stl.syntax.printing import show
from osejax.stl.windows import Bounds

if TYPE_CHECKING:
    import lark

Written = tuple[Operator, Bounds | None]

_SPELLINGS = {
    **{"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "=": "==", "≠": "!=", "!==": "!=", "~=": "!="},
    **{"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "·": "*"},
}
_QUOTING = 'A signal whose name is not a plain word goes in quotes, as in "v[1]" > 0.'


def parse(text: str) -> Formula:
    """Parse one formula, such as `always[0,20] (speed < 120)`.

    Raises:
        InputError: If the text is not a formula. The message shows the place.
    """
    if not isinstance(text, str):
        raise InputError(f"a formula must be text, not {text!r}.")
    return Source(text).parse(0, len(text), {})


def unquote(name: str) -> str:
    """A name without the quotes around it, if it has any."""
    if name[0] == '"':
        return re.sub(r'\\(["\\\n])', r"\1", name[1:-1])
    return name[1:-1] if name[0] in "'`“" else name


class Source:
    """Text that holds formulas, and where it came from, for error messages."""

    def __init__(self, text: str, origin: str = "") -> None:
        self.text, self.origin = text, origin

    def error(self, position: int, problem: str) -> InputError:
        """An error that points at a character."""
        line_start = self.text.rfind("\n", 0, position) + 1
        number, column = self.text.count("\n", 0, position) + 1, position - line_start
        skipped = max(0, column - 60)
        shown = self.text[line_start + skipped : position + 40].split("\n")[0]
        shown = "".join(letter if letter.isprintable() else " " for letter in shown)
        place = f"{self.origin}{', ' if self.origin else ''}line {number}, column {column + 1}"
        return InputError(f"{place}: {problem}\n  {shown}\n  {' ' * (column - skipped)}^")

    def parse(self, start: int, stop: int, earlier: Mapping[str, Formula]) -> Formula:
        """Parse `text[start:stop]`, in which the names in `earlier` stand for formulas."""
        import lark

        text = self.text[start:stop]
        try:
            tree = grammar().parse(text)
        except lark.UnexpectedInput as error:
            position, problem = _describe_syntax_error(text, error)
            raise self.error(start + position, problem) from None
        builder = _Builder(earlier)
        built: dict[int, Node] = {}
        try:
            for branch in tree.iter_subtrees():
                parts = [built.get(id(child), child) for child in branch.children]
                built[id(branch)] = getattr(builder, branch.data)(*parts)
            return Formula(builder.logical(built[id(tree)]))
        except InputError as error:
            raise self.error(start + branch.meta.start_pos, str(error)) from None


def _describe_syntax_error(text: str, error: "lark.UnexpectedInput") -> tuple[int, str]:
    token = getattr(error, "token", None)
    expected = getattr(error, "expected", None) or getattr(error, "allowed", None) or ()
    if token is not None and token.type == "$END":
        if token.end_pos is None:
            return 0, "the formula is empty; write one such as always[0,20] (speed < 120)."
        unclosed = "RPAR" in expected and text.count("(") > text.count(")")
        return token.end_pos, "a ')' is missing." if unclosed else "the formula ends too soon."
    position = error.pos_in_stream or 0
    found = str(token) if token is not None else text[position]
    if text.startswith(":=", position):
        advice = "Start each entry on a new line, as NAME := formula, with one word for a name."
    elif "NAME" in expected:
        advice = "Expected a signal, a number or a formula."
    elif {"RSQB", "COLON", "INFINITY"} & set(expected) or "NUMBER" in expected:
        advice = "Write a window as [start,end], in seconds, with a point for decimals."
    elif found == ")":
        advice = "It closes no bracket."
    elif not text[:position].rsplit("\n")[-1].strip():
        advice = "Join it to the line above with an operator, or name it: NAME := formula."
    elif found == ",":
        advice = "Write decimals with a point, and windows in square brackets."
    else:
        advice = f"Expected an operator. {_QUOTING}"
    return position, f"unexpected {found[:30]!r}. {advice}"


class _Builder:
    """Makes the node for each rule of the grammar."""

    def __init__(self, earlier: Mapping[str, Formula]) -> None:
        self.earlier = earlier

    def logical(self, node: Node) -> Node:
        if nodes.is_condition(node):
            return node
        advice = f"compare it, as in {show(node)} > 0."
        if node.op == "signal" and node.data in self.earlier:
            return self.earlier[node.data].node
        if node.op == "signal" and self.earlier:
            unknown = unknown_name("requirement", node.data, self.earlier)
            raise InputError(f"{unknown} Define it before its use or, if it is a signal, {advice}")
        raise InputError(f"{show(node)} is a number, not a condition; {advice}")

    def numeric(self, node: Node) -> Node:
        if nodes.is_condition(node):
            raise InputError(
                f"{show(node)[:60]} is a condition, not a number; "
                "join conditions with and, or, implies or until."
            )
        return node

    def operator(self, token: "lark.Token", window: Bounds | None = None) -> Written:
        return OPERATORS[token.type.removeprefix("OP_").lower()], window

    def applied(self, written: Written, *operands: Node) -> Node:
        return nodes.apply(written[0].name, map(self.logical, operands), written[1])

    def infixed(self, left: Node, written: Written, right: Node, *more: Any) -> Node:
        first, others = written[0], [operator for operator, _ in more[::2]]
        if not others or (first.operands is None and set(others) == {first}):
            return self.applied(written, left, right, *more[1::2])
        one, other = first.name, next((o for o in others if o is not first), first).name
        if first.bounded:
            raise InputError(f"a chain of {one} needs brackets, as in a {one} (b {other} c).")
        raise InputError(
            f"tools disagree on how a chain of {one} groups; "
            f"write a {one} (b {other} c), or (a {one} b) {other} c."
        )

    def window(self, start: float, end: float) -> Bounds:
        return start, end

    def bound(self, minus: str | None, digits: str) -> float:
        return (-1 if minus else 1) * float(digits.replace("∞", "inf"))

    def comparison(self, *parts: Any) -> Node:
        sides = [self.numeric(side) for side in parts[::2]]
        links = [
            nodes.comparison(_SPELLINGS.get(op, str(op)), left, right)
            for op, left, right in zip(parts[1::2], sides, sides[1:], strict=False)
        ]
        return links[0] if len(links) == 1 else nodes.apply("and", links)

    def sum(self, first: Node, *rest: Any) -> Node:
        ops = [_SPELLINGS.get(op, str(op)) for op in rest[::2]]
        others = zip(ops, map(self.numeric, rest[1::2]), strict=True)
        return nodes.arithmetic(self.numeric(first), others)

    product = sum

    def positive(self, _: str, operand: Node) -> Node:
        return self.numeric(operand)

    def negative(self, _: str, operand: Node) -> Node:
        return nodes.negative(self.numeric(operand))

    def number(self, digits: str) -> Node:
        return nodes.constant(float(digits))

    def name(self, word: str) -> Node:
        if not (name := unquote(str(word))).strip():
            raise InputError("a signal's name cannot be empty.")
        return Node("signal", data=name)

    def call(self, word: str, *arguments: Node) -> Node:
        if (function := word.lower()) not in ("abs", "min", "max"):
            known = ["abs", "min", "max", *(o.name for o in OPERATORS.values() if o.operands == 1)]
            raise InputError(f"{unknown_name('function', str(word), known)} {_QUOTING}")
        if function == "abs" and len(arguments) != 1:
            raise InputError(f"abs takes one argument, not {len(arguments)}.")
        return Node(function, tuple(map(self.numeric, arguments)))
