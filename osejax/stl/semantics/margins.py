"""The values of expressions and predicates on a trace."""

import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.functions import ARITHMETIC, FUNCTIONS
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths, along_time
from osejax.stl.syntax.nodes import Node, arrays_of, is_whole, signal_names, terms, whole_exponent
from osejax.stl.windows import Span, as_written, land

_COMPARE = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}


class ThresholdTest(NamedTuple):
    """A comparison with a number, as data, so that one program serves all of them.

    Attributes:
        form: The sign of the margin, whether it tests equality, the slack of such a test, and
            whether it holds below, at and above the number. A CPU vectorises these best as floats.
    """

    number: Float[AnyArray, "*members"]
    form: Float[AnyArray, "*members 6"]

    def compare(self, left: Scores) -> tuple[Scores, Truths]:
        """As `Margins.compare`, for one member."""
        sign, is_equality, slack, below, at, above = self.form
        difference = left - self.number
        margin = sign * jnp.where(is_equality > 0, abs(difference) - slack, difference)
        truth = jnp.where(left < self.number, below, jnp.where(left > self.number, above, at))
        return margin, truth > 0


class Margins:
    """Reads a trace with `xp`, NumPy or `jax.numpy`. Results have shape `(time, *batch)`.

    Within an expression, a vector's own axes come before those.
    `dtype` holds any signal of the trace, and so any margin.
    """

    def __init__(self, xp: ModuleType, trace: Trace) -> None:
        self.xp, self.trace = xp, trace
        self.dtype = xp.result_type(np.float32, *(values.dtype for values in trace.values))
        self.batch = trace.values[0].shape[:-1] if trace.values else trace.batch_shape
        self._signals: dict[tuple[str, np.dtype], Scores] = {}
        self._calls: dict[tuple[Node, np.dtype], Scores] = {}

    def full(self, span: Span, value: float) -> Scores:
        """The same value at every instant of `span`."""
        return self.xp.full((span[1] - span[0], *self.batch), value, self.dtype)

    def precision(self, node: Node) -> np.dtype:
        """The type in which to compute a predicate or an expression: that of its own signals.

        In float32, 0.1 is at most 0.1. It would not be if another signal widened the comparison.
        """
        dtypes = [self.trace[name].dtype for name in signal_names(node)]
        if "time" in node.ops:
            dtypes.append(np.dtype(np.float64) if self.xp is np else self.dtype)
        return self.xp.result_type(np.float32, *dtypes) if dtypes else self.xp.result_type(float)

    def expression(self, node: Node, span: Span, dtype: np.dtype | None = None) -> Scores:
        """An expression at the instants of `span`, or a scalar if it reads no signal."""
        dtype = self.precision(node) if dtype is None else dtype
        match node.op:
            case "signal":
                return self._signal(node.data, dtype)[span[0] : span[1]]
            case "time":
                time = as_written(self.trace.stamps)[span[0] : span[1]].astype(dtype)
                return self._spread(time.reshape(-1, *[1] * len(self.batch)), span)
            case "shift":
                return self._shifted(node, span, dtype, held=self.is_whole(node))
            case "boolean":
                return self._boolean(node.operands[0], span, dtype)
            case "call":
                return self._call(node, span, dtype)
            case "constant":
                return np.asarray(node.data, dtype)
            case "array":
                return self._threshold(node.data.value, dtype)
            case "lifted":
                return node.data.vector.value[node.data.position].astype(dtype)
            case op if op in ARITHMETIC:
                first, others = terms(node)
                total = self.expression(first, span, dtype)
                for sign, term in others:
                    total = ARITHMETIC[sign](total, self.expression(term, span, dtype))
                return total
        operands = [self.expression(operand, span, dtype) for operand in node.operands]
        if node.op == "negative":
            return -operands[0]
        if node.op == "vector":
            entries = self.xp.stack([self._spread(entry, span) for entry in operands])
            return entries.reshape(*node.data.shape, *entries.shape[1:])
        if (exponent := whole_exponent(node)) is not None:
            return operands[0] ** exponent
        function = FUNCTIONS[node.op]
        if function.reduces and len(operands) == 1 and (axes := self._own_axes(operands[0])):
            operands = [operands[0][index] for index in np.ndindex(operands[0].shape[:axes])]
        return function(self.xp, *operands)

    def sides(self, predicate: Node, span: Span) -> list[Scores]:
        """The two expressions that a predicate compares."""
        dtype = self.precision(predicate)
        return [self.expression(side, span, dtype) for side in predicate.operands]

    def compare(self, predicate: Node, span: Span) -> tuple[Scores, Truths]:
        """The margin by which a predicate holds, and whether it does, which 0 leaves open."""
        left, right = self.sides(predicate, span)
        if predicate.op in ("==", "!="):
            distance: Any = abs(left - right)
            margin = distance - (0.5 if self.is_whole(predicate) else 0.0)
            margin = -margin if predicate.op == "==" else margin
        else:
            margin = right - left if predicate.op in ("<", "<=") else left - right
        shape = (span[1] - span[0], *self.batch)
        holds = _COMPARE[predicate.op](left, right)
        margin = self.xp.asarray(margin, self.dtype)
        return self.xp.broadcast_to(margin, shape), self.xp.asarray(holds)

    def thresholds(self, signed: Sequence[tuple[Node, bool]]) -> ThresholdTest:
        """A row for each predicate with a number on the right, or if not positive its negation."""

        def form(predicate: Node, positive: bool) -> tuple[float, ...]:
            sign = -1 if (predicate.op in ("<", "<=", "==")) == positive else 1
            truths = (_COMPARE[predicate.op](left, 0) == positive for left in (-1, 0, 1))
            return sign, predicate.op in ("==", "!="), 0.5 * self.is_whole(predicate), *truths

        forms = np.array([form(*member) for member in signed], self.dtype)
        return ThresholdTest(self._numbers([predicate for predicate, _ in signed]), forms)

    def is_whole(self, node: Node) -> bool:
        """Whether an expression, or both sides of a predicate, can only be whole numbers."""
        return is_whole(node, self.trace.integer)

    def _numbers(self, predicates: list[Node]) -> Scores:
        """The right sides, all constants or all from one vector, each in its own precision."""
        numbers = [predicate.operands[1].data for predicate in predicates]
        dtypes = list(map(self.precision, predicates))
        if not predicates[0].operands[1].lifted:
            return np.array(list(map(np.asarray, numbers, dtypes)), self.dtype)
        values = numbers[0].vector.value[np.array([number.position for number in numbers])]
        if any(narrow := [dtype.itemsize < self.dtype.itemsize for dtype in dtypes]):
            # XLA may drop a cast to float32 and back.
            values = self.xp.where(
                np.array(narrow), jax.lax.reduce_precision(values, 8, 23), values
            )
        return values.astype(self.dtype)

    def _signal(self, name: str, dtype: np.dtype) -> Scores:
        if (name, dtype) not in self._signals:
            values = self.xp.asarray(self.trace[name], dtype)
            self._signals[name, dtype] = self.xp.moveaxis(values, -1, 0)
        return self._signals[name, dtype]

    def _own_axes(self, values: AnyArray) -> int:
        return max(np.ndim(values) - 1 - len(self.batch), 0)

    def _spread(self, values: AnyArray, span: Span) -> Scores:
        """With a value for each instant and trace, even if it reads no signal."""
        shape = np.shape(values)[: self._own_axes(values)]
        return self.xp.broadcast_to(values, (*shape, span[1] - span[0], *self.batch))

    def _shifted(self, node: Node, span: Span, dtype: np.dtype, held: bool) -> Scores:
        """Between samples the values are interpolated, unless `held`. Past an end they stay."""
        earlier, later, share, *_ = land(self.trace.stamps, node.data, *span)
        first, stop = int(earlier[0]), int((earlier if held else later)[-1]) + 1
        values = self.expression(node.operands[0], (first, stop), dtype)
        if (held or not share.any()) and (np.diff(earlier) == 1).all():
            return values
        before = self.xp.take(values, earlier - first, axis=self._own_axes(values))
        if held or not share.any():
            return before
        after = self.xp.take(values, later - first, axis=self._own_axes(values))
        share = along_time(share.astype(dtype), self.full((0, 0), 0.0))
        return self.xp.where(before == after, before, before + share * (after - before))

    def _boolean(self, signal: Node, span: Span, dtype: np.dtype) -> Scores:
        """Undefined for other values than 0 and 1, as tools disagree on which are true."""
        if signal.op == "shift":
            values = self._shifted(signal, span, dtype, held=True)
        else:
            values = self.expression(signal, span, dtype)
        return self.xp.where((values == 0) | (values == 1), values, np.nan)

    def _call(self, node: Node, span: Span, dtype: np.dtype) -> Scores:
        def over(span: Span) -> Scores:
            arguments = node.operands[: node.data.arguments]
            values = [self._spread(self.expression(a, span, dtype), span) for a in arguments]
            return node.data(self.xp, values, arrays_of(node), 1 + len(self.batch))

        if self.xp is not np:
            return over(span)
        # JAX compiles each operation for each shape, so the host asks for one shape only.
        if (node, dtype) not in self._calls:
            self._calls[node, dtype] = over((0, self.trace.time.size))
        return self._calls[node, dtype][span[0] : span[1]]

    def _threshold(self, value: jax.Array, dtype: np.dtype) -> Scores:
        if np.shape(value):
            raise InputError(
                f"a threshold must be a scalar, not of shape {np.shape(value)}; "
                "use jax.vmap to try several."
            )
        return self.xp.asarray(value, dtype)
