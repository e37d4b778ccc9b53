"""Formulas as text that parses back to the same tree."""

import re

from osejax.stl.functions import FUNCTIONS
from osejax.stl.syntax.grammar import is_keyword, prefix_named
from osejax.stl.syntax.nodes import BINDING, COMPARISONS, Node, entry_name, is_boolean, terms
from osejax.stl.windows import UNBOUNDED

_PLAIN_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*")


def number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


def heading(node: Node) -> str:
    """An operator with its bounds, if it has any, such as `always[0,20]`."""
    if node.data in (None, UNBOUNDED):
        return node.op
    return f"{node.op}[{','.join(map(number, node.data))}]"


def show(node: Node) -> str:
    """The text of a formula or an expression."""
    match node.op:
        case "signal":
            return _name(node.data)
        case "time":
            return "time"
        case "entry":
            name, index = node.data
            could_be_window = len(index) > 1 and prefix_named(name)
            return entry_name(quoted(name) if could_be_window else _name(name), index)
        case "vector":
            return _name(node.data.name) if node.data.name else f"[{_listed(node.operands)}]"
        case "shift":
            return f"{show(node.operands[0])}[t{'+' * (node.data > 0)}{number(node.data)}]"
        case "constant":
            return number(node.data)
        case "array":
            try:
                return number(node.data.value)
            except (TypeError, ValueError):  # being traced, or a batch of thresholds
                return "<array>"
        case "lifted" | "blank":
            return "<number>"
        case "call":
            return f"@{_name(node.data.name)}({_listed(node.operands[: node.data.arguments])})"
        case "pow":
            return "^".join(map(_factor, node.operands))
        case op if op in FUNCTIONS:
            return f"{op}({_listed(node.operands)})"
        case "negative":
            return "-" + _term(node.operands[0], 3)
        case op if op in BINDING:
            first, others = terms(node)
            rest = "".join(f" {sign} {_term(term, BINDING[op] + 1)}" for sign, term in others)
            return _term(first, BINDING[op]) + rest
        case op if op == "boolean" or is_boolean(node):
            return show(node.operands[0])
        case op if op in COMPARISONS:
            return f" {op} ".join(map(show, node.operands))
    parts = [f"({show(operand)})" for operand in node.operands]
    word = heading(node)
    return f" {word} ".join(parts) if len(parts) > 1 else " ".join([word, *parts])


def quoted(name: str) -> str:
    """A name in quotes, in which it may hold anything."""
    return '"' + re.sub(r'(["\\\n])', r"\\\1", name) + '"'


def _name(name: str) -> str:
    return str(name) if _PLAIN_NAME.fullmatch(name) and not is_keyword(name) else quoted(name)


def _listed(operands: tuple[Node, ...]) -> str:
    return ", ".join(map(show, operands))


def _term(node: Node, binding: int) -> str:
    return f"({show(node)})" if BINDING.get(node.op, 3) < binding else show(node)


def _factor(node: Node) -> str:
    text = _term(node, 3)
    return f"({text})" if node.op == "pow" or text.startswith("-") else text
