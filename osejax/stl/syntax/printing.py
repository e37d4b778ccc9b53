"""Formulas as text that parses back to the same tree."""

import re

from osejax.stl.syntax.grammar import is_keyword
from osejax.stl.syntax.nodes import BINDING, COMPARISONS, Node, terms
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
            if _PLAIN_NAME.fullmatch(node.data) and not is_keyword(node.data):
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
    word = heading(node)
    return f" {word} ".join(parts) if len(parts) > 1 else " ".join([word, *parts])


def _term(node: Node, binding: int) -> str:
    return f"({show(node)})" if BINDING.get(node.op, 3) < binding else show(node)
