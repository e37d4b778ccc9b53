"""The paper's set-up: the searches behind each table."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from experiments.harness.searches import Search
from osejax import Model, search
from osejax.models import chasing_cars, integrator, transmission

UNREACHABLE = ("AT31", "AT40", "CC13")  # no counterexample is known for them as printed
_LEVELS = np.array([4, 2, 1]) / 7
_CONJUNCT = "(always[0,29] (speed < 100)) or (always[29,30] (speed > 64))"
_QUICK_RUNS, _QUICK_SHARE = 2, 50


class Benchmark(NamedTuple):
    """A model with the explorers' budget, NR's hold lengths and Table 1's sets of outputs."""

    model: Callable[[], Model]
    budget: int
    holds: tuple[int, ...]
    explored: tuple[str, ...]


BENCHMARKS = {
    "SI": Benchmark(integrator, 20_000, (15, 15, 10, 8, 6, 5, 5, 4, 4, 3, 2), ("y",)),
    "AT": Benchmark(
        transmission,
        10_000,
        (3, 3, 2, 2, 1, 1, 1),
        ("speed", "RPM", "gear", "speed RPM", "speed gear", "RPM gear", "all"),
    ),
    "CC": Benchmark(
        chasing_cars,
        10_000,
        (10, 10, 8, 8, 4, 4),
        ("y1", "y2", "y3", "y4", "y5", "y1 y2", "y4 y5", "y1 y5", "y1 y2 y3", "y1 y3 y5", "all"),
    ),
}


class Size(NamedTuple):
    """The paper's size, or the quick one: few runs and simulations, on the integrator alone."""

    quick: bool

    def benchmarks(self) -> Iterator[tuple[str, Model, Benchmark]]:
        """Each benchmark's name, model and settings."""
        for name in ["SI"] if self.quick else BENCHMARKS:
            yield name, BENCHMARKS[name].model(), BENCHMARKS[name]

    def seeds(self, runs: int = 10) -> range:
        """The seeds of the runs."""
        return range(_QUICK_RUNS if self.quick else runs)

    def budget(self, full: int) -> int:
        """The simulations in a run."""
        return full // _QUICK_SHARE if self.quick else full


def table1(size: Size) -> Iterator[Search]:
    """OSE with each set of explored outputs, and with one feature level at a time."""
    for name, model, benchmark in size.benchmarks():
        budget = size.budget(benchmark.budget)
        for label in benchmark.explored:
            outputs = model.outputs if label == "all" else tuple(label.split())
            methods = {
                f"{label} at level {level}": search.OSE(outputs, alone, batch_size=1)
                for level, alone in enumerate(np.eye(3), 1)
            }
            yield Search(
                name,
                model,
                methods,
                budget,
                size.seeds(),
                capacity=budget,
                keep=outputs,
                name=label,
            )


def table2(size: Size) -> Iterator[Search]:
    """The six explorers. A library keeps only what its method reads, but all of that."""
    for name, model, benchmark in size.benchmarks():
        budget, first = size.budget(benchmark.budget), model.outputs[:1]
        for label, method, allowed, capacity, keep in (
            ("UR", search.Uniform(), budget, 1, ()),
            ("NR", search.Nonuniform(benchmark.holds), budget, 1, ()),
            ("RW", search.RandomWalk(batch_size=1), budget, 1, ()),
            ("RG", search.RandomGraph(batch_size=1), budget, budget, ()),
            ("RRT", search.RRT(batch_size=16), 2 * budget, 2 * budget, model.outputs),
            ("OSE", search.OSE(first, _LEVELS, batch_size=1), budget, budget, first),
        ):
            methods = {label: method}
            yield Search(name, model, methods, allowed, size.seeds(), capacity=capacity, keep=keep)


def table3(size: Size) -> Iterator[Search]:
    """The paper's three optimisers and `gradient`, on each requirement apart."""
    optimisers = {
        "SHC": search.HillClimb(batch_size=1),
        "CMA-ES": search.CMAES(),
        "DE": search.DE(weight=0.5, crossover=0.5, batch_size=50),
        "gradient": search.Gradient(),
    }
    budget, seeds = size.budget(2_500), size.seeds()
    for name, model, _ in size.benchmarks():
        for label, method in optimisers.items():
            methods = {label: method}
            yield Search(name, model, methods, budget, seeds, capacity=1, keep=(), warm_up=True)


def section2(size: Size) -> Iterator[Search]:
    """CMA-ES on AT32, alone and with a conjunct that misleads the robustness."""
    yield Search(
        "AT",
        transmission(),
        {"CMA-ES": search.CMAES()},
        size.budget(2_500),
        size.seeds(50),
        {"AT32": "AT32", "AT32 with the conjunct": f"({_CONJUNCT}) and AT32"},
        capacity=1,
        keep=(),
        name="CMA-ES on AT32",
    )


def auto(size: Size) -> Iterator[Search]:
    """`auto` with its default settings, given all of a model's requirements."""
    for name, model, _ in size.benchmarks():
        yield Search(name, model, {"auto": search.Auto()}, size.budget(10_000), size.seeds())


SEARCHES = {part.__name__: part for part in (table1, table2, table3, section2, auto)}
