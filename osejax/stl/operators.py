"""The logical and temporal operators: the one table that syntax, semantics and explanations read.

Each joins scores, by `and` if it needs every one and by `or` if it needs some. Its dual, which
scores its negation, is the same entry with `every` reversed, so duals need no entries of their own.
"""

import dataclasses
from collections.abc import Callable

from osejax.signals.trace import Stamps
from osejax.stl.windows import Bounds, Window, locate


@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """How an operator is written and what it means.

    Attributes:
        name: Its name in syntax trees and in print, which must be among its spellings.
        operands: 0 for a constant, 1 for a prefix, 2 for an infix, `None` for one that chains.
        every: Whether it needs every operand, or every sample of its window, and not just some.
        words: Its reserved spellings, in any case.
        soft_words: Spellings, in this case only, that may also name a signal.
        symbols: Its other spellings, as a regular expression.
        binding: How tightly an infix binds. A prefix binds tighter than any.
        negates: Whether it stands for the negation of its one operand.
        joins: From its operands, the terms that it joins, if those are not the operands. A term
            is an operand, or the name of an operator without bounds and then its terms.
        conditional: Whether its second operand is tested only where its first, a premise, holds.
        locate: For a temporal operator, finds its windows as `windows.locate` does. With two
            operands, the first must hold on the way to the sample at which the second does.
        bounded: Whether it is written with bounds, beyond which its windows must not reach.
        past: Whether its windows lie behind each instant.
    """

    name: str
    operands: int | None
    every: bool = False
    words: tuple[str, ...] = ()
    soft_words: tuple[str, ...] = ()
    symbols: str = ""
    binding: int = 0
    negates: bool = False
    joins: Callable[..., tuple] = lambda *operands: operands
    conditional: bool = False
    locate: Callable[[Stamps, Bounds, int, int], Window] | None = None
    bounded: bool = False
    past: bool = False


_TABLE = (
    Operator("true", 0, every=True, words=("true",), symbols="\N{DOWN TACK}"),
    Operator("false", 0, words=("false",), symbols="⊥"),
    Operator("not", 1, words=("not",), symbols="[!~](?!=)|¬", negates=True),
    Operator(
        "implies",
        2,
        words=("implies",),
        symbols="-->|->|==>|=>|[→⇒⟹⟶]",
        binding=10,
        joins=lambda premise, conclusion: (("not", premise), conclusion),
        conditional=True,
    ),
    Operator("or", None, words=("or",), symbols="\\|\\|?|\\\\/|\N{LOGICAL OR}", binding=20),
    Operator("and", None, every=True, words=("and",), symbols=r"&&?|/\\|∧", binding=30),
    Operator(
        "until",
        2,
        words=("until",),
        soft_words=("U",),
        symbols="\N{MATHEMATICAL SCRIPT CAPITAL U}",
        binding=40,
        locate=locate,
        bounded=True,
    ),
    Operator(
        "always",
        1,
        every=True,
        words=("always", "alw", "globally"),
        soft_words=("G",),
        symbols=r"(?:\[\]|[□◻☐])_?",
        locate=locate,
        bounded=True,
    ),
    Operator(
        "eventually",
        1,
        words=("eventually", "ev", "finally"),
        soft_words=("F",),
        symbols="(?:<>|[◇◊♢⋄])_?",
        locate=locate,
        bounded=True,
    ),
)
OPERATORS = {operator.name: operator for operator in _TABLE}
