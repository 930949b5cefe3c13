"""The result of a run."""

import os
import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self, get_args

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array
from fastpop.errors import FastpopWarning, Findings, InputError, require_choice
from fastpop.output.folder import RECORD, Folder, read_record
from fastpop.output.formats import PROBLEM, Format
from fastpop.output.layouts import Layout
from fastpop.output.parts import Writer
from fastpop.output.stored import FolderTables, Tables
from fastpop.population.pieces import Piece
from fastpop.population.roster import TRIPS, UNITS, Roster
from fastpop.report import readings, summary
from fastpop.report.record import Record, make_record
from fastpop.report.replicates import SPREAD
from fastpop.tables.arguments import as_path
from fastpop.tables.inputs import GEOMETRIES, KEY_COLUMNS, RENAMED, FinishedRun, Origin
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.readings import Reading

DEEPEST_RUN = 2  # folders within an output folder, as in replicate=1/year=2030


class Population(FinishedRun):
    """What a method made, and how well it fits.

    Attributes
    ----------
    households, persons, trips : DataFrame, or None if the method makes no such table.
    fit : DataFrame of control, category, level, zone, target, result and cause. The cause is missing where the
        target is met.
    tables : every table by name, the method's own ones included. With replicates, ``replicates`` has the
        ``mean`` and ``std`` of each result in the fit.
    warnings : list of str, worst first.
    doubts : those that were open when an older folder was written. A doubt now stops a run.
    readings : how each table was read: its ``rows``, those ``left_out``, the columns ``added`` together, the ends of
        its ``bands``, its ``decimal`` mark, its grand ``total``, and its ``guesses``.
    seed : the seed that reproduces the run.
    runs : for several years or replicates, each population by its folder's name, such as ``"year=1994"``. The
        tables here are then those of the last, but ``fit`` covers them all and has a column to tell them apart.
    """

    def __init__(
        self,
        record: Record,
        runs: Mapping[str, Tables],
        origin: Origin,
        overall: Tables | None = None,
    ) -> None:
        self._record = record
        self._runs = runs
        self._origin = origin
        self._overall = overall or Tables({})
        self._layouts: Mapping[str, Layout] = {}  # of files that are still to be arranged

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Population":
        """Open an output folder. Each table is read when first used."""
        path = as_path(folder, "folder").absolute()
        record = read_record(path)
        runs = {label: FolderTables(path, record, label, [*run.counts, "fit"]) for label, run in record.runs.items()}
        overall = FolderTables(path, record, "", [SPREAD] if record.replicates else [])
        return result_class(record.method)(record, runs, Origin(record.inputs, record.notes), overall)

    def _roster(self, label: str, name: str = "the population") -> Roster:
        """Return the households and persons of one of its runs."""
        tables = self._runs[label]
        units = [unit for unit in UNITS if unit in tables]
        if not units:
            raise InputError(f"{self._record.method} makes no households or persons, which are needed here.")
        notes = self._origin.notes
        is_cut = any(unit in self._record.names for unit in units)
        notes = {key: value for key, value in notes.items() if key != RENAMED or is_cut}
        parts = {unit: tables.pieces(unit) for unit in units}
        roster = Roster.of(name, parts, notes)
        if TRIPS in tables and roster.person_id:
            roster = roster.with_trips(tables.pieces(TRIPS), parts["persons"])
        changes = [finding for unit in units for finding in tables.changes(unit)]
        return replace(roster, readings=self._record.readings, changes=changes, is_cut=is_cut)

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        last = list(self._runs.values())[-1]
        if "" in self._runs:
            return last
        return Tables(
            {name: partial(tables.__getitem__, name) for tables in (last, self._overall) for name in tables}
            | {"fit": partial(self._stacked, "fit", list(self._runs))}
        )

    def _stacked(self, name: str, labels: list[str]) -> pd.DataFrame:
        parts = []
        for label in labels:
            keys = dict(step.split("=") for step in label.split("/") if step)
            parts.append(self._runs[label][name].assign(**{key: int(value) for key, value in keys.items()}))
        return pd.concat(parts, ignore_index=True)

    @property
    def households(self) -> pd.DataFrame | None:
        return self.tables.get("households")

    @property
    def persons(self) -> pd.DataFrame | None:
        return self.tables.get("persons")

    @property
    def trips(self) -> pd.DataFrame | None:
        return self.tables.get(TRIPS)

    @property
    def fit(self) -> pd.DataFrame:
        return self.tables["fit"]

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    @property
    def doubts(self) -> list[str]:
        return list(map(str, self._record.doubts))

    @property
    def readings(self) -> list[Reading]:
        return list(self._record.readings)

    @property
    def seed(self) -> int:
        return self._record.seed

    @cached_property
    def runs(self) -> dict[str, Self]:
        record = self._record
        runs = {}
        for label, tables in self._runs.items():
            if label:
                run_record = make_record(record.method, record.seed, [], {"": record.runs[label]}, {})
                run_record.step = record.step
                run_record.names = record.names
                run_record.outlines = record.outlines
                run_record.further_outlines = record.further_outlines
                run_record.readings = record.readings
                runs[label] = type(self)(run_record, {"": tables}, self._origin)
                runs[label]._layouts = self._layouts
        return runs

    def write(self, folder: str | os.PathLike[str], *, format: Format = "parquet") -> None:
        """Write an output folder. An earlier run's files there are replaced only once this one is whole."""
        require_choice("format", format, get_args(Format))
        output = Folder(as_path(folder, "folder"), self._origin.paths)
        record = deepcopy(self._record)
        findings = Findings()
        record.names |= {table: layout.name for table, layout in self._layouts.items()}
        record.format = format = "csv" if record.names else format
        record.written, record.parts, record.kinds = {}, {}, {}
        with output.locked():
            output.clear_staging()
            for label, tables in ({"": self._overall} | dict(self._runs)).items():
                writer = Writer.open(
                    output,
                    label,
                    format,
                    names=record.names,
                    layouts=self._layouts,
                    geometries=self._origin.notes.get(GEOMETRIES, {}),
                )
                areas: dict[int, dict[str, Piece]] = {}
                for name in tables:
                    for area, piece in tables.pieces(name).items():
                        areas.setdefault(area, {})[name] = piece
                    findings.extend(tables.changes(name))
                written = {
                    area: {
                        name: writer.write(name, area, rows, findings)
                        for name, rows in writer.with_layouts(pieces).items()
                    }
                    for area, pieces in areas.items()
                }
                writer.close(written, record)
            kept = [finding for finding in record.findings if not finding.problem.startswith(PROBLEM)]
            record.findings = list(Findings([*kept, *findings]))
            record.warnings = list(map(str, record.findings))
            record.inputs = self._origin.checksums()
            record.notes = self._origin.notes
            output.commit(record)
        for finding in findings:
            warnings.warn(str(finding), FastpopWarning, stacklevel=2)

    def __repr__(self) -> str:
        faults = [f"warning: {finding}" for finding in self._record.findings if finding.kind == "fault"]
        section = ["", readings.as_text(self.readings)] if self.readings else []
        return "\n".join([summary.as_text(self._record), *faults, *section])

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)


class Weights(Population):
    """The result of :func:`fit_weights`."""

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each finest zone that has anybody, and each sample row that it draws on."""
        return self.tables["weights"]

    def matrix(self) -> pd.DataFrame:
        """Return the weights with a row for every sample row, and a column for every finest zone, if there are any."""
        weights = self.weights
        rows = weights["sample_row"].to_numpy(np.int64)
        stated = list(self._record.runs.values())[-1].sample_rows
        index = pd.RangeIndex(max(stated, rows.max(initial=-1) + 1), name="sample_row")
        levels = list(weights.columns[: list(weights.columns).index("sample_row")])
        finest = self._origin.notes.get(KEY_COLUMNS, {}).get("zone")  # which the columns of crosswalks follow
        codes, zones = self._zones(finest or levels[-1]) if levels else (0 * rows, pd.Index(["weight"]))
        matrix = np.bincount(rows * len(zones) + codes, weights["weight"], len(index) * len(zones))
        return pd.DataFrame(matrix.reshape(len(index), len(zones)).astype(np.float64), index, zones)

    def _zones(self, level: str) -> tuple[Array, pd.Index]:
        """Return each weight's zone, and all zones. Only the fit lists the empty ones, and as text."""
        column = self.weights[level]
        codes, weighted = Labels.encode(column)
        zones = Labels.encode(self.fit["zone"][self.fit["level"] == level])[1]
        zones = Labels(pa.concat_arrays([zones.text, weighted.text.filter(pa.array(zones.find(weighted) < 0))]))
        order = np.argsort(zones.numbers) if column.dtype.kind in "iuf" else np.arange(len(zones))
        zones = zones.take(order)
        index = pd.Index(zones.text.to_pylist(), name=level)
        return zones.find(weighted)[codes], index.astype(column.dtype) if column.dtype.kind in "iuf" else index


class Transition(Population):
    """The result of :func:`transition`. Over several years, ``added`` and ``removed`` have a ``year`` column."""

    @property
    def households(self) -> pd.DataFrame:
        return self.tables["households"]

    @property
    def difference(self) -> int:
        """The number of households after, less the number before."""
        counts = [self._record.runs[label].counts for label in self._last_replicate()]
        return sum(count["added"] - count["removed"] for count in counts)

    @property
    def added(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each new household, and the ``template_id`` that it was modelled on."""
        return self._stacked("added", self._last_replicate())

    @property
    def removed(self) -> pd.DataFrame:
        """The identifier and ``bin`` of each household that left."""
        return self._stacked("removed", self._last_replicate())

    def _last_replicate(self) -> list[str]:
        last = list(self._runs)[-1].partition("year=")[0]
        return [label for label in self._runs if label.partition("year=")[0] == last]


def _holding_record(folder: Path) -> Path | None:
    """Return the output folder that this is, or of which it is one year or replicate."""
    outer = folder.parents[:DEEPEST_RUN] if "=" in folder.name else ()
    return next((each for each in (folder, *outer) if os.path.exists(each / RECORD)), None)  # noqa: PTH110 (long names)


def is_output(path: Path) -> bool:
    return _holding_record(path.absolute()) is not None


def open_runs(given: Population | Path) -> tuple[Population, list[str]]:
    """Return a population, and the labels of its runs. A folder may be that of one year or replicate."""
    if isinstance(given, Population):
        return given, list(given._record.runs)
    folder = given.absolute()
    outer = _holding_record(folder) or folder
    population = Population.read(outer)
    if outer == folder:
        return open_runs(population)
    label = folder.relative_to(outer).as_posix()
    require_choice(f"A run in {outer}", label, population._record.runs)
    return population, [label]


def result_class(method: str) -> type[Population]:
    return {"fit_weights": Weights, "transition": Transition}.get(method, Population)
