"""Run the jaxpr of one simulation entry by entry, for all lanes at once."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from osejax.systems.ode.fused import arithmetic
from osejax.systems.ode.fused.indexing import MOVES, computed, moved
from osejax.systems.ode.fused.values import (
    Entry,
    Stored,
    UnfusableError,
    Value,
    array_of,
    check_type,
    choose,
    entries,
    for_each,
    known,
    varies,
)
from osejax.systems.tracing import expansion

_CALLS = {
    **dict.fromkeys(["jit", "pjit", "checkpoint", "remat2", "quick"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
_IDENTITIES = ("copy", "copy_p", "name", "optimization_barrier", "stop_gradient")
_MOST_OPERATIONS = 100_000  # tracing and compiling this many takes minutes


class _CarryVariesError(Exception):
    """A loop must be traced again, as more of its carry varies than was thought."""


@dataclasses.dataclass
class Translator:
    """Emits a kernel's operations.

    Attributes:
        spread: Gives each lane its own copy of an entry, as a loop's carry and a store need.
    """

    spread: Callable[[Entry], Entry]
    _operations: int = 0

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, with or without constants."""
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        constants = getattr(closed, "consts", ())
        values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
        values.update(zip(jaxpr.constvars, map(np.asarray, constants), strict=True))

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            for variable, result in zip(equation.outvars, results, strict=True):
                # One number is loaded at once, and not again in each turn of an inner loop.
                is_one = isinstance(result, Stored) and result.positions.size == 1
                values[variable] = entries(result) if is_one else result
        return list(map(read, jaxpr.outvars))

    def repeat(
        self, turn: Callable[[Any, list[Value]], list[Value]], start: list[Value], count: int
    ) -> list[Value]:
        """A loop of known length. `turn` gets the turn's number and the carry."""
        bounds = np.int32(0), np.int32(count)
        return self._loop(functools.partial(jax.lax.fori_loop, *bounds), turn, start)

    def _apply(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands)
        if (expanded := expansion(equation)) is not None:
            return self.run(expanded, operands)
        if name in _IDENTITIES:
            return operands
        if control := {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name):
            return control(equation, operands)
        if equation.effects or not equation.outvars:
            raise UnfusableError(f"it uses {name}")
        for variable in equation.outvars:
            check_type(variable.aval.dtype)
        constants = list(map(known, operands))
        if all(constant is not None for constant in constants) and "callback" not in name:
            return computed(equation, constants)
        if name in MOVES:
            return moved(equation, operands, self._count)
        result = equation.outvars[0].aval
        self._count(max(result.size, *(math.prod(operand.shape) for operand in operands)))
        if name == "unvmap_any":
            flags = map(self._any, entries(operands[0]).flat)
            return [array_of([functools.reduce(jax.lax.bitwise_or, flags)], ())]
        if name in arithmetic.REDUCTIONS:
            return [arithmetic.reduced(name, entries(operands[0]), **params)]
        if name == "dot_general":
            axes = params["dimension_numbers"]
            self._count(result.size * math.prod(operands[0].shape[axis] for axis in axes[0][0]))
            a, b = map(entries, operands)
            return [arithmetic.product(a, b, axes, result.dtype).reshape(result.shape)]
        if name not in arithmetic.NATIVE and name not in arithmetic.REWRITTEN:
            raise UnfusableError(f"it uses {name}")
        operation = arithmetic.REWRITTEN.get(name, equation.primitive.bind)
        return [for_each(functools.partial(operation, **params), *operands)]

    def _count(self, operations: int) -> None:
        self._operations += operations
        if self._operations > _MOST_OPERATIONS:
            raise UnfusableError(f"it takes over {_MOST_OPERATIONS:,} operations in a step")

    def _any(self, flag: Entry) -> Entry:
        return self.spread(flag.astype(jnp.int32)).max() > 0 if varies(flag) else flag

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]

        def unstacked(outer: Any, inner: Any) -> int:  # jax's releases record these in other ways
            return sum(a.aval.shape == b.shape for a, b in zip(outer, inner, strict=True))

        carried = unstacked(equation.outvars, body.out_avals)
        given = unstacked(equation.invars, body.in_avals)
        constants, carry = operands[: given - carried], operands[given - carried : given]
        if given == len(operands) and carried == len(equation.outvars):
            return self.repeat(lambda _, carry: self.run(body, constants + carry), carry, length)
        # Registers cannot be indexed, so a loop that reads or writes rows is written out.
        tables, rows = list(map(entries, operands[given:])), {}
        for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.run(body, constants + carry + [table[turn, ...] for table in tables])
            carry, rows[turn] = results[:carried], map(entries, results[carried:])
        columns = zip(*(rows[turn] for turn in range(length)), strict=True)
        return carry + list(map(np.stack, columns))

    def _while(self, equation: Any, operands: list[Value]) -> list[Value]:
        params = equation.params
        tests, given = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(carry: list[Value]) -> list[Value]:
            return self.run(params["cond_jaxpr"], operands[:tests] + carry) + carry

        def turn(_: None, carry: list[Value]) -> list[Value]:
            going, *before = carry
            after = self.run(params["body_jaxpr"], operands[tests:given] + before)
            return tested(_chosen(going, after, before) if varies(entries(going).item()) else after)

        def loop(turn: Callable[..., Any], start: list[Entry]) -> list[Entry]:
            take_turn = functools.partial(turn, None)
            return jax.lax.while_loop(lambda carry: self._any(carry[0]), take_turn, start)

        return self._loop(loop, turn, tested(operands[given:]))[1:]

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value]:
        if "branches_platforms" in equation.params:
            raise UnfusableError("it uses code that depends on the platform")
        branches, index = equation.params["branches"], entries(operands[0]).item()
        if isinstance(index, np.generic):
            return self.run(branches[int(index)], operands[1:])
        if varies(index):
            results = self.run(branches[0], operands[1:])
            for number, branch in enumerate(branches[1:], 1):
                taken = array_of([index == number], ())
                results = _chosen(taken, self.run(branch, operands[1:]), results)
            return results

        def take(branch: Any) -> list[Entry]:
            return list(map(self.spread, _flat(self.run(branch, operands[1:]))))

        flat = jax.lax.switch(index, [functools.partial(take, branch) for branch in branches])
        return _shaped(flat, [variable.aval.shape for variable in equation.outvars])

    def _loop(self, loop: Any, turn: Callable[..., list[Value]], start: list[Value]) -> list[Value]:
        """Keep counters and the like as one number for all lanes, since they index the schedule."""
        shapes, first, before = [value.shape for value in start], _flat(start), self._operations
        varying = {i for i, entry in enumerate(first) if varies(entry)}

        def carried(flat: list[Entry]) -> list[Entry]:
            if more := {i for i, entry in enumerate(flat) if varies(entry)} - varying:
                varying.update(more)
                raise _CarryVariesError
            return [self.spread(entry) if i in varying else entry for i, entry in enumerate(flat)]

        def flat_turn(number: Any, flat: list[Entry]) -> list[Entry]:
            return carried(_flat(turn(number, _shaped(flat, shapes))))

        while True:
            try:
                return _shaped(loop(flat_turn, carried(first)), shapes)
            except _CarryVariesError:
                self._operations = before


def _chosen(flag: Value, chosen: list[Value], otherwise: list[Value]) -> list[Value]:
    return [for_each(choose, flag, *pair) for pair in zip(chosen, otherwise, strict=True)]


def _flat(values: list[Value]) -> list[Entry]:
    return [entry for value in values for entry in entries(value).flat]


def _shaped(flat: list[Entry], shapes: list[tuple[int, ...]]) -> list[Value]:
    items = iter(flat)
    return [array_of(itertools.islice(items, math.prod(shape)), shape) for shape in shapes]
