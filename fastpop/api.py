"""The methods and project runs, as Python callers meet them."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast, get_args

from fastpop.batch.population import Population
from fastpop.batch.project import Call, ProjectSource, prepare, prepare_run
from fastpop.batch.results import Transition, Weights
from fastpop.batch.writers import Format
from fastpop.errors import FastpopWarning, InputError, require_choice
from fastpop.methods import synthesize as synthesis
from fastpop.methods.allocate import allocate as prepare_allocate
from fastpop.methods.assemble import assemble as prepare_assemble
from fastpop.methods.generate import generate as prepare_generate
from fastpop.methods.group import group as prepare_group
from fastpop.methods.job import Plan
from fastpop.methods.transition import transition as prepare_transition

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Population)


def _warn(population: Population, depth: int = 3) -> Population:
    for text in population.warnings:
        warnings.warn(text, FastpopWarning, stacklevel=depth)
    return population


def complete(method: Callable[..., Plan], arguments: dict[str, Any]) -> Population:
    return _warn(prepare(Call(method, arguments), None, None).collect(), 4)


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


def run(
    project: ProjectSource,
    output: str | os.PathLike[str] | None = None,
    *,
    format: Format = "parquet",
    seed: int | None = None,
    workers: int | None = None,
    replicates: int | None = None,
    resume: bool = False,
    client: Any = None,
) -> Population:
    """Run a project.

    Parameters
    ----------
    project : file name, or mapping
        A project file, a PopulationSim project's folder, or ``method`` with that function's keyword arguments,
        DataFrames included.
    output : folder
        Areas are written there as they finish, and the result reads its tables when they are first used. Without
        it, the population is held in memory.
    format : {"parquet", "csv"}
    seed, workers : int
        Override the project's.
    replicates : int
        Make this many populations from one preparation. Each is in the result's ``runs``.
    resume : bool
        Do only the areas that an interrupted run into ``output`` left undone.
    client : dask.distributed.Client
        Solve and write on its workers.
    """
    require_choice("format", format, get_args(Format))
    if resume and output is None:
        raise InputError("resume needs the output folder of the interrupted run.")
    execution = prepare_run(project, seed, workers, replicates, Path(output) if output and resume else None, client)
    return _warn(execution.collect() if output is None else execution.write(Path(output), format, resume))


def iter_areas(
    project: ProjectSource, *, seed: int | None = None, workers: int | None = None, client: Any = None
) -> Iterator[Population]:
    """Yield a population for each area in turn, holding only a few at a time. The arguments are those of :func:`run`.

    Joined, they are the tables of :func:`run`. Bad input is raised by the call, before the first area.
    """
    execution = prepare_run(project, seed, workers, None, None, client)
    for finding in execution.plan.inputs.findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return map(_warn, execution.stream())
