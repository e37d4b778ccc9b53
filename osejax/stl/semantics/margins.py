"""The values of expressions and predicates on a trace."""

import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from osejax.errors import InputError
from osejax.signals.trace import Trace
from osejax.stl.semantics.arrays import AnyArray, Scores, Truths
from osejax.stl.syntax.nodes import BINDING, Node, is_whole, signal_names, terms
from osejax.stl.windows import Span

_UNARY: dict[str, Callable[..., Scores]] = {"negative": operator.neg, "abs": abs}
_BINARY = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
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

    `dtype` holds any signal of the trace, and so any margin.
    """

    def __init__(self, xp: ModuleType, trace: Trace) -> None:
        self.xp, self.trace = xp, trace
        self.dtype = xp.result_type(np.float32, *(values.dtype for values in trace.values))
        self.batch = trace.values[0].shape[:-1] if trace.values else trace.batch_shape
        self._signals: dict[tuple[str, np.dtype], Scores] = {}

    def full(self, span: Span, value: float) -> Scores:
        """The same value at every instant of `span`."""
        return self.xp.full((span[1] - span[0], *self.batch), value, self.dtype)

    def precision(self, node: Node) -> np.dtype:
        """The type in which to compute a predicate or an expression: that of its own signals.

        In float32, 0.1 is at most 0.1. It would not be if another signal widened the comparison.
        """
        dtypes = [self.trace[name].dtype for name in signal_names(node)]
        return self.xp.result_type(np.float32, *dtypes) if dtypes else self.xp.result_type(float)

    def expression(self, node: Node, span: Span, dtype: np.dtype | None = None) -> Scores:
        """An expression at the instants of `span`, or a scalar if it reads no signal."""
        dtype = self.precision(node) if dtype is None else dtype
        match node.op:
            case "signal":
                return self._signal(node.data, dtype)[span[0] : span[1]]
            case "constant":
                return np.asarray(node.data, dtype)
            case "array":
                return self._threshold(node.data.value, dtype)
            case "lifted":
                return node.data.vector.value[node.data.position].astype(dtype)
            case op if op in BINDING:
                first, others = terms(node)
                total = self.expression(first, span, dtype)
                for sign, term in others:
                    total = _BINARY[sign](total, self.expression(term, span, dtype))
                return total
        operands = [self.expression(operand, span, dtype) for operand in node.operands]
        if node.op in ("min", "max"):
            join = self.xp.minimum if node.op == "min" else self.xp.maximum
            return functools.reduce(join, operands)
        return _UNARY[node.op](*operands)

    def sides(self, predicate: Node, span: Span) -> list[Scores]:
        """The two expressions that a predicate compares."""
        dtype = self.precision(predicate)
        return [self.expression(side, span, dtype) for side in predicate.operands]

    def compare(self, predicate: Node, span: Span) -> tuple[Scores, Truths]:
        """The margin by which a predicate holds, and whether it does, which 0 leaves open."""
        left, right = self.sides(predicate, span)
        if predicate.op in ("==", "!="):
            margin = _UNARY["abs"](left - right) - (0.5 if self.is_whole(predicate) else 0.0)
            margin = -margin if predicate.op == "==" else margin
        else:
            margin = right - left if predicate.op in ("<", "<=") else left - right
        shape = (span[1] - span[0], *self.batch)
        holds = _BINARY[predicate.op](left, right)
        margin = self.xp.asarray(margin, self.dtype)
        return self.xp.broadcast_to(margin, shape), self.xp.asarray(holds)

    def thresholds(self, signed: Sequence[tuple[Node, bool]]) -> ThresholdTest:
        """A row for each predicate with a number on the right, or if not positive its negation."""

        def form(predicate: Node, positive: bool) -> tuple[float, ...]:
            sign = -1 if (predicate.op in ("<", "<=", "==")) == positive else 1
            truths = (_BINARY[predicate.op](left, 0) == positive for left in (-1, 0, 1))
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

    def _threshold(self, value: jax.Array, dtype: np.dtype) -> Scores:
        if np.shape(value):
            raise InputError(
                f"a threshold must be a scalar, not of shape {np.shape(value)}; "
                "use jax.vmap to try several."
            )
        return self.xp.asarray(value, dtype)
