"""From text to formulas."""

from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from osejax.errors import InputError, unknown_name
from osejax.signals.files.headings import seconds_in
from osejax.stl.functions import FUNCTIONS, function_named
from osejax.stl.operators import Operator
from osejax.stl.syntax import constructors as make
from osejax.stl.syntax import nodes
from osejax.stl.syntax.formula import Formula
from osejax.stl.syntax.grammar import prefix_named, spelled
from osejax.stl.syntax.nodes import Node
from osejax.stl.syntax.parameters import Parameters
from osejax.stl.syntax.printing import number, quoted, show
from osejax.stl.syntax.python_functions import PythonFunction
from osejax.stl.syntax.source import (
    PlacedError,
    Source,
    is_within_square_brackets,
    misspelt_operator,
    prefix_as_number,
    unquote,
)
from osejax.stl.windows import Bounds

if TYPE_CHECKING:
    import lark

Written = tuple[Operator, Bounds | None]

CONDITIONS = ("applied", "infixed", "comparison")  # the rules of the grammar that give one
_SPELLINGS = {
    **{"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "=": "==", "≠": "!=", "!==": "!=", "~=": "!="},
    **{"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "·": "*", ".*": "*", "./": "/"},
}


def parse(text: str, parameters: Mapping[str, Any] | None = None) -> Formula:
    """Parse one formula, such as `always[0,20] (speed < 120)`.

    Args:
        text: The formula.
        parameters: Values for names in it, as `{"w": 20}` for `always[0,w] (speed < 120)`. One
            that is no bound or shift may be a JAX scalar, and becomes a leaf of the formula.

    Raises:
        InputError: If the text is not a formula, or a parameter is unknown or has no value. The
            message shows the place.
    """
    if not isinstance(text, str):
        raise InputError(f"a formula must be text, not {text!r}.")
    scope = Scope(Parameters(parameters))
    formula = Formula(build(Source(text), 0, len(text), scope, as_condition=True))
    if parameters:
        scope.parameters.refuse_untaken(formula.signals)
    return formula


class Scope:
    """What the names in a text stand for. Any other name is a signal."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def number(self, name: str) -> Node | None:
        """The number or the expression with this name."""
        return self.parameters.take(name)

    def condition(self, name: str) -> Node | None:
        """The formula with this name. Where a number is needed, the name is still a signal's."""
        return None

    def as_condition(self, node: Node) -> Node:
        """A node where a condition is needed."""
        if nodes.is_condition(node):
            return node
        if node.op == "signal" and (named := self.condition(node.data)):
            return named
        if node.op == "shift" and self.condition(name := nodes.signal_names(node)[0]):
            raise InputError(
                f"{name} is a condition, and only signals and expressions can be shifted. "
                f"Shift its signals, or write eventually[1,1] {name} or once[1,1] {name}."
            )
        if make.is_signal(node):
            return make.boolean(node)
        raise InputError(
            f"{show(node)} is a number, not a condition; compare it, as in {show(node)} > 0."
        )


def build(source: Source, start: int, stop: int, scope: Scope, as_condition: bool) -> Node:
    """The formula in `source.code[start:stop]`, or unless `as_condition` the expression."""
    tree = source.tree(start, stop)
    is_number = not as_condition and source.form(start, stop) not in CONDITIONS
    builder = _Builder(source.code[start:stop], scope, is_number)
    try:
        for branch in tree.iter_subtrees():
            builder.visit(branch)
        root = builder.built[id(tree)]
        return scope.as_condition(root) if as_condition else root
    except PlacedError:  # in another entry, which this one uses
        raise
    except InputError as error:
        raise source.error(start + branch.meta.start_pos, str(error)) from None


class _Builder:
    """Makes the node for each rule of the grammar.

    Args:
        text: What was parsed.
        scope: What its names stand for.
        is_number: Whether it defines a number, which may then have a unit or be infinite.
    """

    def __init__(self, text: str, scope: Scope, is_number: bool) -> None:
        self.text, self.scope, self.is_number = text, scope, is_number
        self.built: dict[int, Any] = {}

    def visit(self, branch: "lark.Tree") -> None:
        self.branch: Any = branch
        parts = [self.built.get(id(child), child) for child in branch.children]
        self.built[id(branch)] = getattr(self, branch.data)(*parts)

    @property
    def may_be_time(self) -> bool:
        return self.is_number or is_within_square_brackets(self.text, self.branch.meta.start_pos)

    def numeric(self, node: Node) -> Node:
        if nodes.is_condition(node):
            raise InputError(
                f"{show(node)[:60]} is a condition, not a number; "
                "join conditions with and, or, implies or until."
            )
        return node

    def operator(self, token: str, window: Bounds | None = None) -> Written:
        operator = spelled(token)
        assert operator is not None
        if window is not None and not operator.bounded:
            raise InputError(f"{operator.name} takes no window; leave it out.")
        return operator, window

    def applied(self, written: Written, *operands: Node) -> Node:
        operator, window = written
        if operator.operands == 1 and operator.locate and not operator.bounded:
            self.refuse_two_readings(operator, self.branch.children[1])
        return make.apply(operator.name, map(self.scope.as_condition, operands), window)

    def refuse_two_readings(self, operator: Operator, operand: "lark.Tree") -> None:
        """`prev(x) < x` reads as a comparison of two samples, but would be `prev (x < x)`."""
        first: Any = operand
        while first.data in ("comparison", "sum", "product", "power"):
            first = first.children[0]
        if first is operand or first.data != "bracketed":
            return
        later = (n for n in operand.find_data("name") if n.meta.start_pos >= first.meta.end_pos)
        if any(nodes.varies(self.built[id(name)]) for name in later):
            raise InputError(
                f"{prefix_as_number(operator)} If it applies to the whole comparison, put that in "
                "brackets."
            )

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

    def window(self, first: Node, last: Node) -> Bounds:
        start, end = make.value_of(self.numeric(first)), make.value_of(self.numeric(last))
        opening, closing = self.branch.children
        if closing.data != "duration" or opening.data not in ("number", "name"):
            return start, end
        # RTAMT gives the end's unit to a start that has none.
        amount, unit = closing.children
        if (scaled := _in_seconds(start, unit)) == start or opening.data not in (
            "number",
            amount.data,
        ):
            return start, end
        if start <= end:
            raise InputError(
                f"the window could start at {number(start)} s or at {number(start)} {unit}; "
                "give both bounds a unit."
            )
        return scaled, end

    def instant(self, *parts: Any) -> float:
        first = parts and getattr(self, "positive" if parts[0] == "+" else "negative")(*parts[:2])
        return make.value_of(self.sum(first, *parts[2:])) if first else 0.0

    def duration(self, amount: Node, unit: str) -> Node:
        if not self.may_be_time:
            raise InputError(
                f"a unit such as {unit} belongs to a window, a shift or a named number. Give a "
                "threshold in the unit of its signal, as a plain number."
            )
        return make.constant(_in_seconds(make.value_of(self.numeric(amount)), unit))

    def comparison(self, *parts: Any) -> Node:
        sides = [self.numeric(side) for side in parts[::2]]
        links = [
            make.comparison(_SPELLINGS.get(op, str(op)), left, right)
            for op, left, right in zip(parts[1::2], sides, sides[1:], strict=False)
        ]
        return links[0] if len(links) == 1 else make.apply("and", links)

    def sum(self, first: Node, *rest: Any) -> Node:
        ops = [_SPELLINGS.get(op, str(op)) for op in rest[::2]]
        others = zip(ops, map(self.numeric, rest[1::2]), strict=True)
        return nodes.arithmetic(self.numeric(first), others)

    product = sum

    def power(self, base: Node, exponent: Node) -> Node:
        written = self.branch.children[1]
        while written.data in ("positive", "negative"):
            written = written.children[1]
        if written.data == "power":
            raise InputError("tools disagree on how a^b^c groups; write a^(b^c), or (a^b)^c.")
        return make.call("pow", [self.numeric(base), self.numeric(exponent)])

    def positive(self, _: str, operand: Node) -> Node:
        return self.numeric(operand)

    def negative(self, _: str, operand: Node) -> Node:
        return make.negative(self.numeric(operand))

    def bracketed(self, inner: Node) -> Node:
        return inner

    def vector(self, *entries: Node) -> Node:
        return make.vector(map(self.numeric, entries))

    def number(self, digits: str) -> Node:
        value = float(digits.replace("∞", "inf"))
        is_open_end = value == make.INFINITY.data and self.may_be_time
        return make.INFINITY if is_open_end else make.constant(value)

    def name(self, word: str, index: str | None, shift: float | None) -> Node:
        if not (name := unquote(str(word))).strip():
            raise InputError("a signal's name cannot be empty.")
        node = self.scope.number(name) or Node("signal", data=name)
        if node.op != "signal" and not self.may_be_time and make.INFINITY in nodes.walk(node):
            raise InputError(f"{name} is infinite, which only the end of a window may be.")
        if index is not None:
            digits = index.replace("][", ",").strip("[]").split(",")
            node = make.entry(node, tuple(map(int, digits)))
        if shift is not None and not nodes.varies(node):
            raise InputError(
                f"{name!r} has two meanings: it is given a number, and {name}[t] reads a signal. "
                "Rename the number."
            )
        return make.shifted(node, shift) if shift else node

    def call(self, word: str, *arguments: Node) -> Node:
        if function_named(word):
            return make.call(str(word), list(map(self.numeric, arguments)))
        if operator := prefix_named(word):
            raise InputError(prefix_as_number(operator))
        if any(map(nodes.is_condition, arguments)) and (
            cause := misspelt_operator(str(word), True)
        ):
            raise InputError(cause)
        unknown, place = str(unknown_name("function", str(word), FUNCTIONS)), self.branch.meta
        if str(word) == "der":  # how Modelica names the derivative of a state
            unknown += (
                f" If it is a signal, write {quoted(self.text[place.start_pos : place.end_pos])}."
            )
        raise InputError(unknown)

    def python_call(self, word: str, *arguments: Node) -> Node:
        function = PythonFunction(unquote(str(word)), len(arguments))
        return Node("call", tuple(map(self.numeric, arguments)), function)


def _in_seconds(amount: float, unit: str) -> float:
    length = seconds_in(unit) or Fraction(1)
    return amount * length.numerator / length.denominator
