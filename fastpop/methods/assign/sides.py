"""The two sides of a choice: the persons who are to get a destination, and the places that they can go to."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, Flags, Floats
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.limits import MAX_DESTINATIONS, require_within
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.extending import NewColumns, take_or_null
from fastpop.population.roster import PERSON_ID, Roster
from fastpop.tables.columns import for_output
from fastpop.tables.geography.zones import REGION, Level, find_zones
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode, repeats
from fastpop.tables.table import Table, row_name


class Seekers:
    """Attributes
    ----------
    meets : which of the persons seek, or None if all do. Every other array goes by these.
    order : their order by identifier, in which they draw. So the order of the rows has no say in who goes where.
    zones, zone_of : the zones of all persons, and each seeker's home zone.
    """

    def __init__(self, roster: Roster, meets: Flags | None, zone: str | None) -> None:
        self.roster = roster
        self.table = table = roster.tables["persons"]
        self.meets = meets
        self.count = len(table) if self.meets is None else int(np.count_nonzero(self.meets))
        if table.find(PERSON_ID) is None or _rises(roster.column("persons", table.header(PERSON_ID))):
            self._order = None
        else:
            self._order = _by_identifier(self.view([PERSON_ID]).column(PERSON_ID))
        self.zones = Level(Labels.of(["all"]), None, table.name, REGION)
        self.zone_of = np.zeros(self.count, np.int32)
        if zone is not None:
            holder = roster.holder("persons", zone)
            header = holder.header(zone)
            self.zones = Level(encode_sorted(holder.distinct(header))[1], header, table.name)
            codes, labels = self.view([zone]).labels(zone)
            self.zone_of = recode(codes, self.zones.find(labels))

    @property
    def order(self) -> Codes:
        return np.arange(self.count, dtype=np.int32) if self._order is None else self._order

    def in_order(self, by_seeker: Codes) -> Codes:
        return by_seeker if self._order is None else by_seeker[self._order]

    def out_of_order(self, in_order: Codes) -> Codes:
        """Undo ``in_order``."""
        if self._order is None:
            return in_order
        by_seeker = np.empty_like(in_order)
        by_seeker[self._order] = in_order
        return by_seeker

    def has(self, name: str) -> bool:
        return self.roster.has("persons", name)

    def view(self, names: Iterable[str]) -> Table:
        return self.roster.view("persons", names, self.meets)

    def numbers(self, expression: str, key: str, findings: Findings) -> Floats:
        """Return what an expression gives for each."""
        evaluator = self.roster.evaluator("persons", findings)
        values = evaluator.numbers(expression, f"{self.table.name}, {key}")
        evaluator.guard(f"({expression}\n) + 0", slice(None) if self.meets is None else self.meets)
        return np.array(values if self.meets is None else values[self.meets])

    def households(self) -> Codes:
        """Return a number for each one's household, or -1. Their order is that of the identifiers."""
        key = self.roster.household_ids.get("persons")
        if key is None:
            raise InputError(f"together needs a household_id, which {self.table.name} lacks. Name that column.")
        return encode_sorted(self.view([key]).column(key))[0]

    def row_of(self, seeker: int) -> int:
        return seeker if self.meets is None else int(np.flatnonzero(self.meets)[seeker])


def _rises(parts: Iterable[pa.ChunkedArray]) -> bool:
    """fastpop's own identifiers do, and so need not be held."""
    last = np.zeros(0, np.int64)
    for ids in parts:
        if not pa.types.is_signed_integer(ids.type) or ids.null_count:
            return False
        following = np.append(last, ids.to_numpy())
        if (following[1:] < following[:-1]).any():
            return False
        last = following[-1:]
    return True


def _by_identifier(ids: pd.Series) -> Codes:
    is_plain = isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu"
    return np.argsort(ids.to_numpy() if is_plain else encode_sorted(ids)[0], kind="stable").astype(np.int32)


# The places that persons can go to, and the columns that they get from them.


class Destinations(NamedTuple):
    """A destination is a location, or one of its groups, such as a school's grade. They are sorted by their labels."""

    name: str  # of the persons' new column
    locations: Labels
    location_of: Codes
    table: Table | None
    row_of: Codes  # in the table; -1 for a location that only the flows have
    described: NewColumns  # the location, and the columns that tell its groups apart
    carried: NewColumns

    @classmethod
    def of_table(cls, table: Table, moved: Table, given: Arguments, matched: Sequence[str]) -> "Destinations":
        """``moved`` is the table with its coordinates in the persons' system, which is how they are carried."""
        if not len(table):
            raise InputError(f"There are no rows in {table.name}.")
        require_within(f"The number of rows in {table.name}", len(table), MAX_DESTINATIONS)
        location_of, locations = table.labels(given.location, sort=True)
        groups = [encode_sorted(table.column(name))[0] + 1 for name in matched]
        rank_of, rows = number_alike([location_of, *groups], len(table))
        refuse_each(
            f"{table.name} has a {given.location} twice",
            "Keep one row for each, or name the column that tells them apart in match.",
            repeats(rank_of),
            lambda row: f"{locations[location_of[row]]} in {row_name(row)}",
        )
        row_of = rows.astype(np.int32)
        names = {str(given.location): given.location} | {str(table.header(name)): name for name in matched}
        described = take_or_null({name: for_output(table.column(key)) for name, key in names.items()}, row_of)
        carried = _carried(moved, given, row_of)
        return cls(str(given.location), locations, location_of[rows], table, row_of, described, carried)

    @classmethod
    def of_flows(
        cls, locations: Labels, table: Table | None, moved: Table | None, given: Arguments, findings: Findings
    ) -> "Destinations":
        row_of = np.full(len(locations), -1, np.int32)
        carried = {}
        if table is not None and moved is not None:
            row_of = find_zones(table.identifiers(given.location), locations)
            problem = f"The flows lead to a {given.location} that is not in {table.name}"
            if (row_of < 0).all():
                refuse_each(problem, "Spell them alike.", row_of < 0, locations.__getitem__)
            advice = "Persons still go there, but get none of its columns."
            findings.warn_each(problem, advice, row_of < 0, locations.__getitem__)
            carried = _carried(moved, given, row_of)
        name = str(given.location)
        every = np.arange(len(locations), dtype=np.int32)
        return cls(name, locations, every, table, row_of, {name: locations.values}, carried)

    @property
    def ids(self) -> pa.Array:
        return self.described[self.name]

    def describe(self, destination: int) -> str:
        return self.locations[self.location_of[destination]]


def _carried(table: Table, given: Arguments, rows: Codes) -> NewColumns:
    return take_or_null({f"{given.location}_{name}": for_output(table.column(name)) for name in given.carry}, rows)
