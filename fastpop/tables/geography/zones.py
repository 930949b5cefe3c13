"""Zones: those of one level, and levels that nest."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels.encoding import Labels, find_loosely
from fastpop.tables.output import repeat_zones
from fastpop.tables.table import Table

REGION = "whole region"  # the level of a control that names none


def find_zones(zones: Labels, others: Labels) -> Codes:
    """Letter case is overlooked, unless that would make two of the others one zone."""
    found = find_loosely(zones, others)
    return np.where(np.bincount(found + 1)[found + 1] > 1, zones.find(others), found) if len(found) else found


class Level(Labels):
    """The zones of one level. Without a ``column``, there is one zone, and every row of a table is in it.

    ``source`` names the tables that list the zones.
    """

    def __init__(self, zones: Labels, column: str | None, source: str, name: str = "zone") -> None:
        vars(self).update(vars(zones))  # with what the labels have worked out about their spellings
        self.column = column
        self.source = source
        self.name = column or name

    @classmethod
    def gather(cls, column: str | None, tables: Sequence[Table]) -> "Level":
        """Return the zones that any of the tables has, sorted, and spelt as the first spells them."""
        source = " or ".join(table.name for table in tables)
        if not column:
            return cls(Labels.of(["all"]), None, source)
        zones = tables[0].labels(column)[1]
        for table in tables[1:]:
            listed = table.labels(column)[1]
            extra = listed.take(np.flatnonzero(find_zones(zones, listed) < 0))
            if len(extra) == len(listed) > 0 and len(zones):
                raise InputError(
                    f"No {column} of {table.name} (such as {listed[0]}) is in {tables[0].name} (which has {zones[0]}). "
                    "Spell them alike."
                )
            if len(extra):
                alike = zones.values.type == extra.values.type
                zones = Labels(pa.concat_arrays([side.values if alike else side.text for side in (zones, extra)]))
        if not len(zones):
            raise InputError(f"There are no rows in {source}.")
        return cls(zones.take(zones.order()), column, source)

    def in_table(self, table: Table) -> bool:
        return self.column is not None and table.find(self.column) is not None

    def locate(self, table: Table) -> Codes:
        """Return the zone of each row of a table."""
        if self.column is None:
            return np.zeros(len(table), np.int32)
        codes, listed = table.labels(self.column)
        found = find_zones(self, listed)
        problem = f"{table.name} has a {self.column} that is not in {self.source}"
        refuse_each(problem, "Add the zone there, or remove its rows.", found < 0, listed.__getitem__)
        return found[codes]

    def describe(self, zone: int) -> str:
        return f"{self.column} {self[zone]}" if self.column else f"the {REGION}"

    def repeat(self, run: slice, counts: Array) -> dict[str, pa.Array]:
        """Return the zone column, by name, of a table with these numbers of rows for a run of zones."""
        if self.column is None:
            return {}
        return {self.column: repeat_zones(self.values[run], np.arange(len(counts)), counts)}


class Geography:
    """Levels from coarse to fine, in an order in which every zone's descendants are consecutive.

    A *leaf* is a zone of the finest level.

    Attributes
    ----------
    levels : their names. With ``region``, the first has a single zone, and no column in any table.
    columns : the names of the others.
    zones : for each level, its zones.
    starts : for each level, the first leaf of each zone, and then the number of leaves.
    """

    def __init__(self, table: Table | None, levels: Sequence[str], *, region: bool = False) -> None:
        self.name = "the region" if table is None else table.name
        self.levels = list(levels)
        self.columns = list(levels)
        self.zones: list[Level] = []
        self.starts: list[Ints] = []
        if table is not None:
            self._read(table, levels)
        if region:
            self.levels.insert(0, REGION)
            self.zones.insert(0, Level(Labels.of(["all"]), None, self.name, REGION))
            self.starts.insert(0, np.array([0, self.starts[-1][-1] if levels else 1]))

    def _read(self, table: Table, levels: Sequence[str]) -> None:
        if not len(table):
            raise InputError(f"{table.name} has no rows. It must list the zones.")
        coded = [table.labels(level, sort=True) for level in levels]
        for level in range(1, len(levels)):
            self._require_one_parent(level, *coded[level], *coded[level - 1])
        rows = np.empty(len(coded[-1][1]), np.int64)
        rows[coded[-1][0]] = np.arange(len(table))
        rows = rows[np.lexsort([codes[rows] for codes, _ in reversed(coded)])]
        for name, (codes, labels) in zip(levels, coded, strict=True):
            firsts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
            self.zones.append(Level(labels.take(codes[rows[firsts]]), name, table.name))
            self.starts.append(np.append(firsts, len(rows)))

    def _require_one_parent(self, level: int, codes: Codes, zones: Labels, above: Codes, parents: Labels) -> None:
        parent = np.empty(len(zones), np.int32)
        parent[codes] = above
        refuse_each(
            f"{self.name} is not a tree: a {self.levels[level]} lies in more than one {self.levels[level - 1]}",
            "List the levels from coarse to fine, and give zones identifiers that are unique in the whole region. "
            "Codes that repeat can be joined: derive = { zone = \"str(county) + '-' + str(code)\" }.",
            parent[codes] != above,
            lambda i: f"{zones[codes[i]]} in {parents[above[i]]} and {parents[parent[codes[i]]]}",
        )

    def with_finer_level(self, zones: Level, leaf_of: Ints) -> "Geography":
        """Add a level below the leaves, which has no column. ``leaf_of`` ascends, and leaves none out."""
        geography = copy(self)
        geography.levels = [*self.levels, zones.name]
        geography.zones = [*self.zones, zones]
        geography.starts = [*(np.searchsorted(leaf_of, starts) for starts in self.starts), np.arange(len(zones) + 1)]
        return geography

    def within(self, coarse: int, fine: int, first: int = 0, end: int | None = None) -> Ints:
        """Return the first ``fine`` zone of each ``coarse`` zone from ``first`` to ``end``, and the end of the last."""
        return np.searchsorted(self.starts[fine], self.starts[coarse][first : None if end is None else end + 1])

    def above(self, fine: int, coarse: int, first: int = 0, end: int | None = None) -> Ints:
        """Return the ``coarse`` zone that holds each ``fine`` zone from ``first`` to ``end``."""
        return np.searchsorted(self.starts[coarse], self.starts[fine][:-1][first:end], "right") - 1


def with_coarser_levels(table: Table, listing: Table, levels: Sequence[str]) -> Table:
    """Add the levels of a ``listing`` to a table that shares the finest of them."""
    listed = [level for level in levels if listing.find(level) is not None]
    if not listed or table.find(listed[-1]) is None:
        listing.header(levels[-1])  # which says that it lacks that column
    geography = Geography(listing, listed)
    zone = geography.zones[-1].locate(table)
    table = table.without(filter(None, map(table.find, listed)))
    for i, level in enumerate(listed):
        zones = geography.zones[i].values.take(geography.above(len(listed) - 1, i)[zone])
        table = table.with_column(level, zones.to_pandas().set_axis(table.index))
    return table
