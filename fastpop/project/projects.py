"""A project is a method and its arguments: in Python, or in TOML with a file name wherever a table goes."""

import hashlib
import os
import re
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

import pandas as pd

from fastpop.errors import InputError, nearest, require_choice
from fastpop.methods.earlier import Earlier, EarlierSource
from fastpop.output.layouts import read_layouts
from fastpop.output.population import Population
from fastpop.output.source import UNITS, is_output
from fastpop.project.registry import ADDING_COLUMNS, METHODS, WITH_SAMPLE
from fastpop.project.steps import Chain, Finished, Step
from fastpop.report.outlines import draw_outlines
from fastpop.runner.earlier_steps import EarlierSteps
from fastpop.runner.executors import processors
from fastpop.runner.plan import Plan
from fastpop.tables.arguments import keys
from fastpop.tables.arguments.conforming import as_path, conform_all
from fastpop.tables.arguments.keys import as_utf8
from fastpop.tables.files.options import BACKSLASH_HINT, listed
from fastpop.tables.inputs import KEY_COLUMNS, RENAMED, Inputs, TableSource
from fastpop.tables.labels.encoding import settle_seed

_BACKSLASH = re.compile(r'"[^"\n]*\\[^"\n]*"')


class Project(ABC):
    trusts = False  # as ``Inputs`` has it
    folder = Path()  # that its file names start from
    files: tuple[Path, ...] = ()  # its own project file, after those that lead to it

    def __init__(self, values: Mapping[str, Any], name: str) -> None:
        self.name = name
        self.values = dict(values)
        if "method" not in self.values:
            raise InputError(f"{name}: the key 'method' is missing. {nearest('', METHODS)}")
        self.method: str = self.values.pop("method")
        require_choice(f"{name}, method", self.method, METHODS)
        self.step = self.method  # its name in a chain
        self.layouts = read_layouts(self.values.pop("files", []), name)

    @abstractmethod
    def _arguments(self, kind: type, sources: "Sources") -> Any:
        """Return the values as the method's arguments, which are of this kind."""

    @abstractmethod
    def _record(self, inputs: Inputs) -> None:
        """Note the checksum of the project itself."""

    def plan(self, seed: int, chain: Chain) -> Plan:
        """Read and check the inputs. Earlier steps are run."""
        inputs = Inputs(chain.workers or processors(), trusts=self.trusts)
        inputs.bootstrap = chain.drawing_with(seed) if chain.bootstrap else None
        sources = Sources(self.folder, seed, chain, self.files)
        try:
            plan = self._plan(inputs, sources)
        except InputError as error:
            inputs.settle(error)
        inputs.settle()
        earlier = EarlierSteps(self.step)
        finished = [(step.key, step.finished()) for step in sources.steps]
        for key, (population, labels, _) in finished:
            earlier.add(population, labels, keeps_rows=key in UNITS and self.method in ADDING_COLUMNS)
        has_sample = self.method in WITH_SAMPLE or any(step.population._record.bootstrap for _, step in finished)
        return plan._replace(earlier=earlier, has_sample=has_sample)

    def _plan(self, inputs: Inputs, sources: "Sources") -> Plan:
        method = import_module(f"fastpop.methods.{self.method}.method")
        given = self._arguments(method.Arguments, sources)
        work = method.prepare(given, inputs)
        self._record(inputs)
        if self.layouts:
            inputs.origin.notes[RENAMED] = {
                table: {column: name for name, column in reversed(layout.columns.items())}
                for table, layout in self.layouts.items()
            }
        if levels := work.levels([]):
            inputs.origin.notes.setdefault(KEY_COLUMNS, {})["zone"] = levels[-1].column
        further = [draw_outlines(boundaries, zones, inputs.findings) for zones, boundaries in inputs.further_maps]
        if given.boundaries is None:
            return Plan(self.method, work, inputs, further_outlines=further)
        boundaries = inputs.boundaries(given.boundaries)
        zones = boundaries.choose(work.levels(boundaries.columns))
        return Plan(
            self.method, work, inputs, draw_outlines(boundaries, zones, inputs.findings), further_outlines=further
        )


class Call(Project):
    """A project given in Python."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values, "The project")

    def _arguments(self, kind: type, sources: "Sources") -> Any:
        keys.require_keys(kind, self.values, self.method)
        kinds = get_type_hints(kind)
        tables = {key: value for key, value in self.values.items() if kinds[key] in (TableSource, TableSource | None)}
        steps = {key: step for key, value in tables.items() if (step := sources.step(value, key))}
        self.values |= conform_all(kind, {key: value for key, value in self.values.items() if key not in steps})
        values = self.values | steps
        if isinstance(values.get("earlier"), str | os.PathLike):
            values["earlier"] = sources.earlier(values["earlier"], "earlier")
        return kind(**values)

    def _record(self, inputs: Inputs) -> None:
        options = _without_tables({key: self.values[key] for key in sorted(set(self.values) - {"seed", "workers"})})
        inputs.origin.record("arguments", hashlib.sha256(repr((options, self.layouts)).encode()).hexdigest())


def _without_tables(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_tables(inner) for key, inner in value.items()}
    return None if isinstance(value, pd.DataFrame | Earlier) else value


class ProjectFile(Project):
    def __init__(self, path: Path, within: tuple[Path, ...] = ()) -> None:
        """``within`` are the project files that this one is nested in, outermost first."""
        if path.resolve() in within:
            chain = " -> ".join(link.name for link in (*within[within.index(path.resolve()) :], path))
            raise InputError(f"The project files stand in a cycle: {chain}. Replace one of them with a table.")
        self.path = path
        self.folder = path.parent
        self.files = (*within, path.resolve())
        super().__init__(read_toml(path), path.name)
        self.step = path.name

    def _arguments(self, kind: type, sources: "Sources") -> Any:
        return keys.build(kind, self.values, self.name, {TableSource: sources.resolve, EarlierSource: sources.earlier})

    def _record(self, inputs: Inputs) -> None:
        inputs.origin.record_file(f"project: {self.name}", self.path)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the project file {path}: {error.strerror}.") from None
    text = as_utf8(content, path.name)
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a project file.") from None
    except ValueError as error:
        hint = f" {BACKSLASH_HINT}" if _BACKSLASH.search(text) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    keys.require_shallow(values, path.name)
    return values


def relative_name(path: Path, folder: Path) -> str:
    """Return the name that a project file in ``folder`` gives a file."""
    try:
        name = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # it is on another drive
        name = path.resolve().as_posix()
    try:
        name.encode()
    except UnicodeEncodeError:
        raise InputError(
            f"The name {name!a} is not UTF-8, so a project file cannot hold it. Rename the file."
        ) from None
    return name


class Sources:
    """Resolves the file names of one project, and notes which of them are earlier steps."""

    def __init__(self, folder: Path, seed: int, chain: Chain, files: tuple[Path, ...] = ()) -> None:
        self.folder = folder
        self.files = files
        self.seed = seed
        self.chain = chain
        self.steps: list[Step] = []

    def resolve(self, value: Any, key: str) -> TableSource:
        options = {"file": value} if isinstance(value, str) else value
        names = listed(options.get("file")) if isinstance(options, dict) else []
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f'{key} must be a file name, or {{ file = "...", ... }}, not {value!r}.')
        return self.step(options, key) or options | {"file": [str(self.folder / name) for name in names]}

    def earlier(self, value: Any, key: str) -> Population:
        path = self.folder / as_path(value, key)
        if path.suffix == ".toml":
            return self._run(ProjectFile(path, self.files), path.resolve()).population
        return Population.read(path)

    def step(self, value: Any, key: str) -> dict[str, Any] | None:
        """Return a table's options with a step for its file, if it is a project or a finished population."""
        options = dict(value) if isinstance(value, Mapping) and "method" not in value else {"file": value}
        given, *others = listed(options.get("file")) or [None]
        path = self.folder / given if isinstance(given, str | os.PathLike) and not others else None
        if isinstance(given, Population):
            name = given._record.step or given._record.method
            finished = partial(self._open, given, name, id(given))
        elif isinstance(given, Mapping) and "method" in given:
            name = str(given["method"])
            finished = partial(self._run, Call(given), id(given))
        elif path and path.suffix == ".toml":
            name = path.name
            finished = partial(self._run, ProjectFile(path, self.files), path.resolve())
        elif path and is_output(path):
            name = path.absolute().name
            finished = partial(self._open, path, name, path.resolve())
        else:
            return None
        self.steps.append(Step(name, key, finished))
        return options | {"file": self.steps[-1]}

    def _open(self, given: Population | Path, name: str, identity: object) -> Finished:
        if identity not in self.chain.finished:
            self.chain.finished[identity] = self.chain.open(given, name)
        return self.chain.finished[identity]

    def _run(self, project: Project, identity: object) -> Finished:
        """A step that states no seed takes that of the project which names it."""
        seeds = self.chain.seed, project.values.get("seed"), self.seed
        seed = settle_seed(next(seed for seed in seeds if seed is not None))
        if (identity, seed) not in self.chain.finished:
            self.chain.finished[identity, seed] = self.chain.run(project.plan(seed, self.chain), seed)
        return self.chain.finished[identity, seed]
