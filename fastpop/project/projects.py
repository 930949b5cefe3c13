"""A project is a method and its arguments: in Python, or in TOML with a file name wherever a table goes."""

import hashlib
import os
import re
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

import pandas as pd

from fastpop.errors import InputError, nearest, require_choice
from fastpop.output.layouts import read_layouts
from fastpop.output.population import Population, is_output
from fastpop.population.roster import UNITS, EarlierSource, Roster
from fastpop.project.registry import ADDING_COLUMNS, METHODS, WITH_SAMPLE
from fastpop.project.steps import Chain, Step
from fastpop.report.maps import draw_outlines
from fastpop.runner.earlier_steps import EarlierSteps
from fastpop.runner.execution import Plan
from fastpop.tables.arguments import as_path, as_utf8, build, conform_all, require_keys, require_shallow
from fastpop.tables.files.options import BACKSLASH_HINT, listed
from fastpop.tables.inputs import KEY_COLUMNS, RENAMED, Inputs, TableSource
from fastpop.tables.labels.encoding import settle_seed
from fastpop.threads import processors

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
        sources = Sources(self, seed, chain, inputs)
        try:
            plan = self._plan(inputs, sources)
        except InputError as error:
            inputs.settle(error)
        inputs.settle()
        earlier = EarlierSteps(self.step)
        for step, keeps_rows in sources.steps:
            earlier.add(step.population, step.labels, keeps_rows=keeps_rows)
        has_sample = self.method in WITH_SAMPLE or any(step.population._record.bootstrap for step, _ in sources.steps)
        return plan._replace(earlier=earlier, has_sample=has_sample)

    def as_step(self, seed: int, chain: Chain) -> Step:
        """Run the steps before it, and then itself, as far as they have changed."""
        kind = import_module(f"fastpop.methods.{self.method}.method").Arguments
        arguments = self.method, self._arguments(kind, Sources(self, seed, chain, None))
        self.layouts = {}  # which are for other programs, and not for the next step
        return chain.run(self.step, seed, arguments, partial(self.plan, seed, chain))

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
        require_keys(kind, self.values, self.method)
        kinds = get_type_hints(kind)
        tables = {key: value for key, value in self.values.items() if kinds[key] in (TableSource, TableSource | None)}
        steps: dict[str, Any] = {key: step for key, value in tables.items() if (step := sources.step(value, key))}
        if self.values.get("earlier") is not None:
            steps["earlier"] = sources.earlier(self.values["earlier"], "earlier")
        self.values |= conform_all(kind, {key: value for key, value in self.values.items() if key not in steps})
        return kind(**self.values | steps)

    def _record(self, inputs: Inputs) -> None:
        options = _without_tables({key: self.values[key] for key in sorted(set(self.values) - {"seed", "workers"})})
        inputs.origin.record("arguments", hashlib.sha256(repr((options, self.layouts)).encode()).hexdigest())


def _without_tables(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_tables(inner) for key, inner in value.items()}
    return None if isinstance(value, pd.DataFrame | Population) else value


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
        return build(kind, self.values, self.name, {TableSource: sources.resolve, EarlierSource: sources.earlier})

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
    require_shallow(values, path.name)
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
    """Resolves the file names of one project, and runs or opens those that are earlier steps.

    Without ``inputs``, a step stands for itself. With them it stands for its rows, and hands on what it found.
    """

    def __init__(self, project: Project, seed: int, chain: Chain, inputs: Inputs | None) -> None:
        self.project = project
        self.seed = seed
        self.chain = chain
        self.inputs = inputs
        self.steps: list[tuple[Step, bool]] = []  # and whether the project only adds columns to its rows

    def resolve(self, value: Any, key: str) -> TableSource:
        return self.step(value, key) or resolve_files(self.project.folder, value, key)

    def earlier(self, value: Any, key: str) -> Roster | Step:
        # Opening what is no output folder says why it is none.
        step = self._finished(value) or self.chain.open(self.project.folder / as_path(value, key), "")
        if self.inputs is None:
            return step
        if step.labels != [""]:
            raise InputError(f"There are several years or replicates in {step.name}. Give one of its runs, in Python.")
        self.inputs.origin.include(step.origin.without_paths(), key)  # a population may be remade in its own folder
        self.inputs.findings.extend(step.roster.changes)
        name = "the earlier population" if isinstance(value, Population) else f"the population in {step.name}"
        return replace(step.roster, name=name)

    def step(self, value: Any, key: str) -> dict[str, Any] | None:
        """Return a table's options with a step for its file, if it is a project or a finished population."""
        options = dict(value) if isinstance(value, Mapping) and "method" not in value else {"file": value}
        given, *others = listed(options.get("file")) or [None]
        step = None if others else self._finished(given)
        if step is None or self.inputs is None:
            return None if step is None else options | {"file": step}
        keeps_rows = key in UNITS and self.project.method in ADDING_COLUMNS
        if not any(step is known for known, _ in self.steps):
            tables = step.population._runs[step.labels[-1]]
            changes = [finding for unit in UNITS if unit in tables for finding in tables.changes(unit)]
            record = step.population._record
            self.inputs.include(step.name, step.origin, [*record.findings, *changes], record.readings)
        self.steps.append((step, keeps_rows))
        return options | {"file": step.roster if keeps_rows else step.table(key)}

    def _finished(self, given: object) -> Step | None:
        path = self.project.folder / given if isinstance(given, str | os.PathLike) else None
        if isinstance(given, Population):
            return self._open(given, given._record.step or given._record.method, id(given))
        if isinstance(given, Mapping) and "method" in given:
            return self._run(Call(given), id(given))
        if path and path.suffix == ".toml":
            return self._run(ProjectFile(path, self.project.files), path.resolve())
        return self._open(path, path.absolute().name, path.resolve()) if path and is_output(path) else None

    def _open(self, given: Population | Path, name: str, identity: object) -> Step:
        if identity not in self.chain.finished:
            self.chain.finished[identity] = self.chain.open(given, name)
        return self.chain.finished[identity]

    def _run(self, project: Project, identity: object) -> Step:
        """A step that states no seed takes that of the project which names it."""
        seeds = self.chain.seed, project.values.get("seed"), self.seed
        seed = settle_seed(next(seed for seed in seeds if seed is not None))
        if (identity, seed) not in self.chain.finished:
            self.chain.finished[identity, seed] = project.as_step(seed, self.chain)
        return self.chain.finished[identity, seed]


def resolve_files(folder: Path, value: Any, key: str) -> TableSource:
    """Return a table of a project file, with paths that start from its ``folder``."""
    options = {"file": value} if isinstance(value, str) else value
    names = listed(options.get("file")) if isinstance(options, dict) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be a file name, or {{ file = "...", ... }}, not {value!r}.')
    return options | {"file": [str(folder / name) for name in names]}
