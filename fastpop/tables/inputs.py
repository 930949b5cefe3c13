"""Loads the tables of one run, whatever form they are given in, and keeps what was found on the way."""

import hashlib
import os
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from fastpop.errors import Finding, Findings, InputError
from fastpop.tables.arguments import build
from fastpop.tables.files.containers import file_checksum, files_of
from fastpop.tables.files.features import companions, from_geodataframe
from fastpop.tables.files.options import File, Shaping, Wanted
from fastpop.tables.files.reading import read_file
from fastpop.tables.files.restating import restated
from fastpop.tables.geography.boundaries import Boundaries, read_boundaries
from fastpop.tables.geography.zones import Level
from fastpop.tables.readings import Reading
from fastpop.tables.shaping.steps import Shaper, columns_read, flat_columns, shape_together
from fastpop.tables.shaping.totals import doubt_last_record
from fastpop.tables.shelved import Shelf
from fastpop.tables.table import Table, with_named_index

KEY_COLUMNS = "columns"  # the note of which columns identify households, persons and the finest zones
GEOMETRIES = "geometries"  # the note of what GeoParquet says of each column of geometry
RENAMED = "renamed"  # and of the names that a project's files give the columns of each table
CRS = "crs"  # the note of the reference system of x and y, where it is known
LOCATIONS = "locations"  # the note of the columns that assign has made, the earliest first
COPIED = "copied"  # the note of the households' columns that are copies of a sample's, and so are no address

Checksum = str | Callable[[], str]


class Origin:
    """What a run was made from."""

    def __init__(self, checksums: Mapping[str, Checksum] | None = None, notes: Mapping[str, Any] | None = None) -> None:
        self.notes = dict(notes or {})
        self._checksums: dict[str, Checksum] = dict(checksums or {})
        self.paths: list[Path] = []  # which the run must never replace

    def record(self, name: str, checksum: Checksum) -> None:
        self._checksums[name] = checksum

    def record_file(self, name: str, path: Path) -> None:
        self._checksums[name] = file_checksum(path)
        self.paths += files_of(path.absolute())

    def include(self, other: "Origin", prefix: str) -> None:
        self._checksums |= {f"{prefix}: {name}": value for name, value in other._checksums.items()}
        self.paths += other.paths
        if GEOMETRIES in other.notes:
            self.notes[GEOMETRIES] = other.notes[GEOMETRIES] | self.notes.get(GEOMETRIES, {})

    def without_paths(self) -> "Origin":
        return Origin(self._checksums, self.notes)

    def checksums(self) -> dict[str, str]:
        """Return a SHA-256 for each input. DataFrames are hashed only now, since most callers never ask."""
        return {name: value if isinstance(value, str) else value() for name, value in self._checksums.items()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checksums": self.checksums()}


class AlreadyRead(dict[str, Any]):
    """A file's options, with the table that they gave and what was found in reading it."""

    def __init__(self, options: Mapping[str, Any], table: Table, findings: Findings) -> None:
        super().__init__(options)
        self.table = table
        self.findings = findings


class FinishedRun:
    """A ``Population``, as this layer knows it. A project puts its rows in its place before a method sees it."""


TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str] | Mapping[str, object] | Table | FinishedRun


class Inputs:
    def __init__(self, threads: int = 1, *, trusts: bool = False) -> None:
        self.trusts = trusts  # the tables mean what another program takes them to, so nothing is in doubt
        self.threads = threads  # that preparation may use
        self.bootstrap: int | None = None  # the seed with which a survey is to be drawn again, as it is read
        self.is_resampled = False
        self.findings = Findings()
        self.origin = Origin()
        self.readings: list[Reading] = []
        self.further_maps: list[tuple[Level, Boundaries]] = []  # beside that of the run's own boundaries
        self._files: dict[str, Table] = {}
        self._boundaries: Boundaries | None = None

    def load(self, source: TableSource, key: str, wanted: Wanted | None = None, *, shelf: Shelf | None = None) -> Table:
        """Load and shape the table given as ``key``, which messages call a DataFrame by.

        ``shelf`` is as for ``read_file``.
        """
        options = describe_source(source, key)
        wanted = (wanted or Wanted())._replace(read=columns_read(options))
        return self._shaper(source, options, key, wanted, shelf).finished()

    def load_records(self, source: TableSource, key: str, wanted: Wanted, *, shelf: Shelf | None = None) -> Table:
        """As ``load``, for a list of households, persons or buildings."""
        table = self.load(source, key, wanted, shelf=shelf)
        doubt_last_record(table)
        return table

    def load_linked(
        self,
        households: TableSource,
        persons: TableSource,
        household_id: str,
        wanted: Wanted,
        *,
        shelf: Shelf | None = None,
    ) -> tuple[Table, Table]:
        """As ``load_records``, for households and their persons, whose expressions can read each other."""
        sources = {"households": households, "persons": persons}
        options = {key: describe_source(source, key) for key, source in sources.items()}
        wanted = wanted._replace(read=columns_read(*options.values()))
        first, second = (self._shaper(sources[key], options[key], key, wanted, shelf) for key in sources)
        tables = shape_together(first, second, household_id)
        for table in tables:
            doubt_last_record(table)
        return tables

    def settle(self, error: InputError | None = None) -> None:
        """Add the guesses of all tables to the findings, and stop at their doubts, or at an ``error`` with them."""
        for reading in self.readings if self.trusts else ():
            reading.guesses = [guess for guess in reading.guesses if guess.kind != "doubt"]
        self.findings.extend([*(error.findings if error else ()), *chain(*(each.guesses for each in self.readings))])
        opening = "In doubt, and perhaps the cause" if error else "In doubt"
        doubts = [
            f"{opening}: {each}" for each in self.findings if each.kind == "doubt" and str(each) not in str(error)
        ]
        if error or doubts:
            stop = InputError("\n".join([*[str(error)] * bool(error), *doubts]), list(self.findings))
            stop.readings = [] if error else self.readings
            raise stop from None

    def _shaper(self, source: TableSource, options: Shaping, key: str, wanted: Wanted, shelf: Shelf | None) -> Shaper:
        given = source.get("file") if isinstance(source, Mapping) else source
        if isinstance(options, File):
            table = self._read(source, options, key, wanted, shelf)
        else:
            table = restated(self._take(given, options, key), options, wanted)
        if options not in (Shaping(), File(getattr(options, "file", ""))):
            stated = repr(vars(options) | {"file": None})
            self.origin.record(f"{key}: options", hashlib.sha256(stated.encode(errors="replace")).hexdigest())
        reading = replace(deepcopy(table.reading), use=key, rows=len(table))  # one file may serve several uses
        self.readings.append(reading)
        return Shaper(replace(table, reading=reading), options, [*wanted.text, *wanted.labels], self.findings)

    def _take(self, source: object, options: Shaping, key: str) -> Table:
        """A ``Table`` is an earlier step's, whose origin is noted already."""
        if isinstance(source, Table):
            return replace(source, reading=Reading(source.name))
        assert isinstance(source, pd.DataFrame)
        geometry = None
        if features := from_geodataframe(source):
            source, geometry = features.as_table(), features.geometry
            self.origin.notes.setdefault(GEOMETRIES, {})[geometry.column] = geometry.described
            self.origin.record(f"{key}: crs", str(geometry.crs))
        self.origin.record(key, partial(frame_checksum, source.copy(deep=False)))
        name = f"the table of {key}" if " " in key else f"the {key} table"
        return Table(with_named_index(flat_columns(source, options), name), name, Reading(name), geometry=geometry)

    def include(self, step: str, origin: Origin, findings: list[Finding], readings: list[Reading]) -> None:
        """Take in what an earlier step was made from, and what it found."""

        def within(found: list[Finding]) -> list[Finding]:
            return [replace(finding, problem=f"{step}: {finding.problem}", cause="") for finding in found]

        self.findings.extend(within(findings))
        for reading in readings:
            self.readings.append(replace(reading, use=f"{reading.use} of {step}", guesses=within(reading.guesses)))
        self.origin.include(origin, step)

    def _read(self, source: TableSource, file: File, key: str, wanted: Wanted, shelf: Shelf | None) -> Table:
        request = repr((file, bool(shelf), *(sorted(names, key=str) for names in wanted)))
        if request not in self._files:
            if isinstance(source, AlreadyRead):
                self._files[request] = source.table
                self.findings.extend(source.findings)
            else:
                self._files[request] = read_file(file, wanted, self.findings, shelf=shelf)
            if geometry := self._files[request].geometry:
                name = file.rename.get(geometry.column, geometry.column)
                self.origin.notes.setdefault(GEOMETRIES, {})[name] = geometry.described
            paths = [*file.paths, *chain.from_iterable(map(companions, file.paths))]
            for number, path in enumerate(paths):
                self.origin.record_file(f"{key}: {path.name}" + (f" ({number + 1})" if number else ""), path)
        return self._files.pop(request) if shelf else self._files[request]  # a shelf ends with its table

    def boundaries(self, source: TableSource) -> Boundaries:
        """Return the run's boundaries, which are read once."""
        if self._boundaries is None:
            self._boundaries = self._read_boundaries(source, "boundaries")
        return self._boundaries

    def replace_boundaries(self, boundaries: Boundaries) -> None:
        """A method may give them a further property."""
        self._boundaries = boundaries

    def add_map(self, zones: Level, source: TableSource) -> None:
        boundaries = self._read_boundaries(source, f"boundaries of {zones.name}")
        self.further_maps.append((boundaries.choose([zones]), boundaries))

    def _read_boundaries(self, source: TableSource, key: str) -> Boundaries:
        boundaries = read_boundaries(source)
        self.origin.record(f"{key}: {boundaries.name}", boundaries.checksum)
        self.origin.paths += boundaries.paths
        return boundaries

    def release(self) -> None:
        """Let go of the tables once they are encoded."""
        self._files.clear()


def describe_source(source: TableSource, key: str) -> Shaping:
    if isinstance(source, pd.DataFrame | Table):
        return Shaping()
    if isinstance(source, Mapping) and isinstance(source.get("file"), pd.DataFrame | Table):
        return build(Shaping, {name: value for name, value in source.items() if name != "file"}, key)
    return File.describe(source, key)


def frame_checksum(frame: pd.DataFrame) -> str:
    try:
        rows = pd.util.hash_pandas_object(frame)
    except (TypeError, ValueError):  # cells that hold lists, or bytes
        rows = pd.util.hash_pandas_object(frame.astype(object).map(repr))
    types = [
        (str(kind), list(getattr(kind, "categories", ())), getattr(kind, "ordered", None)) for kind in frame.dtypes
    ]
    return hashlib.sha256(
        repr((list(frame.columns), frame.index.names, types)).encode() + rows.to_numpy().tobytes()
    ).hexdigest()
