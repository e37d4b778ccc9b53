"""Random hybrid systems, and their traces by SciPy's event location."""

import dataclasses
import itertools

import diffrax
import numpy as np
from scipy.integrate import solve_ivp

from osejax import Guard, Sampled, System

HORIZON, OUTPUT_STEP = 4.0, 0.25
CONTINUOUS = ("a", "v", "clock", "tank")
START = {"a": 0.0, "v": 0.0, "clock": 0.0, "tank": 0.0, "cmd": 0.0, "mode": 0, "armed": 1, "n": 0}
RANGES = {
    "a": (-0.3, 0.6),
    "v": (-1, 1),
    "spring": (1, 9),
    "push": (0.2, 1.5),
    "high": (0.1, 0.4),
    "wall": (0.35, 0.6),
    "lap": (0.3, 0.9),
    "gap": (0.2, 0.8),
    "alarm": (0, HORIZON),
}
# A condition, a reset, and a number that is positive where the guard applies.
TRANSITIONS = [
    (
        lambda t, x, u, p: x["a"] - p["high"],
        lambda t, x, u, p: {"mode": 1},
        lambda t, x, u, p: 0.5 - x["mode"],
    ),
    (
        lambda t, x, u, p: -0.1 - x["a"],
        lambda t, x, u, p: {"mode": 0},
        lambda t, x, u, p: x["mode"] - 0.5,
    ),
    (
        lambda t, x, u, p: -x["a"] - p["wall"],
        lambda t, x, u, p: {"v": 0.5 - 0.7 * x["v"]},
        None,
    ),
    (
        lambda t, x, u, p: x["clock"] ** 2 - p["lap"] ** 2,
        lambda t, x, u, p: {"clock": 0.0, "n": x["n"] + 1},
        lambda t, x, u, p: x["v"],
    ),
    (
        lambda t, x, u, p: u["u"] - x["a"] - p["gap"],
        lambda t, x, u, p: {"armed": 0, "v": x["v"] + 0.3},
        lambda t, x, u, p: x["armed"] - 0.5,
    ),
    (
        lambda t, x, u, p: x["cmd"] - 0.4,
        lambda t, x, u, p: {"cmd": x["cmd"] - 0.3},
        None,
    ),
    (
        lambda t, x, u, p: t - p["alarm"],
        lambda t, x, u, p: {"n": x["n"] + 100, "v": 0.5 * x["v"] + 0.1},
        lambda t, x, u, p: 99.5 - x["n"],
    ),
]


def rates(t, x, u, p):
    force = x["cmd"] + p["push"] * (1 - 2 * x["mode"]) - p["spring"] * x["a"] - 0.3 * x["v"]
    return {"a": x["v"], "v": force, "clock": 1.0, "tank": u["u"] + x["a"]}


def update(t, x, u, p):
    return {"cmd": u["u"] - 0.3 * x["a"], "armed": 1}


@dataclasses.dataclass
class Case:
    """A random choice of guards, ticks, limits, jumps and steps, with a population to run."""

    seed: int
    members: int
    every_guard: bool = False

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        count = len(TRANSITIONS) if self.every_guard else random.integers(3, len(TRANSITIONS))
        self.transitions = [TRANSITIONS[i] for i in random.permutation(len(TRANSITIONS))[:count]]
        self.period = random.choice([0.3, 0.5, 0.37])
        # Some jumps fall on samples and ticks, and some between them.
        self.times = np.union1d([0, 1.5, 3], random.uniform(0, HORIZON, 3))
        self.limit = random.uniform(0.1, 0.5)
        self.solving = [
            {"step": random.uniform(0.02, 0.04)},
            {"step": random.uniform(0.005, 0.01), "solver": diffrax.Bosh3()},
            {"step": 0.05, "controller": diffrax.PIDController(rtol=1e-6, atol=1e-6)},
        ][self.seed % 3]
        self.rows = random.uniform(-1, 1, (self.members, self.times.size, 1))
        self.values = {name: random.uniform(*box, self.members) for name, box in RANGES.items()}
        self.values["alarm"][::2] = np.round(self.values["alarm"][::2] / OUTPUT_STEP) * OUTPUT_STEP

    def member(self, index):
        return self.rows[index], {name: value[index] for name, value in self.values.items()}

    def model(self):
        def guard(condition, reset, margin):
            return Guard(condition, reset, margin and (lambda *given: margin(*given) > 0))

        return System(
            inputs={"u": (-1, 1)},
            outputs=list(START),
            horizon=HORIZON,
            output_step=OUTPUT_STEP,
            segments=self.times,
            state=START,
            parameters={name: 0.0 for name in RANGES if name not in START},
            limits={"tank": (-self.limit, self.limit)},
            vector_field=rates,
            sampled=Sampled(self.period, update),
            guards=[guard(*transition) for transition in self.transitions],
            **self.solving,
        )

    def reference(self, index):
        """One member's outputs, in the order at an instant that the docs state."""
        rows, p = self.member(index)
        samples = np.arange(0, HORIZON + 0.01, OUTPUT_STEP)
        ticks = np.round(np.arange(1, HORIZON / self.period + 1e-9) * self.period, 12)
        instants = np.unique([*samples, *ticks, *self.times])
        x, outputs, u = {name: p.get(name, value) for name, value in START.items()}, [], None
        for before, t in itertools.pairwise([0.0, *instants]):
            if t > 0:
                x = self._flow(before, t, x, u, p)
            u = {"u": rows[np.searchsorted(self.times, t, side="right") - 1, 0]}
            x = self._settled(t, x | (update(t, x, u, p) if t in ticks else {}), u, p)
            if t in samples:
                outputs.append(list(x.values()))
        return dict(zip(START, np.transpose(outputs), strict=True))

    def _excess(self, transition, *given):
        condition, _, margin = transition
        return min(condition(*given), margin(*given) if margin else np.inf)

    def _settled(self, t, x, u, p):
        while due := [
            e
            for e in self.transitions
            if self._excess(e, t, x, u, p) > 1e-9 or _on_time(e, t, x, p)
        ]:
            x = x | due[0][1](t, x, u, p)
        return x

    def _flow(self, t, end, x, u, p):
        def named(y):
            return x | dict(zip(CONTINUOUS, y, strict=True))

        def field(t, y):
            rate = rates(t, named(y), u, p)
            if abs(y[3]) >= self.limit and rate["tank"] * y[3] > 0:
                rate["tank"] = 0
            return list(rate.values())

        events = [lambda t, y, e=e: self._excess(e, t, named(y), u, p) for e in self.transitions]
        for event in events:
            event.terminal, event.direction = True, 1
        # SciPy would step over a guard that stops applying just after its crossing.
        crossings = [lambda t, y, e=e: e[0](t, named(y), u, p) for e in self.transitions]
        for crossing in crossings:
            crossing.direction = 1
        while t < end:
            y, both = [x[name] for name in CONTINUOUS], events + crossings
            path = solve_ivp(field, (t, end), y, events=both, rtol=1e-9, atol=1e-9, max_step=0.01)
            found = [
                (at, named(y), e[1])
                for e, times, states in zip(
                    self.transitions * 2, path.t_events, path.y_events, strict=True
                )
                for at, y in zip(times, states, strict=True)
                if self._excess(e, at, named(y), u, p) > -1e-9
            ]
            t, x, reset = min(
                found, key=lambda event: event[0], default=(end, named(path.y[:, -1]), None)
            )
            x = self._settled(t, x | (reset(t, x, u, p) if reset else {}), u, p)
        return x


def _on_time(transition, t, x, p):
    """Whether the alarm is due. It alone can be exactly zero at a planned instant."""
    return transition is TRANSITIONS[-1] and t >= p["alarm"] and x["n"] < 100
