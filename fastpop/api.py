"""The methods and project runs, as Python callers meet them."""

import inspect
import os
import time
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast, get_args

from fastpop.batch.execution import Execution
from fastpop.batch.executors import threads
from fastpop.batch.population import Population
from fastpop.batch.project import Project, Sources
from fastpop.batch.results import Transition, Weights
from fastpop.batch.writers import Format
from fastpop.errors import FastpopWarning, require_choice
from fastpop.methods import synthesize as synthesis
from fastpop.methods.allocate import allocate as prepare_allocate
from fastpop.methods.assemble import assemble as prepare_assemble
from fastpop.methods.generate import generate as prepare_generate
from fastpop.methods.group import group as prepare_group
from fastpop.methods.job import Plan
from fastpop.methods.transition import transition as prepare_transition
from fastpop.tables.labels import settle_seed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Population)


def _warn(population: Population, depth: int = 3) -> Population:
    for text in population.warnings:
        warnings.warn(text, FastpopWarning, stacklevel=depth)
    return population


def _prepare_call(method: Callable[..., Plan], arguments: dict[str, Any]) -> Execution:
    started, seed = time.perf_counter(), settle_seed(arguments.get("seed"))
    executor, sources = threads(arguments.get("workers")), Sources(Path(), seed, arguments.get("workers"))
    for key, value in arguments.items():
        if isinstance(value, str | os.PathLike) and os.fspath(value).endswith(".toml"):
            arguments[key] = sources.nested(Path(value), key)
    return Execution(method(**arguments), seed, executor, started)


def complete(method: Callable[..., Plan], arguments: dict[str, Any]) -> Population:
    return _warn(_prepare_call(method, arguments).collect(), 4)


def _public(method: Callable[Arguments, Plan], result: type[Result]) -> Callable[Arguments, Result]:
    """Turn a function that prepares a run into one that completes it."""
    signature = inspect.signature(method)

    @wraps(method, assigned=("__name__", "__qualname__", "__doc__"))
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return cast(Result, complete(method, signature.bind(*args, **kwargs).arguments))

    call.__signature__ = signature.replace(return_annotation=result)  # type: ignore[attr-defined]
    return call


synthesize = _public(synthesis.synthesize, Population)
fit_weights = _public(synthesis.fit_weights, Weights)
allocate = _public(prepare_allocate, Population)
generate = _public(prepare_generate, Population)
assemble = _public(prepare_assemble, Population)
group = _public(prepare_group, Population)
transition = _public(prepare_transition, Transition)


def prepare_project(project: str | os.PathLike[str], seed: int | None, workers: int | None) -> Execution:
    started, loaded = time.perf_counter(), Project(Path(project))
    seed = settle_seed(loaded.seed if seed is None else seed)
    plan = loaded.prepare(seed, workers)
    return Execution(plan, seed, threads(plan.workers if workers is None else workers), started)


def run(
    project: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    format: Format = "parquet",
    seed: int | None = None,
    workers: int | None = None,
) -> Population:
    """Run a project file.

    With ``output``, areas are written there as they finish, and the result reads its tables from that folder when
    they are first used. Without it, the population is held in memory. ``seed`` and ``workers`` override the file's.
    """
    require_choice("format", format, get_args(Format))
    execution = prepare_project(project, seed, workers)
    return _warn(execution.collect() if output is None else execution.write(Path(output), format))
