"""The instants at which a learnt model keeps traces, predicts them, and reads inputs."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from osejax.search.method import Points, Problem
from osejax.signals.interpolation import evaluated
from osejax.signals.trace import Stamps
from osejax.stl.semantics.plan import make_plan

_MOST_SAMPLES = 750
_FEWEST_STEPS, _MOST_STEPS = 28, 60
_MOST_KNOTS = 5  # in a step
_SPREAD = 3.0  # of an input between its bounds, which gives uniform ones a variance near 1


class Drive(NamedTuple):
    """What some points feed to each step."""

    during: Float[Array, "steps batch inputs"]  # the mean
    after: Float[Array, "steps batch inputs"]  # at the step's end, where outputs may show a jump
    searched: Float[Array, "batch entries"]


class Grid(NamedTuple):
    """Every `stride`-th sample is kept. A step predicts a few of those, its knots."""

    stride: int
    stamps: Stamps
    steps: int
    knots: Int[np.ndarray, " knots"]  # the first is the start, before any step

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """A grid whose steps begin with the inputs' segments, if those are few and even."""
        space, stride = problem.space, _stride(problem)
        time = problem.model.time[::stride]
        segments = max(len(space._layout.times) - (space._rows.interpolation != "constant"), 1)
        steps = min(segments * math.ceil(_FEWEST_STEPS / segments), _MOST_STEPS, len(time) - 1)
        count = steps * min(_MOST_KNOTS, (len(time) - 1) // steps)
        knots = np.linspace(0, len(time) - 1, count + 1).round().astype(int)
        return cls(stride, Stamps(time), steps, knots)

    @property
    def knots_per_step(self) -> int:
        """The number of samples that one step predicts."""
        return (len(self.knots) - 1) // self.steps

    def between(self, knots: Float[Array, "*batch knots"]) -> Float[Array, "*batch time"]:
        """All kept samples, on straight lines between the knots."""
        place = np.interp(np.arange(self.stamps.array.size), self.knots, range(len(self.knots)))
        before = np.minimum(place.astype(int), len(self.knots) - 2)
        share = (place - before).astype(knots.dtype)
        return knots[..., before] * (1 - share) + knots[..., before + 1] * share

    def drive(self, problem: Problem, points: Points) -> Drive:
        """The signals that the points stand for, centred within their bounds."""
        space, layout = problem.space, problem.space._layout
        box = jnp.asarray(space.box if problem._box is None else problem._box, points.dtype)
        lower, upper = box[0][layout.table].min(0), box[1][layout.table].max(0)
        rows = space._decode(points, box)[0] - (lower + upper) / 2
        rows *= _SPREAD / jnp.where(upper > lower, upper - lower, jnp.inf)
        edges = self.stamps.array[self.knots[:: self.knots_per_step]]
        reads = math.ceil(space.segments / self.steps)
        shares = np.append((np.arange(reads) + 0.5) / reads, 1)
        instants = edges[:-1, None] + np.diff(edges)[:, None] * shares
        powers = space._rows.powers(jnp.moveaxis(rows, 1, 0))
        signals = evaluated(space.times, powers, instants.ravel())
        signals = signals.reshape(*instants.shape, *signals.shape[1:])
        searched = (points[:, layout.cut : layout.first_jump] - 0.5) * _SPREAD
        return Drive(signals[:, :-1].mean(1), signals[:, -1], searched)


def _stride(problem: Problem) -> int:
    """No window of a formula may fall between the kept samples."""
    model = problem.model
    plan = make_plan(tuple(formula.node for formula in problem._implications), model.stamps)
    if any(plan.counts_samples):
        return 1
    spans = (step.node.data for step in plan.steps if step.window and step.node.data)
    narrowest = min([model.space.horizon, *(far - near for near, far in spans)])
    wanted = math.ceil((model.time.size - 1) / _MOST_SAMPLES)
    return max(min(wanted, int(narrowest / model.output_step)), 1)
