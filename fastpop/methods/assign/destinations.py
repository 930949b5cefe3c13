"""The places that persons can go to, and the columns that they get from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Codes
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.limits import MAX_DESTINATIONS, require_within
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.extending import NewColumns, take_or_null
from fastpop.tables.columns import for_output
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, encode_sorted, repeats
from fastpop.tables.table import Table, row_name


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
