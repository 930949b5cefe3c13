"""The households and persons of one run of a population. A household and its persons lie in one part."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, first_of, offsets, pack_runs, sum_by_code
from fastpop.errors import Finding, Findings, InputError
from fastpop.kernels.core.counting import group_rows
from fastpop.population.pieces import PartedTable, Piece, joined_pieces
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.inputs import CRS, GEOMETRIES, KEY_COLUMNS, RENAMED, FinishedRun
from fastpop.tables.labels.encoding import Labels, find_rows
from fastpop.tables.output import new_ids, to_frame
from fastpop.tables.readings import Reading
from fastpop.tables.table import Table, fold
from fastpop.threads import in_threads

Unit = Literal["households", "persons"]
UNITS = "households", "persons"
TRIPS = "trips"  # the table of a population that has days
HOUSEHOLD_ID, PERSON_ID = "household_id", "person_id"  # the usual names
PART_ROWS = 200_000  # of a table that comes whole, and is cut: as many as the largest areas of a nation have
CHUNK_CELLS = 2_000_000  # as XML, some 100 MB


class Chunk(NamedTuple):
    """Some columns of some whole households."""

    households: pa.Table
    persons: pa.Table  # in order of household
    household_of: Codes  # (persons) -1 for one who has none
    person_ids: pa.ChunkedArray
    trips: tuple[pa.Table, ...] = ()  # of those persons

    @property
    def cells(self) -> int:
        return sum(table.num_rows * table.num_columns for table in (self.households, self.persons, *self.trips))

    def is_like(self, other: "Chunk") -> bool:
        are_alike = self.households.schema == other.households.schema and self.persons.schema == other.persons.schema
        return bool(are_alike and self.person_ids.type == other.person_ids.type)


@dataclass
class Roster:
    name: str
    tables: dict[str, PartedTable]  # by unit, households first. They have a piece for each part
    notes: Mapping[str, Any] = field(default_factory=dict)  # of its run
    readings: Sequence[Reading] = ()
    changes: Sequence[Finding] = ()  # a warning for each file that is not as the run wrote it
    is_cut: bool = False  # its files have only the columns that the project listed
    trips: Sequence[Piece] | None = None  # a piece for each part

    @classmethod
    def of(cls, name: str, parts: Mapping[str, Mapping[int, Piece]], notes: Mapping[str, Any]) -> "Roster":
        """``parts`` has each unit's pieces by their numbers. Tables that are not in like parts are cut anew."""
        blank = Table(pd.DataFrame(), name)
        roster = cls(name, {unit: PartedTable.of(list(parts[unit].values()), blank) for unit in parts}, notes)
        numberings = {tuple(pieces) for pieces in parts.values()}
        is_whole = any(len(table.pieces) == 1 and len(table) > 2 * PART_ROWS for table in roster.tables.values())
        if len(numberings) > 1 or is_whole:
            held = {unit: Piece(joined_pieces(table.pieces)) for unit, table in roster.tables.items()}
            roster = cls(name, {unit: PartedTable.of([piece], blank) for unit, piece in held.items()}, notes)
            return roster.cut(roster.household_of if roster.is_linked else None)
        return roster

    def cut(self, household_of: Codes | None) -> "Roster":
        """Cut tables of one piece in their own order, and so only where no household has persons on either side."""
        if household_of is None:
            starts = {unit: [0, *range(PART_ROWS, len(table), PART_ROWS), len(table)] for unit, table in self.items()}
        else:
            starts = _cuts(household_of, len(self.tables["households"]))
        tables = {}
        for unit, table in self.items():
            whole = table.pieces[0].select(table.headers)
            tables[unit] = PartedTable.of([Piece(whole[first:end]) for first, end in pairwise(starts[unit])], table)
        return replace(self, tables=tables)

    def cut_between_households(self) -> "Roster":
        """For persons who come without their households."""
        table = self.tables["persons"]
        household_of, ids = Labels.encode(table.column(self.household_ids["persons"]))
        whole = joined_pieces(table.pieces)
        pieces = [Piece(whole[first:end]) for first, end in pairwise(_cuts(household_of, len(ids))["persons"])]
        return replace(self, tables={"persons": PartedTable.of(pieces, table)})

    def with_trips(self, trips: Mapping[int, Piece], persons: Mapping[int, Piece]) -> "Roster":
        """Trips that are not in the parts that the ``persons`` were in are sorted into those that they are in now."""
        table = self.tables["persons"]
        if list(trips) == list(persons) and len(trips) == self.parts:
            return replace(self, trips=list(trips.values()))
        whole = joined_pieces(list(trips.values()))
        rows = find_rows(table.column(str(self.person_id)), _as_series(whole[PERSON_ID]))
        order = np.argsort(rows, kind="stable")
        cuts = pairwise(rows[order].searchsorted(table.starts).tolist())
        return replace(self, trips=[Piece(whole.take(order[first:end])) for first, end in cuts])

    def only_households(self, kept: Flags) -> "Roster":
        """Where there are no households, ``kept`` marks the persons."""
        marks = {"persons": np.append(kept, False)[self.household_of]} if self.is_linked else {}
        return replace(self, tables={unit: table.with_rows(marks.get(unit, kept)) for unit, table in self.items()})

    def items(self) -> Iterable[tuple[str, PartedTable]]:
        return self.tables.items()

    @property
    def parts(self) -> int:
        return len(next(iter(self.tables.values())).pieces)

    @property
    def is_linked(self) -> bool:
        return len(self.tables) == len(UNITS)

    @cached_property
    def columns(self) -> dict[str, list[str]]:
        return {unit: table.headers for unit, table in self.items()}

    def find(self, unit: str, name: str) -> str | None:
        """Return the column that a name means, in any letter case."""
        names = self.columns.get(unit, [])
        return name if name in names else first_of([header for header in names if fold(header) == fold(name)])

    def _key(self, unit: str, role: str) -> str | None:
        name = self.notes.get(KEY_COLUMNS, {}).get(role) or {"zone": None}.get(role, role)
        return name and (self.find(unit, self.notes.get(RENAMED, {}).get(unit, {}).get(name, name)))

    @cached_property
    def household_ids(self) -> dict[str, str]:
        """By unit."""
        found = {unit: name for unit in self.tables if (name := self._key(unit, HOUSEHOLD_ID))}
        if self.is_linked and (lacking := [unit for unit in UNITS if unit not in found]):
            key = self.notes.get(KEY_COLUMNS, {}).get(HOUSEHOLD_ID, HOUSEHOLD_ID)
            raise InputError(f"The {lacking[0]} have no column {key!r}, which links the two tables.")
        return found

    @property
    def person_id(self) -> str | None:
        return self._key("persons", PERSON_ID)

    @property
    def zone(self) -> str | None:
        """The column of the finest zones."""
        return self._key(next(iter(self.tables)), "zone")

    @property
    def crs(self) -> str | None:
        return self.notes.get(CRS)

    @property
    def geometries(self) -> Mapping[str, Mapping[str, Any]]:
        return self.notes.get(GEOMETRIES, {})

    def column(self, unit: str, name: str) -> Iterator[pa.ChunkedArray]:
        """Yield it part by part."""
        return (piece[name] for piece in self.tables[unit].pieces if len(piece))

    def is_boolean(self, unit: str, name: str) -> bool:
        return name in self.columns[unit] and self.tables[unit].pieces[0][name].type == pa.bool_()

    def household_in_part(self, part: int) -> Codes:
        """Return the household of each person of a part, among that part's; -1 for one who has none."""
        return find_rows(*(_as_series(table.pieces[part][self.household_ids[unit]]) for unit, table in self.items()))

    @cached_property
    def household_of(self) -> Codes:
        """As ``household_in_part``, for all."""
        household_of = np.empty(len(self.tables["persons"]), np.int32)
        parts = in_threads(self.household_in_part, range(self.parts))
        for run, first, homes in zip(
            self.tables["persons"].runs, self.tables["households"].starts, parts, strict=False
        ):
            household_of[run] = np.where(homes < 0, -1, homes + np.int32(first))
        return household_of

    def holder(self, unit: str, name: str) -> PartedTable:
        """Persons can read their household's columns."""
        table = self.tables[unit]
        households = self.tables.get("households", table)
        return households if table.find(name) is None and households.find(name) is not None else table

    def has(self, unit: str, name: str) -> bool:
        return self.holder(unit, name).find(name) is not None

    def view(self, unit: str, names: Iterable[str], rows: Flags | slice | None = None) -> Table:
        """Gather some columns, of all rows or of some."""
        table = self.tables[unit]
        headers = {self.holder(unit, name).header(name): self.holder(unit, name) for name in names}
        some = table if rows is None else table.with_run(rows) if isinstance(rows, slice) else table.with_rows(rows)
        frame = some.gathered([header for header, holder in headers.items() if holder is table])
        if of_households := [header for header, holder in headers.items() if holder is not table]:
            homes = self.household_of if rows is None else self.household_of[rows]
            end = int(homes.max(initial=0)) + 1
            first = int(homes.min(initial=end - 1, where=homes >= 0))
            households = self.tables["households"].with_run(slice(first, end)).gathered(of_households)
            positions = np.where(homes < 0, -1, homes - first)
            for header in of_households:
                frame[header] = households[header].array.take(positions, allow_fill=True)
        name = table.name + " (those who meet who)" * isinstance(rows, np.ndarray)
        return Table(frame, name, table.reading, table.stated, table.marks, table.geometry)

    def evaluator(self, unit: str, findings: Findings) -> Evaluator:
        evaluators = {name: Evaluator(table, findings) for name, table in self.items()}
        if self.is_linked:
            evaluators["households"].link(evaluators["persons"], lambda: self.household_of)
        return evaluators[unit]

    def meeting(self, unit: str, who: str | None, findings: Findings) -> Flags | None:
        """Mark the rows that meet a condition. Return None if all do."""
        meets = np.True_ if who is None else self.evaluator(unit, findings).selects(who, "who")
        if not meets.any():
            raise InputError(f"No row of {self.tables[unit].name} meets who = {who!r}. Correct it.")
        return None if meets.all() else np.asarray(meets)

    def chunks(self, wanted: Mapping[str, Sequence[str]]) -> Iterator[Chunk]:
        """Yield the ``wanted`` columns of some tables, and the identifiers. Those of small parts are joined."""
        columns = {}
        for unit in (unit for unit in self.tables if unit in wanted):
            keys = [self.household_ids.get(unit), self.person_id if unit == "persons" else None]
            columns[unit] = list(dict.fromkeys(filter(None, [*keys, *wanted[unit]])))
        if TRIPS in wanted:
            columns[TRIPS] = list(wanted[TRIPS])
        waiting: list[Chunk] = []
        for chunk in (chunk for part in range(self.parts) for chunk in self._chunks_of_part(part, columns)):
            if waiting and (
                sum(each.cells for each in [*waiting, chunk]) > CHUNK_CELLS or not chunk.is_like(waiting[0])
            ):
                yield _joined(waiting)
                waiting = []
            waiting.append(chunk)
        if waiting:
            yield _joined(waiting)

    def _chunks_of_part(self, part: int, columns: dict[str, list[str]]) -> Iterator[Chunk]:
        """Persons who have no household come last, in chunks of their own."""
        nobody = pa.table({})
        households, persons = (
            self.tables[unit].pieces[part].select(columns[unit]) if unit in columns else nobody for unit in UNITS
        )
        household_of = np.full(len(persons), -1, np.int32)
        if columns.keys() >= {*UNITS}:
            ids = households[self.household_ids["households"]], persons[self.household_ids["persons"]]
            household_of = find_rows(*map(_as_series, ids))
        first_id = int(self.tables["persons"].starts[part]) + 1 if len(persons) else 1
        is_named = self.person_id is not None and "persons" in columns
        ids = persons[self.person_id] if is_named else pa.chunked_array([new_ids(first_id, len(persons))])
        ranks = household_of.astype(np.uint32)  # in which -1 is the greatest
        if (ranks[1:] < ranks[:-1]).any():
            order = np.argsort(ranks, kind="stable")
            persons, household_of, ids = persons.take(order), household_of[order], ids.take(order)
        sizes = sum_by_code(household_of, len(households))
        members = offsets(sizes)
        trips, firsts = nobody, np.zeros(len(persons) + 1, np.int64)
        if self.trips and TRIPS in columns:
            trips = self.trips[part].select(columns[TRIPS])
            rows, starts = group_rows(find_rows(_as_series(ids), _as_series(trips[PERSON_ID])) + 1, len(persons) + 1)
            trips, firsts = trips.take(rows), starts[1:]

        def chunk(homes: pa.Table, run: slice, first: int) -> Chunk:
            its_trips = (trips[firsts[run.start] : firsts[run.stop]],) if trips.num_columns else ()
            return Chunk(homes, persons[run], household_of[run] - np.int32(first), ids[run], its_trips)

        cells = households.num_columns + sizes * persons.num_columns + np.diff(firsts[members]) * trips.num_columns
        for first, end in pairwise(pack_runs(cells, CHUNK_CELLS).tolist() if len(households) else []):
            yield chunk(households[first:end], slice(*members[[first, end]].tolist()), first)
        step = (
            CHUNK_CELLS * len(persons) // max(len(persons) * persons.num_columns + len(trips) * trips.num_columns, 1)
            + 1
        )
        for first in range(members[-1], len(persons), step):
            yield chunk(nobody, slice(first, min(first + step, len(persons))), 0)


EarlierSource: TypeAlias = str | os.PathLike[str] | FinishedRun | Roster  # a population that a run builds on


def _as_series(ids: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_integer(ids.type) and not ids.null_count:  # a frame takes longer than a part's reading
        return pd.Series(ids.to_numpy(), copy=False)
    return to_frame(pa.table({"ids": ids}))["ids"]


def _cuts(household_of: Codes, households: int) -> dict[str, list[int]]:
    firsts: Array = pack_runs(sum_by_code(household_of, households) + 1, PART_ROWS)[1:-1]
    persons = np.searchsorted(np.maximum.accumulate(household_of), firsts)
    housed = np.append(np.where(household_of < 0, households, household_of), households)
    is_clean = np.minimum.accumulate(housed[::-1])[::-1][persons] >= firsts
    return {
        "households": [0, *firsts[is_clean].tolist(), households],
        "persons": [0, *persons[is_clean].tolist(), len(household_of)],
    }


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    households, persons, household_of, person_ids, trips = zip(*chunks, strict=True)
    firsts = offsets(list(map(len, households))).astype(np.int32)
    return Chunk(
        pa.concat_tables(households).unify_dictionaries(),
        pa.concat_tables(persons).unify_dictionaries(),
        np.concatenate([homes + first for homes, first in zip(household_of, firsts, strict=False)]),
        pa.chunked_array([part for ids in person_ids for part in ids.chunks], person_ids[0].type),
        tuple(chain.from_iterable(trips)),
    )
