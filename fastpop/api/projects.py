"""Opening, running and checking whole projects, which is also how each method's function runs."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeAlias, TypeVar, get_args, get_type_hints

from fastpop.errors import FastpopWarning, InputError, require_choice
from fastpop.interop.populationsim.settings import Folders
from fastpop.methods.job import CommonArguments
from fastpop.output.formats import Format
from fastpop.output.population import Population
from fastpop.project.preparing import Check, Overrides, check_project, prepare, warn_of
from fastpop.project.projects import Call, Project, ProjectFile
from fastpop.runner.executors import Client
from fastpop.tables.arguments import as_path, conform

ProjectSource: TypeAlias = str | os.PathLike[str] | Mapping[str, object]


def open_project(source: ProjectSource | Folders, output: Path | None = None) -> Project:
    """A PopulationSim project may repopulate the run in ``output``."""
    if isinstance(source, Mapping):
        return Call(source)
    if not isinstance(source, Folders):
        path = as_path(source, "The project")
        if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
            return ProjectFile(path)
        source = Folders(path.resolve(), output=output)
    from fastpop.interop.populationsim.project import PopulationSim

    return PopulationSim(source)


Keys = ParamSpec("Keys")
Result = TypeVar("Result", bound=Population)


def taking(arguments: Callable[Keys, object]) -> Callable[[Callable[..., Result]], Callable[Keys, Result]]:
    """Give a method's function the fields of its ``arguments`` as parameters, for calls, help and type checkers.

    Editors that use Jedi find them in the function's body, where it hands its keywords to that class.
    """

    def decorate(function: Callable[..., Result]) -> Callable[Keys, Result]:
        signature = inspect.signature(arguments)
        result = function.__annotations__["return"]
        common = get_type_hints(CommonArguments)
        parameters = sorted(
            signature.parameters.values(), key=lambda each: (each.name in common, each.default is not each.empty)
        )
        signature = signature.replace(parameters=parameters, return_annotation=result)

        @wraps(function)
        def checked(*positional: Keys.args, **named: Keys.kwargs) -> Result:
            try:
                signature.bind(*positional, **named)
            except TypeError as error:
                raise TypeError(f"{function.__name__}(): {error}") from None
            return function(**named)

        vars(checked)["__signature__"] = signature
        checked.__annotations__ = {each.name: each.annotation for each in parameters} | {"return": result}
        return checked

    return decorate


def complete(method: str, result: type[Result], arguments: CommonArguments) -> Result:
    population = prepare(Call({"method": method, **vars(arguments)})).collect()
    warn_of(population, depth=3)
    assert isinstance(population, result)
    return population


def run(
    project: ProjectSource,
    output: str | os.PathLike[str] | None = None,
    *,
    format: Format = "parquet",
    seed: int | None = None,
    workers: int | None = None,
    replicates: int | None = None,
    bootstrap: bool = False,
    resume: bool = False,
    client: Client | None = None,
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
    bootstrap : bool
        Start each replicate from its own bootstrap of the sample, and draw its targets within their margins of error.
        The replicates then show how unsure a figure is, and not only the chance of rounding.
    resume : bool
        Do only the areas that an interrupted run into ``output`` left undone.
    client : dask.distributed.Client
        Solve and write on its workers.

    Returns
    -------
    Population
        A :class:`Weights` for ``fit_weights``, and a :class:`Transition` for ``transition``.

    Examples
    --------
    >>> ages = pd.DataFrame({"age": ["20-59"], "count": [10]})
    >>> sizes = pd.DataFrame({"size": [2], "count": [5]})
    >>> population = fastpop.run({"method": "generate", "ages": ages, "sizes": sizes}, replicates=2)
    >>> list(population.runs)
    ['replicate=1', 'replicate=2']
    """
    require_choice("format", format, get_args(Format))
    resume = conform(resume, bool, "resume")
    output = None if output is None else as_path(output, "output")
    if output is None and format != "parquet":
        warnings.warn("format is not used, since there is no output folder.", FastpopWarning, stacklevel=2)
    if resume and output is None:
        raise InputError("resume needs the output folder of the interrupted run.")
    bootstrap = conform(bootstrap, bool, "bootstrap")
    overrides = Overrides(
        seed=seed,
        workers=workers,
        replicates=replicates,
        bootstrap=bootstrap,
        output=output,
        resume=resume,
        client=client,
    )
    execution = prepare(open_project(project, output), overrides)
    population = execution.collect() if output is None else execution.write(output, format, resume)
    warn_of(population, depth=1)
    return population


def iter_areas(
    project: ProjectSource, *, seed: int | None = None, workers: int | None = None, client: Client | None = None
) -> Iterator[Population]:
    """Yield a population for each area in turn, holding only a few at a time.

    Bad input is raised by the call, before the first area.

    Parameters
    ----------
    project, seed, workers, client
        As for :func:`run`.

    Returns
    -------
    iterator of Population
        Joined, their tables are those of :func:`run`.

    Examples
    --------
    >>> ages = pd.DataFrame({"age": ["20-59"], "count": [10]})
    >>> sizes = pd.DataFrame({"size": [2], "count": [5]})
    >>> [len(area.persons) for area in fastpop.iter_areas({"method": "generate", "ages": ages, "sizes": sizes})]
    [10]
    """
    execution = prepare(open_project(project), Overrides(seed=seed, workers=workers, client=client))
    for finding in execution.plan.inputs.findings:
        warnings.warn(str(finding), FastpopWarning, stacklevel=2)
    return _with_warnings(execution.stream())


def _with_warnings(areas: Iterator[Population]) -> Iterator[Population]:
    for area in areas:
        warn_of(area, depth=1)
        yield area


def check(project: ProjectSource) -> Check:
    """List all that is wrong with a project's inputs. Bad input is a finding here, and is not raised.

    Parameters
    ----------
    project : file name, or mapping
        As for :func:`run`. A project that stands where a table goes is run, since its result is an input.

    Returns
    -------
    Check
        Its ``errors`` would stop a run, and its ``warnings`` would not.

    Examples
    --------
    >>> print(fastpop.check({"method": "generate"}).errors[0])
    generate: the key 'ages' is missing. Add it.
    """
    return check_project(lambda: open_project(project))
