"""Project files: a method's keyword arguments in TOML, with a file name wherever a table goes."""

import hashlib
import os
import time
import tomllib
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from fastpop.batch.cluster import on_cluster
from fastpop.batch.execution import Execution
from fastpop.batch.executors import require_count, threads
from fastpop.batch.layouts import read_layouts
from fastpop.batch.population import Population
from fastpop.batch.resuming import Manifest
from fastpop.errors import Finding, Findings, InputError, nearest, require_choice
from fastpop.methods.job import Plan
from fastpop.tables import keys
from fastpop.tables.inputs import Nested, TableSource, file_checksum
from fastpop.tables.labels import derive_seed, settle_seed

METHODS = {
    "generate": "generate",
    "allocate": "allocate",
    "assemble": "assemble",
    "group": "group",
    "synthesize": "synthesize",
    "fit_weights": "synthesize",
    "transition": "transition",
}  # and the module of each


def method_function(name: str) -> Callable[..., Plan]:
    function: Callable[..., Plan] = getattr(import_module(f"fastpop.methods.{METHODS[name]}"), name)
    return function


ProjectSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def open_project(source: ProjectSource) -> "Call | Project":
    if not isinstance(source, Mapping):
        return PopulationSim(Path(source)) if Path(source).is_dir() else Project(Path(source))
    values = dict(source)
    return Call(method_function(_take_method(values, "The project")), values)


def prepare(project: "Call | Project", seed: int | None, workers: int | None, earlier: int | None = None) -> Execution:
    """Read and check a project. ``earlier`` is the seed to use when neither the caller nor the project gives one."""
    started = time.perf_counter()
    seed = settle_seed(next((one for one in (seed, project.values.get("seed")) if one is not None), earlier))
    workers = project.values.get("workers") if workers is None else workers
    executor = threads(workers)
    return Execution(project.prepare(seed, workers), seed, executor, started, layouts=project.layouts)


def prepare_run(
    source: ProjectSource,
    seed: int | None,
    workers: int | None,
    replicates: int | None,
    resumed: Path | None,
    client: Any,
) -> Execution:
    require_count("replicates", replicates)
    earlier = Manifest.find(resumed) if resumed else None
    execution = prepare(open_project(source), seed, workers, earlier.seed if earlier else None)
    execution.replicates = None if replicates is None else int(replicates)
    if client is not None:
        execution.executor = on_cluster(client)
    return execution


def _take_method(values: dict[str, Any], where: str) -> str:
    if "method" not in values:
        raise InputError(f"{where}: the key 'method' is missing. {nearest('', METHODS)}")
    require_choice(f"{where}, method", values["method"], METHODS)
    return str(values.pop("method"))


class Call:
    """A project given in Python: a method's function, and its keyword arguments."""

    def __init__(self, function: Callable[..., Plan], values: Mapping[str, Any]) -> None:
        self.function, self.values = function, dict(values)
        self.layouts = read_layouts(self.values.pop("files", []), "The project")

    def prepare(self, seed: int, workers: int | None) -> Plan:
        function, sources, arguments = self.function, Sources(Path(), seed, workers), dict(self.values)
        keys.require_keys(function, arguments, function.__name__)
        for key, value in arguments.items():
            if isinstance(value, str | os.PathLike) and os.fspath(value).endswith(".toml"):
                arguments[key] = sources.nested(Path(value), key)
        plan = function(**arguments)
        options = _without_tables({key: self.values[key] for key in sorted(set(self.values) - {"seed", "workers"})})
        plan.inputs.record("arguments", hashlib.sha256(repr((options, self.layouts)).encode()).hexdigest())
        return plan


class PopulationSim(Call):
    def __init__(self, folder: Path) -> None:
        from fastpop.batch.populationsim import translate
        from fastpop.methods.synthesize.control import Control

        self.findings = Findings()
        values, self.paths = translate(folder.resolve(), self.findings)
        values["controls"] = [Control(**control) for control in values["controls"]]
        super().__init__(method_function(values.pop("method")), values)

    def prepare(self, seed: int, workers: int | None) -> Plan:
        try:
            plan = super().prepare(seed, workers)
        except InputError as error:
            raise InputError(str(error), [*error.findings, *self.findings]) from None
        plan.inputs.findings.extend(self.findings)
        for path in self.paths:
            plan.inputs.record(path.name, file_checksum(path))
        return plan


def _without_tables(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_tables(inner) for key, inner in value.items()}
    return None if isinstance(value, pd.DataFrame) else value


class Project:
    def __init__(self, path: Path, within: tuple[Path, ...] = ()) -> None:
        self.path, self.within = path, within
        if path.resolve() in within:
            chain = " -> ".join(p.name for p in (*within[within.index(path.resolve()) :], path))
            raise InputError(f"The project files stand in a cycle: {chain}. Replace one of them with a table.")
        try:
            self.values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"Cannot read the project file {path}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
        self.method = _take_method(self.values, path.name)
        self.layouts = read_layouts(self.values.pop("files", []), path.name)

    def prepare(self, seed: int, workers: int | None) -> Plan:
        function = method_function(self.method)
        sources = Sources(self.path.parent, seed, workers, (*self.within, self.path.resolve()))
        arguments = keys.arguments(function, self.values, self.path.name, {TableSource: sources.resolve})
        plan = function(**arguments)
        plan.inputs.record(f"project: {self.path.name}", file_checksum(self.path))
        return plan


class Sources:
    """Resolves the file names of one project."""

    def __init__(self, folder: Path, seed: int, workers: int | None, within: tuple[Path, ...] = ()) -> None:
        self.folder, self.seed, self.workers, self.within = folder, seed, workers, within
        self._runs: dict[Path, Callable[[], Population]] = {}

    def resolve(self, value: Any, key: str) -> TableSource:
        options = {"file": value} if isinstance(value, str) else value
        if not isinstance(options, dict) or not isinstance(options.get("file"), str):
            raise InputError(f'{key} must be a file name, or {{ file = "...", ... }}, not {value!r}.')
        path = self.folder / options["file"]
        return self.nested(path, key) if path.suffix == ".toml" else options | {"file": str(path)}

    def nested(self, path: Path, key: str) -> Nested:
        """A project that stands under several keys runs once, so that its households and persons belong together."""
        project = Project(path, self.within)

        @cache
        def run() -> Population:
            seed, started = derive_seed(self.seed, key), time.perf_counter()
            return Execution(project.prepare(seed, self.workers), seed, threads(self.workers), started).collect()

        return NestedProject(path.name, key, self._runs.setdefault(path.resolve(), run))


class NestedProject(Nested):
    def __init__(self, name: str, key: str, run: Callable[[], Population]) -> None:
        self.name, self.key, self.run = name, key, run

    def result(self) -> tuple[pd.DataFrame, list[Finding], dict[str, str]]:
        population = self.run()
        tables = population.tables
        if self.key in ("households", "persons") and self.key not in tables:
            raise InputError(f"{self.name} stands for {self.key}, but makes none. Give it a sample of {self.key}.")
        table = tables[self.key if self.key in tables else next(iter(tables))]
        return table, population._record.findings, population._checksums()
