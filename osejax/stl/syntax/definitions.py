"""What the names in a requirement file stand for."""

import bisect
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from osejax.errors import InputError
from osejax.stl.syntax import constructors, nodes
from osejax.stl.syntax.nodes import Node
from osejax.stl.syntax.parameters import Parameters
from osejax.stl.syntax.parser import CONDITIONS, Scope, build
from osejax.stl.syntax.printing import show
from osejax.stl.syntax.source import unquote
from osejax.stl.syntax.statements import Script, Statement


class Meaning(NamedTuple):
    """A formula or an expression, and the names that stood for numbers or expressions in it."""

    node: Node
    numbers: frozenset[str] = frozenset()


Lazy: TypeAlias = Callable[[], Meaning]  # so that a fault in one entry does not bar the others


class Definitions:
    """The entries of one text, each built when it is needed.

    An entry sees those above it. A requirement sees the last value that a `param` line above it
    sets, also within the entries that it uses, or else the first value below.

    Args:
        script: The text's statements.
        outer: The formulas that it may use by name, besides its own.
        parameters: Values that take the place of its own.
    """

    def __init__(self, script: Script, outer: Mapping[str, Lazy], parameters: Parameters) -> None:
        self.script, self.source = script, script.source
        self.outer, self.parameters = outer, parameters
        self.entries = [s for s in script.statements if s.kind in ("entry", "formula")]
        self.used: set[Statement] = set()
        self._named: dict[str, list[Statement]] = {}
        for statement in script.statements:
            self._named.setdefault(statement.name, []).append(statement)
        self._params = [statement for statement in script.statements if statement.kind == "param"]
        self._built: dict[tuple[int, bool], dict[Statement, Meaning]] = {}
        if not self.entries:
            raise InputError(
                f"{self.source.origin or 'the text'} holds no requirements; write NAME := formula."
            )

    def every(self) -> Iterator[tuple[str, Lazy]]:
        """Each entry, whatever it stands for."""
        for entry in self.entries:
            yield entry.name, functools.partial(self._on_its_own, entry)

    def requirements(self) -> list[tuple[str, Lazy]]:
        """The conditions, but in a text with declarations not those that others use."""
        meanings = {entry: self.meaning(entry) for entry in self.entries}
        first: dict[str, Node] = {}
        for entry, meaning in meanings.items():
            if first.setdefault(entry.name, meaning.node) is not meaning.node:
                raise self.source.error(entry.at, f"{entry.name!r} is defined twice; rename one.")

        def is_requirement(entry: Statement) -> bool:
            node, is_used = meanings[entry].node, entry in self.used
            if nodes.is_condition(node):
                return not (is_used and self.script.declares)
            is_boolean = constructors.is_signal(node) and not self.named(show(node), "real")
            return is_boolean and not is_used

        chosen = list(filter(is_requirement, self.entries))
        if not chosen:
            raise self.source.error(
                self.entries[-1].start,
                f"{self.entries[-1].name} is a number, not a condition, so there is no "
                "requirement. Compare it with something.",
            )
        return [(entry.name, functools.partial(self._on_its_own, entry)) for entry in chosen]

    def named(self, name: str, *kinds: str) -> list[Statement]:
        """The statements of some kinds with a name."""
        return [statement for statement in self._named.get(name, ()) if statement.kind in kinds]

    def entry_above(self, name: str, statement: Statement) -> Statement | None:
        """The last entry with a name that precedes a statement."""
        return next((e for e in self.named(name, "entry")[::-1] if e.at < statement.at), None)

    def meaning(self, statement: Statement, view: Statement | None = None) -> Meaning:
        """What a statement stands for, with the parameters that `view` sees: by default, itself."""
        view = view or statement
        epoch = bisect.bisect_left(self._params, view.at, key=lambda param: param.at)
        if not self._built:
            for param in self._params:
                self.parameters.declare(param.name)
        built = self._built.setdefault((epoch, view.kind == "param"), {})
        if statement not in built:
            # A long chain of entries is too deep to recurse into.
            for each in nodes.postorder([statement], lambda s: self._needs(s, built)):
                built[each] = self._build(each, view)
        return built[statement]

    def _needs(self, statement: Statement, built: Mapping[Statement, Meaning]) -> list[Statement]:
        if len(self.entries) == 1 and statement.kind != "param":
            return []
        names = self.source.tree(statement.start, statement.stop).find_data("name")
        above = (self.entry_above(unquote(str(name.children[0])), statement) for name in names)
        return [entry for entry in above if entry and entry not in built]

    def _build(self, statement: Statement, view: Statement) -> Meaning:
        scope = _EntryScope(self, statement, view)
        kind, name, at, start, stop = statement
        node = build(self.source, start, stop, scope, as_condition=kind == "formula")
        try:
            if kind == "param":
                node = constructors.without_names(node)
            elif node.op == "signal":
                node = scope.named_condition(node.data) or node
        except InputError as error:
            raise self.source.error(at, str(error)) from None
        if kind == "entry" and not nodes.is_condition(node) and not nodes.varies(node):
            self.parameters.declare(name)
            node = self.parameters.take(name) or node
        return Meaning(node, frozenset(scope.numbers))

    def _on_its_own(self, entry: Statement) -> Meaning:
        """An entry as a requirement, which a lone signal can be."""
        node, numbers = self.meaning(entry)
        if constructors.is_signal(node):
            scope = _EntryScope(self, entry, entry)
            node = build(self.source, entry.start, entry.stop, scope, as_condition=True)
        return Meaning(node, numbers)


class _EntryScope(Scope):
    """The names as one statement sees them, with the parameters that `view` sees."""

    def __init__(self, definitions: Definitions, statement: Statement, view: Statement) -> None:
        super().__init__(definitions.parameters)
        self.definitions, self.statement, self.view = definitions, statement, view
        self.numbers: set[str] = set()

    def number(self, name: str) -> Node | None:
        definitions = self.definitions
        params, entry = definitions.named(name, "param"), self._entry(name)
        if entry and nodes.is_condition(definitions.meaning(entry, self.view).node):
            entry = None
        if params and (other := entry or next(iter(definitions.named(name, "signal", "real")), 0)):
            role = "an entry" if other is entry else "a signal"
            raise InputError(f"{name!r} has two meanings: a parameter, and {role}. Rename one.")
        node = (
            self._use(entry) if entry else self.parameters.take(name) or self._param(name, params)
        )
        if node is None:
            self._refuse_later(name, conditions=False)
            return None
        if node is not Node("signal", data=name):
            self.numbers.add(name)
        return node

    def named_condition(self, name: str) -> Node | None:
        """The entry or the outer formula that has a name and is a condition."""
        if entry := self._entry(name):
            return node if nodes.is_condition(node := self._use(entry)) else None
        if name in self.definitions.outer:
            node, numbers = self.definitions.outer[name]()
            if nodes.is_condition(node):
                self.numbers |= numbers
                return node
        self._refuse_later(name, conditions=True)
        return None

    def condition(self, name: str) -> Node | None:
        named = self.named_condition(name)
        if named is None and self.definitions.named(name, "real"):  # as RTAMT scores it
            return constructors.comparison(">", Node("signal", data=name), constructors.constant(0))
        return named

    def _entry(self, name: str) -> Statement | None:
        return self.definitions.entry_above(name, self.statement)

    def _use(self, entry: Statement) -> Node:
        node, numbers = self.definitions.meaning(entry, self.view)
        self.definitions.used.add(entry)
        self.numbers |= numbers
        return node

    def _param(self, name: str, params: list[Statement]) -> Node | None:
        valued = [param for param in params if param.start < param.stop]
        above = [param for param in valued if param.at < self.view.at]
        if chosen := above[-1:] or (valued[:1] if self.view.kind != "param" else []):
            node, numbers = self.definitions.meaning(chosen[0])
            self.numbers |= numbers
            return node
        if params:
            raise InputError(
                f"the parameter {name!r} has no value. Set it {constructors.HOW_TO_SET}."
            )
        return None

    def _refuse_later(self, name: str, conditions: bool) -> None:
        """Refuse to take for a signal what is defined below. A condition may share its name."""
        for entry in self.definitions.named(name, "entry"):
            if entry.at < self.statement.at:
                continue
            form = self.definitions.source.form(entry.start, entry.stop)
            is_number = form not in (*CONDITIONS, "name", None)
            if entry == self.statement and is_number:
                raise InputError(f"{name!r} has two meanings: a signal, and this entry. Rename it.")
            if entry != self.statement and (conditions or is_number):
                raise InputError(f"{name!r} is defined below. Define it before its use.")
