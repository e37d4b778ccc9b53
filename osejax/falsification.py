"""The front door: search a model for inputs that violate its requirements."""

import dataclasses
import functools
import math
import numbers
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from osejax.backend import is_tracing
from osejax.devices import chosen_devices
from osejax.display.progress import progress_display
from osejax.errors import InputError, Notice, check_count, unknown_name
from osejax.results.collect import collect
from osejax.results.result import Result
from osejax.results.review import Review
from osejax.search import METHODS, Library, Method
from osejax.search.driver import Search
from osejax.signals.trace import Trace
from osejax.stl import Formula, load_requirements
from osejax.stl.semantics.checks import check
from osejax.stl.syntax.requirements import Spec
from osejax.store import Store
from osejax.store.format import as_folder_path
from osejax.systems.blackbox.fmu import Fmu
from osejax.systems.model import Model, check_model

DEFAULT_BUDGET, DEFAULT_BUDGET_PER_REQUIREMENT = 10_000, 2_500
_MAX_COUNT = 2**31 - 1
_MAX_RUNS = 1_000_000
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def _on_the_host(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        if is_tracing(arguments, options):
            raise InputError(
                "falsify runs on the host, so jit, vmap and grad do not apply. Use runs= or sweep."
            )
        with chosen_devices():
            return function(*arguments, **options)

    return call


@_on_the_host
def falsify(
    model: Model,
    requirements: "Spec | None" = None,
    method: str | Method = "auto",
    *,
    key: int | Array = 0,
    budget: int | None = None,
    runs: int = 1,
    batch_size: int | None = None,
    start: Library | Result | None = None,
    capacity: int | None = None,
    keep: Iterable[str] | None = None,
    stop_early: bool = True,
    simplify: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    repeat: int = 0,
) -> Result:
    """Search for inputs that make a model violate its requirements.

    Example:
        >>> result = falsify(osejax.models.transmission(), "always[0,20] (speed < 120)")

    Args:
        model: A `System`, a `BlackBox` or an FMU.
        requirements: A formula, its text, a file, the name of one of the model's requirements, or
            a list or dict of these. Default: all of the model's.
        method: A name in `osejax.search.METHODS`, or a method with its settings.
        key: A seed or a JAX key. Run i has the seed `key + i`.
        budget: The simulations in each run. A single-requirement method gets them for each
            requirement. Default: 10,000, or 2,500 for each requirement.
        runs: Independent runs, which are vectorised and spread over the devices.
        batch_size: The inputs proposed at once. Default: the method's.
        start: An earlier library or result on this model, to start from. Each requirement's best
            input in it is simulated again, within the budget.
        capacity: The traces in each run's library. Default: 20,000, or what fits in 200 MB.
        keep: The outputs that the library keeps. Default: all.
        stop_early: Whether a run ends once it has falsified all requirements.
        simplify: Whether to pass each counterexample through `osejax.simplify`. Those simulations
            are counted apart, outside the budget.
        out: A folder to store the run in while it goes on, which `osejax.load` reads. If it holds
            this job already, the search resumes, or with a larger budget continues.
        progress: Whether to show progress: a bar in terminals and notebooks, and else lines on
            standard error. Default: only the bar.
        repeat: How often to simulate each counterexample of a black box again, outside the
            budget. One that does not violate each time is marked as not repeatable.

    Raises:
        InputError: On bad input, before anything compiles, or if a black box's first
            simulations all fail. Also if `out` holds anything but this job, or cannot be written.
    """
    chosen = _as_method(method)
    if batch_size is not None:
        chosen = chosen.replace(batch_size=batch_size)
    path = None if out is None else as_folder_path(out)
    task = _prepare(
        model, requirements, [chosen], key, budget, runs, start, capacity, keep, stop_early
    )
    review = Review(bool(simplify), check_count("repeat", repeat, least=0))
    if path is not None:
        with Store.open(path, task.search, task.start, task.budget) as store:
            return _run_stored(task, store, review, progress)
    task.run(progress)
    return review.of(task.results()[0], task.search)


@_on_the_host
def sweep(
    model: Model,
    requirements: "Spec | None",
    methods: Sequence[Method],
    *,
    key: int | Array = 0,
    budget: int | None = None,
    runs: int = 1,
    start: Library | Result | None = None,
    capacity: int | None = None,
    keep: Iterable[str] | None = None,
    stop_early: bool = True,
    progress: bool | None = None,
) -> list[Result]:
    """Run `falsify` for several settings of one method, all in one compiled search.

    The methods may differ in their real-valued settings, such as `OSE(scale=...)`. Each gets the
    same seeds. The other arguments are those of `falsify`.
    """
    task = _prepare(
        model, requirements, methods, key, budget, runs, start, capacity, keep, stop_early
    )
    task.run(progress)
    return task.results()


@dataclasses.dataclass
class _Task:
    """A search whose arguments have been checked."""

    search: Search
    budget: int
    start: list[Library] | None
    notices: list[str]
    began: float

    def run(self, progress: bool | None, between_chunks: Callable[[], None] = lambda: None) -> None:
        for notice in self.notices:
            warnings.warn(notice, Notice, stacklevel=4)
        with progress_display(progress) as show:
            # Every host counts, whether it shows the counts or not, as they gather them together.
            show(self.search.progress(self.budget))
            while self.search.advance(self.budget):
                show(self.search.progress(self.budget))
                between_chunks()
            show(self.search.progress(self.budget))

    def results(self) -> list[Result]:
        return collect(self.search, self.budget, self.notices, time.perf_counter() - self.began)


def _prepare(
    model: Model,
    requirements: "Spec | None",
    methods: Sequence[Method],
    key: int | Array,
    budget: int | None,
    runs: int,
    start: Library | Result | None,
    capacity: int | None,
    keep: Iterable[str] | None,
    stop_early: bool,
) -> _Task:
    began = time.perf_counter()
    check_model(model)
    if isinstance(methods, str | Method) or not methods:
        raise InputError("methods must be a list of one or more methods.")
    methods = [_as_method(method) for method in methods]
    named, notices = _checked_requirements(model, requirements)
    notices += [*_copied_to_entries(model), *(model.notices if isinstance(model, Fmu) else ())]
    if budget is None:
        budget = DEFAULT_BUDGET_PER_REQUIREMENT if methods[0].per_requirement else DEFAULT_BUDGET
    budget = _at_most("budget", budget, _MAX_COUNT)
    seeds = range(first := _as_seed(key), first + _at_most("runs", runs, _MAX_RUNS))
    libraries = _starting_libraries(start, runs)
    search = Search(
        model,
        named,
        methods,
        seeds,
        budget,
        capacity=capacity,
        keep=keep,
        start=libraries,
        stop_early=stop_early,
    )
    return _Task(search, budget, libraries, notices, began)


def _run_stored(task: _Task, store: Store, review: Review, progress: bool | None) -> Result:
    if (result := store.resume(review)) is not None:
        return result
    task.began -= store.seconds
    task.run(progress, lambda: store.save_if_due(lambda: task.results()[0]))
    store.save(result := task.results()[0], Review())
    if review != Review():
        store.save(result := review.of(result, task.search), review)
    return result


def _as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return METHODS[method]()


def _checked_requirements(model: Model, spec: Any) -> tuple[dict[str, Formula], list[str]]:
    known = None if model.requirements is None else load_requirements(model.requirements)
    named = known if spec is None else load_requirements(spec, known)
    if named is None:
        raise InputError(
            f"{model.name} has no requirements of its own; give a formula or a file of them."
        )
    if isinstance(model, Fmu):
        wanted = model.recording(name for formula in named.values() for name in formula.signals)
        if wanted.outputs != model.outputs:
            raise InputError(
                f"{wanted.outputs[-1]!r} is not recorded. Give load_fmu the requirements, or "
                f"outputs={list(wanted.outputs)}."
            )
    blank = dict.fromkeys(model.outputs, np.zeros(model.time.size))
    return named, check(named, Trace(model.stamps, blank, integer=model.integer_outputs))


def _copied_to_entries(model: Model) -> Iterator[str]:
    for name, shape in zip(model.space.searched, model.space.searched_shapes, strict=True):
        if not shape and (entries := math.prod(np.shape(model._defaults()[name]))) > 1:
            yield (
                f"{name} has {entries} entries, but its bounds are single numbers, so one value is "
                "searched and copied to all. Bounds that are arrays search each entry."
            )


def _at_most(name: str, value: Any, limit: int) -> int:
    if check_count(name, value) > limit:
        raise InputError(f"{name} must be at most {limit:,}, not {value:,}.")
    return int(value)


def _as_seed(key: Any) -> int:
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        words = np.asarray(jax.random.key_data(key) if typed else key)
        if words.ndim == 1 and words.size >= 2 and words.dtype == np.uint32:
            return (int(words[0]) << 32 | int(words[1])) % 2**63
        key = words[()]
    if isinstance(key, bool) or not isinstance(key, numbers.Integral) or not 0 <= int(key) < 2**63:
        raise InputError(
            f"the seed must be a whole number from 0 to 2**63 - 1, or one JAX key, not {key!r}."
        )
    return int(key)


def _starting_libraries(start: Any, runs: int) -> list[Library] | None:
    if start is None:
        return None
    if isinstance(start, str | os.PathLike):
        raise InputError("start must be a library or a result. Read a folder with osejax.load.")
    earlier = [run.library for run in start.runs] if isinstance(start, Result) else [start]
    return [earlier[run % len(earlier)] for run in range(runs)]
