"""A project is a method and its arguments: in Python, or in TOML with a file name wherever a table goes."""

import hashlib
import os
import re
import time
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from fastpop.errors import InputError, nearest, require_choice
from fastpop.methods.earlier import Earlier, EarlierSource
from fastpop.output.layouts import read_layouts
from fastpop.output.population import Population
from fastpop.project.registry import METHODS
from fastpop.report.outlines import draw_outlines
from fastpop.runner.execution import Execution
from fastpop.runner.executors import processors, threads
from fastpop.runner.plan import Plan
from fastpop.tables.arguments import keys
from fastpop.tables.arguments.conforming import as_path, conform_all
from fastpop.tables.arguments.keys import as_utf8
from fastpop.tables.files.options import BACKSLASH_HINT, listed
from fastpop.tables.inputs import KEY_COLUMNS, RENAMED, Inputs, Nested, NestedResult, TableSource
from fastpop.tables.labels.encoding import derive_seed

_BACKSLASH = re.compile(r'"[^"\n]*\\[^"\n]*"')


class Project(ABC):
    trusts = False  # as ``Inputs`` has it

    def __init__(self, values: Mapping[str, Any], name: str) -> None:
        self.name = name
        self.values = dict(values)
        if "method" not in self.values:
            raise InputError(f"{name}: the key 'method' is missing. {nearest('', METHODS)}")
        self.method: str = self.values.pop("method")
        require_choice(f"{name}, method", self.method, METHODS)
        self.layouts = read_layouts(self.values.pop("files", []), name)

    @abstractmethod
    def _arguments(self, kind: type, seed: int, workers: int | None) -> Any:
        """Return the values as the method's arguments, which are of this kind."""

    @abstractmethod
    def _record(self, inputs: Inputs) -> None:
        """Note the checksum of the project itself."""

    def plan(self, seed: int, workers: int | None) -> Plan:
        """Read and check the inputs. Nested projects are run."""
        inputs = Inputs(workers or processors(), trusts=self.trusts)
        try:
            plan = self._plan(inputs, seed, workers)
        except InputError as error:
            inputs.settle(error)
        inputs.settle()
        return plan

    def _plan(self, inputs: Inputs, seed: int, workers: int | None) -> Plan:
        method = import_module(f"fastpop.methods.{self.method}.method")
        given = self._arguments(method.Arguments, seed, workers)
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

    def _arguments(self, kind: type, seed: int, workers: int | None) -> Any:
        keys.require_keys(kind, self.values, self.method)
        sources = Sources(Path(), seed, workers)
        values = conform_all(kind, self.values)
        self.values = dict(values)
        if isinstance(values.get("earlier"), str | os.PathLike):
            values["earlier"] = sources.earlier(os.fspath(values["earlier"]), "earlier")
        for key, value in values.items():
            name = value.get("file") if isinstance(value, Mapping) else value
            if isinstance(name, str | os.PathLike) and str(name).endswith(".toml"):
                options = dict(value) if isinstance(value, Mapping) else {}
                values[key] = options | {"file": sources.nested(Path(name), key)}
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
        self.within = within
        super().__init__(read_toml(path), path.name)

    def _arguments(self, kind: type, seed: int, workers: int | None) -> Any:
        sources = Sources(self.path.parent, seed, workers, (*self.within, self.path.resolve()))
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
    """Resolves the file names of one project."""

    def __init__(self, folder: Path, seed: int, workers: int | None, within: tuple[Path, ...] = ()) -> None:
        self.folder = folder
        self.seed = seed
        self.workers = workers
        self.within = within
        self._runs: dict[Path, Callable[[], Population]] = {}

    def resolve(self, value: Any, key: str) -> TableSource:
        options = {"file": value} if isinstance(value, str) else value
        names = listed(options.get("file")) if isinstance(options, dict) else []
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f'{key} must be a file name, or {{ file = "...", ... }}, not {value!r}.')
        paths = [self.folder / name for name in names]
        if len(paths) == 1 and paths[0].suffix == ".toml":
            return options | {"file": self.nested(paths[0], key)}
        return options | {"file": list(map(str, paths))}

    def earlier(self, value: Any, key: str) -> Population:
        path = self.folder / as_path(value, key)
        return self.nested(path, key).run() if path.suffix == ".toml" else Population.read(path)

    def nested(self, path: Path, key: str) -> "NestedProject":
        """A project that stands under several keys runs once, so that its households and persons belong together."""
        project = ProjectFile(path, self.within)

        @cache
        def run() -> Population:
            started = time.perf_counter()
            seed = derive_seed(self.seed, key)
            return Execution(project.plan(seed, self.workers), seed, threads(self.workers), started).collect()

        return NestedProject(path.name, key, self._runs.setdefault(path.resolve(), run))


class NestedProject(Nested):
    def __init__(self, name: str, key: str, run: Callable[[], Population]) -> None:
        self.name = name
        self.key = key
        self.run = run

    def beside(self, key: str) -> Nested | None:
        return NestedProject(self.name, key, self.run) if key in self.run().tables else None

    def result(self) -> NestedResult:
        population = self.run()
        tables = population.tables
        if self.key in ("households", "persons") and self.key not in tables:
            raise InputError(f"{self.name} stands for {self.key}, but makes none. Give it a sample of {self.key}.")
        table = tables[self.key if self.key in tables else next(iter(tables))]
        return NestedResult(table, population._record.findings, population.readings, population._origin)
