"""The logical and temporal operators: the one table that syntax, semantics and explanations read.

Each joins scores, by `and` if it needs every one and by `or` if it needs some. Its dual, which
scores its negation, is the same entry with `every` reversed, so duals need no entries of their own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from osejax.signals.trace import Stamps
from osejax.stl.windows import Bounds, Window, locate, locate_next, locate_past, locate_previous


@dataclasses.dataclass(frozen=True, eq=False)
class Operator:
    """How an operator is written and what it means.

    Attributes:
        name: Its name in syntax trees and in print, which must be among its spellings.
        operands: 0 for a constant, 1 for a prefix, 2 for an infix, `None` for one that chains.
        every: Whether it needs every operand, or every sample of its window, and not just some.
        words: Its reserved spellings, in any case.
        letters: Spellings that may also name a signal, which is then printed in quotes.
        soft_words: Spellings that are names wherever a name makes sense, so that adding one
            changes no formula. They may be in any case, unless they have a capital.
        symbols: Its other spellings, as a regular expression.
        binding: How tightly an infix binds. A prefix binds tighter than any.
        negates: Whether it stands for the negation of its one operand.
        joins: From its operands, the terms that it joins, if those are not the operands. A term
            is an operand, or the name of an operator and then its terms. A name may be paired
            with bounds. An operator that has bounds but no windows gets them after its operands.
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
    letters: tuple[str, ...] = ()
    soft_words: tuple[str, ...] = ()
    symbols: str = ""
    binding: int = 0
    negates: bool = False
    joins: Callable[..., tuple] = lambda *operands: operands
    conditional: bool = False
    locate: Callable[[Stamps, Bounds, int, int], Window] | None = None
    bounded: bool = False
    past: bool = False

    def terms(self, operands: tuple, bounds: Bounds | None) -> tuple:
        """What it joins: see `joins`."""
        return self.joins(*operands, *[bounds] * (self.bounded and not self.locate))


_PAST: dict[str, Any] = {"locate": locate_past, "bounded": True, "past": True}
_TABLE = (
    Operator("true", 0, every=True, words=("true",), symbols="\N{DOWN TACK}"),
    Operator("false", 0, words=("false",), symbols="⊥"),
    Operator("not", 1, words=("not",), symbols="[!~](?!=)|¬", negates=True),
    Operator(
        "iff",
        2,
        every=True,
        soft_words=("iff",),
        symbols="<->|<=>|[↔⇔⟺]",
        binding=5,
        joins=lambda p, q: (("or", ("not", p), q), ("or", p, ("not", q))),
    ),
    Operator(
        "xor",
        2,
        soft_words=("xor",),
        symbols="[⊕⊻]",
        binding=5,
        joins=lambda p, q: (("and", p, ("not", q)), ("and", ("not", p), q)),
    ),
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
        letters=("U",),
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
        letters=("G",),
        symbols=r"(?:\[\]|[□◻☐])_?",
        locate=locate,
        bounded=True,
    ),
    Operator(
        "eventually",
        1,
        words=("eventually", "ev", "finally"),
        letters=("F",),
        symbols="(?:<>|[◇◊♢⋄])_?",
        locate=locate,
        bounded=True,
    ),
    Operator(
        "unless",
        2,
        soft_words=("unless", "W"),
        binding=40,
        joins=lambda p, q, bounds: ((("until", bounds), p, q), (("always", (0.0, bounds[1])), p)),
        bounded=True,
    ),
    Operator("since", 2, soft_words=("since", "S"), binding=40, **_PAST),
    Operator("historically", 1, every=True, soft_words=("historically", "hist", "H"), **_PAST),
    Operator("once", 1, soft_words=("once", "O"), **_PAST),
    Operator("next", 1, every=True, soft_words=("next", "X"), locate=locate_next),
    Operator("s_next", 1, soft_words=("s_next", "sX"), locate=locate_next),
    Operator("prev", 1, every=True, soft_words=("prev", "Y"), locate=locate_previous, past=True),
    Operator("s_prev", 1, soft_words=("s_prev", "sY"), locate=locate_previous, past=True),
    Operator(
        "rise", 1, every=True, soft_words=("rise",), joins=lambda p: (p, ("prev", ("not", p)))
    ),
    Operator(
        "fall", 1, every=True, soft_words=("fall",), joins=lambda p: (("not", p), ("prev", p))
    ),
)
OPERATORS = {operator.name: operator for operator in _TABLE}
