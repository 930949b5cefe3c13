"""The steps of a chain: each is run once, and is stored so that a later run can reuse it."""

import dataclasses
import hashlib
import os
import time
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.errors import InputError
from fastpop.output.folder import MANIFEST, RECORD, Folder, is_unchanged
from fastpop.output.population import Population, open_runs
from fastpop.population.roster import UNITS, Roster
from fastpop.report.record import StepRun
from fastpop.runner.execution import Execution, Manifest, OnProgress, Plan, replicate_label, replicate_seed
from fastpop.runner.executors import Opener
from fastpop.tables.files.containers import file_checksum, files_of
from fastpop.tables.files.features import companions
from fastpop.tables.inputs import CRS, GEOMETRIES, Origin, frame_checksum
from fastpop.tables.readings import Reading
from fastpop.tables.table import Geometry, Table, fold
from fastpop.version import VERSION, code_digest

STEPS = "steps"  # the folder that has them, within the output folder


@dataclass
class Step:
    """One that has been run or opened."""

    name: str
    population: Population
    labels: list[str]  # of its years, or of its only run
    origin: Origin

    @cached_property
    def roster(self) -> Roster:
        return self.population._roster(self.labels[-1], self.name)

    @property
    def fingerprint(self) -> object:
        """One that was opened may have been edited since it was made, so goes by its tables."""
        is_run = self.origin is self.population._origin
        return self.population._record.fingerprint if is_run else self.origin.checksums()

    def table(self, key: str) -> Table:
        """Return the table that a key asks for, whole."""
        tables = self.population._runs[self.labels[-1]]
        if key in UNITS and key not in tables:
            raise InputError(f"{self.name} stands for {key}, but makes none. Give it a sample of {key}.")
        name = f"the result of {self.name}"
        frame = tables.copy_of(key if key in tables else next(iter(tables)))
        notes = self.origin.notes
        column, described = next(
            ((name, said) for name, said in notes.get(GEOMETRIES, {}).items() if name in frame), ("", {})
        )
        geometry = Geometry(column, notes.get(CRS), described, has_axes=True) if column or CRS in notes else None
        return Table(frame, name, Reading(name), geometry=geometry)


@dataclass
class Fingerprint:
    """Adds up all that a step depends on, without reading any of it as a table."""

    digest: Any = field(default_factory=hashlib.sha256)
    paths: list[Path] = field(default_factory=list)  # of its files

    def add(self, value: object, may_be_file: bool = False) -> None:
        if isinstance(value, Step):
            self.paths += value.origin.paths
            self.add(value.fingerprint)
        elif dataclasses.is_dataclass(value):
            for name, kind in typing.get_type_hints(type(value)).items():
                self.add(None if name == "workers" else getattr(value, name), _takes_a_table(kind))
        elif isinstance(value, Mapping | list | tuple | np.ndarray):
            self.add(len(value))
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                self.add(key)
                self.add(item, may_be_file and (key == "file" or not (isinstance(value, Mapping) and "file" in value)))
        elif may_be_file and isinstance(value, str | os.PathLike) and os.path.exists(value):  # noqa: PTH110 (long names)
            for path in (Path(value), *companions(Path(value))):
                self.paths += files_of(path.absolute())
                self.add((path.name, file_checksum(path)))
        else:
            self.digest.update(
                f"{frame_checksum(value) if isinstance(value, pd.DataFrame) else value!r};".encode(errors="replace")
            )


def _takes_a_table(kind: object) -> bool:
    return kind is pd.DataFrame or any(map(_takes_a_table, typing.get_args(kind)))


@dataclass(frozen=True)
class Chain:
    """What all steps of one run, or of one replicate, have in common."""

    executor: Opener
    workers: int | None = None
    seed: int | None = None  # that overrides every step's own
    replicate: int | None = None
    bootstrap: bool = False
    output: Path | None = None  # under which the steps are stored. Without it they stay in memory
    begun: Manifest | None = None  # what an interrupted chain leaves there, so that it resumes with its seed
    progress: OnProgress = lambda *_: None
    finished: dict[object, Step] = field(default_factory=dict)  # so that each step runs only once
    folders: set[str] = field(default_factory=set)
    log: list[StepRun] = field(default_factory=list)

    def for_replicate(self, number: int) -> "Chain":
        return replace(self, replicate=number, finished={}, log=[])

    def drawing_with(self, seed: int) -> int:
        """Return what a step with this seed draws with, which is the same alone as in a chain."""
        return seed if self.replicate is None else replicate_seed(seed, self.replicate)

    def run(self, name: str, seed: int, arguments: object, plan: Callable[[], Plan]) -> Step:
        """The steps that stand in its ``arguments`` are finished."""
        started = time.perf_counter()
        seed = self.drawing_with(seed)

        def execution(fingerprint: str = "") -> Execution:
            def progress(label: str, done: int, total: int) -> None:
                self.progress(f"{name} {label}".strip(), done, total)

            options: dict[str, Any] = {"bootstrap": self.bootstrap, "progress": progress, "fingerprint": fingerprint}
            return Execution(plan(), seed, self.executor, started, **options)

        reused = None
        if self.output is None:
            population = execution().collect()
        else:
            depended_on = Fingerprint()
            depended_on.add([code_digest(), VERSION, name, seed, self.bootstrap, arguments])
            fingerprint = depended_on.digest.hexdigest()
            folder = self._folder_for(name, self.output)
            reused = _unchanged_run(folder, fingerprint)
            population = reused or execution(fingerprint).write(folder, "parquet", resume=True)
            population._origin.paths += depended_on.paths
        pa.default_memory_pool().release_unused()
        self.log.append(StepRun(name, round(time.perf_counter() - started, 3), reused is not None))
        return Step(name, population, list(population._runs), population._origin)

    def _folder_for(self, name: str, output: Path) -> Path:
        """Steps that have one name are numbered, in the order in which the chain names them."""
        if self.begun and not self.folders:
            with (folder := Folder(output)).locked():
                if not (folder.staging / MANIFEST).exists():
                    self.begun.write(output)
        stem = name.removesuffix(".toml").lstrip(".") + f"-replicate-{self.replicate}" * bool(self.replicate)
        names = (stem if copy == 1 else f"{stem}-{copy}" for copy in range(1, len(self.folders) + 2))
        free = next(each for each in names if fold(each) not in self.folders)
        self.folders.add(fold(free))
        return output.absolute() / STEPS / free

    def open(self, given: Population | Path, name: str) -> Step:
        """Of several replicates, each goes on into the chain's replicate of the same number."""
        population, labels = open_runs(given)
        if len({label.partition("year=")[0] for label in labels}) > 1:
            labels = [label for label in labels if label.partition("/")[0] == replicate_label(self.replicate)]
            if not labels:
                raise InputError(
                    f"{name} has {population._record.replicates} replicates. Name one of them, as in "
                    f"{name}/replicate=1 or .runs['replicate=1'], or run as many replicates of this step."
                )
        origin = Origin(notes=population._origin.notes)
        tables = population._runs[labels[-1]]
        for table in [unit for unit in UNITS if unit in tables] or list(tables)[:1]:  # which may have been edited
            origin.record(table, tables.checksum(table))
            origin.paths += tables.paths(table)
        return Step(name, population, labels, origin)


def _unchanged_run(folder: Path, fingerprint: str) -> Population | None:
    with suppress(InputError):  # a run into the folder says what is wrong with it
        population = Population.read(folder) if (folder / RECORD).exists() else None
        if population and (record := population._record).fingerprint == fingerprint:
            files = {folder / name: then for name, then in record.written.items()}
            beneath = (file for parts in record.parts.values() for part in parts for file in part.beneath)
            files |= {folder.parent / name: then for name, then in beneath}
            if all(then and is_unchanged(path, then) for path, then in files.items()):
                return population
    return None
