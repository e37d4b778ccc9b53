"""Formulas as text that parses back to the same tree."""

import math
import re

from osejax.stl.syntax.nodes import BINDING, COMPARISONS, Node, terms

KEYWORDS = "not|and|or|implies|always|alw|globally|eventually|ev|finally|until|true|false"
_PLAIN_NAME = re.compile(rf"(?!(?:(?i:{KEYWORDS})|[GFU])_?\b)[^\W\d]\w*(\.\w+)*")


def number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


def operator(node: Node) -> str:
    """A temporal operator with its window, such as `always[0,20]`."""
    start, end = node.data
    return node.op if (start, end) == (0, math.inf) else f"{node.op}[{number(start)},{number(end)}]"


def show(node: Node) -> str:
    """The text of a formula or an expression."""
    match node.op:
        case "signal":
            if _PLAIN_NAME.fullmatch(node.data):
                return str(node.data)
            return '"' + re.sub(r'(["\\\n])', r"\\\1", node.data) + '"'
        case "constant":
            return number(node.data)
        case "array":
            try:
                return number(node.data.value)
            except (TypeError, ValueError):  # being traced, or a batch of thresholds
                return "<array>"
        case "lifted" | "blank":
            return "<number>"
        case "true" | "false":
            return node.op
        case "abs" | "min" | "max":
            return f"{node.op}({', '.join(map(show, node.operands))})"
        case "negative":
            return "-" + _term(node.operands[0], 3)
        case op if op in BINDING:
            first, others = terms(node)
            rest = "".join(f" {sign} {_term(term, BINDING[op] + 1)}" for sign, term in others)
            return _term(first, BINDING[op]) + rest
        case op if op in COMPARISONS:
            return f" {op} ".join(map(show, node.operands))
    parts = [f"({show(operand)})" for operand in node.operands]
    word = node.op if node.data is None else operator(node)
    return f"{word} {parts[0]}" if len(parts) == 1 else f" {word} ".join(parts)


def _term(node: Node, binding: int) -> str:
    return f"({show(node)})" if BINDING.get(node.op, 3) < binding else show(node)
