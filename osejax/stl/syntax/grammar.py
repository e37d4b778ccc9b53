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


def grammar() -> "lark.Lark":
    """The parser. Each operator's terminal is `OP_` and its name in capitals."""
    return _grammar(tuple(OPERATORS.values()))


def is_keyword(name: str) -> bool:
    """Whether a name starts with a word that may be read as an operator."""
    return bool(_keywords(tuple(OPERATORS.values())).match(name))


@functools.cache
def _keywords(table: tuple[Operator, ...]) -> re.Pattern[str]:
    words = [f"(?i:{word})" for operator in table for word in operator.words]
    words += [word for operator in table for word in operator.soft_words]
    return re.compile(rf"(?:{'|'.join(words)})_?\b")


@functools.cache
def _grammar(table: tuple[Operator, ...]) -> "lark.Lark":
    import lark

    infixes = [operator for operator in table if operator.operands not in (0, 1)]
    prefixes = [operator for operator in table if operator.operands == 1]
    rules, tighter = list(map(_terminal, table)), "prefixed"
    rules += [_rule("constant", (o for o in table if o.operands == 0))]
    rules += [_rule("prefix", prefixes)]
    for level in sorted({operator.binding for operator in infixes}, reverse=True):
        rules += [_rule(f"infix{level}", (o for o in infixes if o.binding == level))]
        rules += [f"?level{level}: {tighter} | {tighter} (infix{level} {tighter})+ -> infixed"]
        tighter = f"level{level}"
    text = Template(files(__package__).joinpath("grammar.lark").read_text("utf-8")).substitute(
        formula=tighter,
        operators="\n".join(rules),
        prefix_symbols="|".join(_symbols(operator) for operator in prefixes if operator.symbols),
        infix_words="|".join(word for operator in infixes for word in operator.words),
    )
    return lark.Lark(text, parser="lalr", propagate_positions=True)


def _rule(name: str, operators: Iterable[Operator]) -> str:
    choices = (f"OP_{o.name.upper()}{' [window]' * o.bounded} -> operator" for o in operators)
    return f"{name}: {' | '.join(choices)}"


def _symbols(operator: Operator) -> str:
    return operator.symbols.replace("/", r"\/")


def _terminal(operator: Operator) -> str:
    end = r"_?\b" if operator.bounded else r"\b"
    ahead = " _OPERAND_AHEAD" if operator.operands == 1 else ""
    choices = [f"/(?i:{word}){end}/" for word in operator.words]
    choices += [f"/{word}{end}/{ahead}" for word in operator.soft_words]
    choices += [f"/{_symbols(operator)}/"] if operator.symbols else []
    return f"OP_{operator.name.upper()}.2: {' | '.join(choices)}"
