"""A population as chunks of whole households, each with its persons."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, first_of, offsets
from fastpop.errors import InputError, require_choice
from fastpop.output import streams
from fastpop.output.formats import as_arrow
from fastpop.output.geometry import Geometries
from fastpop.output.ownership import RECORD, table_path
from fastpop.output.population import Population
from fastpop.output.streams import Stream, from_csv, from_memory, from_parquet
from fastpop.output.tables import StoredRun
from fastpop.tables.inputs import CRS, GEOMETRIES, KEY_COLUMNS, RENAMED
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.output import new_ids, to_frame
from fastpop.tables.table import fold

UNITS = "households", "persons"
DEEPEST_RUN = 2  # folders within an output folder, as in replicate=1/year=2030


class Chunk(NamedTuple):
    households: pa.Table
    persons: pa.Table  # in order of household
    household_of: Codes  # (persons) -1 for one who has none
    person_ids: pa.ChunkedArray

    @property
    def cells(self) -> int:
        return sum(table.num_rows * table.num_columns for table in (self.households, self.persons))

    def is_like(self, other: "Chunk") -> bool:
        are_alike = self.households.schema == other.households.schema and self.persons.schema == other.persons.schema
        return bool(are_alike and self.person_ids.type == other.person_ids.type)


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    households, persons, household_of, person_ids = zip(*chunks, strict=True)
    firsts = offsets(list(map(len, households))).astype(np.int32)
    return Chunk(
        pa.concat_tables(households).unify_dictionaries(),
        pa.concat_tables(persons).unify_dictionaries(),
        np.concatenate([homes + first for homes, first in zip(household_of, firsts, strict=False)]),
        pa.chunked_array([part for ids in person_ids for part in ids.chunks], person_ids[0].type),
    )


class Source:
    """Attributes
    ----------
    columns : the names of each table that the population has.
    household_ids (by table), person_id, zone : the columns that have those roles, where they are known.
    changes : a warning for each file that is not as the run wrote it.
    is_cut : its files have only the columns that the project listed.
    """

    def __init__(self, population: Population, label: str) -> None:
        """``label`` names one of its runs."""
        record = population._record
        self.run = label
        self.readings = record.readings
        self._population = population
        stored = population._stored
        units = [unit for unit in UNITS if unit in record.runs[label].counts]
        if not units:
            raise InputError(
                f"{record.method} makes no households or persons, so there is nothing to export or to count."
            )
        if stored is None:
            self._parts = [{unit: from_memory(as_arrow(population._runs[label][unit])) for unit in units}]
        else:
            self._parts = _stored_parts(stored, label, units)
        self.columns = {unit: self._parts[0][unit].columns for unit in units}
        self.is_cut = stored is not None and any(unit in record.names for unit in units)
        notes = population._origin.notes
        self.crs: str | None = notes.get(CRS)
        keys = notes.get(KEY_COLUMNS, {})
        self.geometries: Geometries = notes.get(GEOMETRIES, {})
        renamed = notes.get(RENAMED, {})

        def written_as(unit: str, name: str) -> str | None:
            return self.find(unit, renamed.get(unit, {}).get(name, name))

        self.person_id = written_as("persons", keys.get("person_id") or "person_id")
        finest_first = sorted(record.fit, key=lambda control: -control.cells)  # a guess, for the first release
        zones = [keys["zone"]] if keys.get("zone") else [control.level for control in finest_first]
        self.zone: str | None = next(filter(None, (written_as(units[0], name) for name in zones)), None)
        key = keys.get("household_id", "household_id")
        if "populationsim" in notes and not renamed and "households" in units:  # which the second release did not note
            key = self.columns["households"][0]
        self.household_ids = {unit: name for unit in units if (name := written_as(unit, key))}
        for unit in units if "households" in units else ():
            if unit not in self.household_ids:
                raise InputError(f"The {unit} have no column {key!r}, which links the two tables.")
        self.changes = (
            [] if stored is None else stored.changes(path for unit in units for path in stored.files(label, unit))
        )

    def column(self, unit: str, name: str) -> Iterator[pa.ChunkedArray]:
        return (table[name] for part in self._parts for table in part[unit].read([name]))

    def fit(self, columns: list[str]) -> Iterator[pa.Table]:
        """Yield some columns of the fit table, as text."""
        population = self._population
        stored = population._stored
        if stored is None:
            parts = [{"fit": from_memory(as_arrow(population._runs[self.run]["fit"]))}]
        else:
            parts = _stored_parts(stored, self.run, ["fit"])
        as_text = pa.schema([(name, pa.string()) for name in columns])
        for stream in (part["fit"] for part in parts if set(columns) <= set(part["fit"].columns)):
            yield from (table.cast(as_text) for table in stream.read(columns))

    def is_boolean(self, unit: str, name: str) -> bool:
        return name in self.columns[unit] and any(
            column.type == pa.bool_() for column in islice(self.column(unit, name), 1)
        )

    def find(self, unit: str, name: str) -> str | None:
        """Return the column that a name means, in any letter case."""
        names = self.columns.get(unit, [])
        return name if name in names else first_of([header for header in names if fold(header) == fold(name)])

    def chunks(self, wanted: Mapping[str, Sequence[str]]) -> Iterator[Chunk]:
        """Yield the ``wanted`` columns of some tables, and the identifiers. Those of small parts are joined."""
        waiting: list[Chunk] = []
        for chunk in self._chunks_of_parts(wanted):
            cells = sum(each.cells for each in [*waiting, chunk])
            if waiting and (cells > streams.CHUNK_CELLS or not chunk.is_like(waiting[0])):
                yield _joined(waiting)
                waiting = []
            waiting.append(chunk)
        if waiting:
            yield _joined(waiting)

    def _chunks_of_parts(self, wanted: Mapping[str, Sequence[str]]) -> Iterator[Chunk]:
        columns = {}
        for unit in wanted.keys() & self.columns.keys():
            keys = [self.household_ids.get(unit), self.person_id if unit == "persons" else None]
            columns[unit] = list(dict.fromkeys(filter(None, [*keys, *wanted[unit]])))
        done = 0
        for part in self._parts:
            for households, persons, household_of in self._walk(
                {unit: part[unit] for unit in part if unit in columns}, columns
            ):
                if self.person_id and len(persons):
                    ids = persons[self.person_id]
                else:
                    ids = pa.chunked_array([new_ids(done + 1, len(persons))])
                done += len(persons)
                yield Chunk(households, persons, household_of, ids)

    def _ids(self, unit: str, stream: Stream) -> pd.Series:
        tables = list(stream.read([self.household_ids[unit]]))
        if not tables:
            return pd.Series([], dtype=np.int64)
        ids = pa.concat_tables(tables)
        if pa.types.is_integer(ids[0].type) and not ids[0].null_count:  # a frame takes longer than a part's reading
            return pd.Series(ids[0].to_numpy(), copy=False)
        return to_frame(ids).iloc[:, 0]

    def _walk(
        self, part: dict[str, Stream], columns: dict[str, list[str]]
    ) -> Iterator[tuple[pa.Table, pa.Table, Codes]]:
        """Persons who are read before their household is due wait for it. Few do, in the usual order."""
        nobody = pa.table({})
        if len(part) == 1:
            ((unit, stream),) = part.items()
            for table in stream.read(columns[unit]):
                alone = np.full(len(table), -1, np.int32)
                yield (table, nobody, alone[:0]) if unit == "households" else (nobody, table, alone)
            return
        household_ids = self._ids("households", part["households"])
        household_of = find_rows(household_ids, self._ids("persons", part["persons"]))
        last_member = np.zeros(len(household_ids) + 1, np.int64)
        np.maximum.at(last_member, household_of, np.arange(1, len(household_of) + 1))
        persons = _Queue(part["persons"].read(columns["persons"]), household_of)
        first = 0
        for households in part["households"].read(columns["households"]):
            end = first + len(households)
            members, homes = persons.take(first, end, last_member[first:end].max())
            yield households, members, homes - np.int32(first)
            first = end
        if last_member[-1]:
            yield nobody, *persons.take(-1, 0, last_member[-1])


class _Queue:
    def __init__(self, tables: Iterator[pa.Table], household_of: Codes) -> None:
        self.tables = tables
        self.household_of = household_of
        self.read = 0
        self.waiting: list[pa.Table] = []
        self.homes = household_of[:0]

    def take(self, first: int, end: int, needed: int) -> tuple[pa.Table, Codes]:
        """Return the persons of a run of households, all of whom are among the first ``needed``."""
        while self.read < needed:
            self.waiting.append(next(self.tables))
            rows = slice(self.read, self.read + len(self.waiting[-1]))
            self.homes = np.append(self.homes, self.household_of[rows])
            self.read = rows.stop
        if not self.waiting:
            return pa.table({}), self.homes
        table = pa.concat_tables(self.waiting)
        homes = self.homes
        is_due = (homes >= first) & (homes < end)
        if is_due.all() and (np.diff(homes) >= 0).all():  # as in fastpop's own parts
            self.waiting = [table[:0]]
            self.homes = homes[:0]
            return table, homes
        due = np.flatnonzero(is_due)[np.argsort(homes[is_due], kind="stable")]
        self.waiting = [table.filter(~is_due)]
        self.homes = homes[~is_due]
        return table.take(due), homes[due]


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


def _stored_parts(stored: StoredRun, label: str, units: list[str]) -> list[dict[str, Stream]]:
    """A household and its persons are in parts of one name."""
    record = stored.record
    parts: dict[str, dict[str, Stream]] = {}
    for unit in units:
        for path in stored.files(label, unit) or [stored.folder / table_path(record, label, unit)]:
            if record.format == "parquet":
                parts.setdefault(path.name, {})[unit] = from_parquet(path)
            else:
                text = record.runs[label].text.get(unit, [])
                parts.setdefault("", {})[unit] = from_csv(path, text, is_neutralised=unit not in record.names)
    return list(parts.values())
