"""Nested levels of zones, in an order in which every zone's descendants are consecutive."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Codes, Ints
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels import Labels
from fastpop.tables.table import Table

REGION = "whole region"  # the level of a control that names none


class Geography:
    """Levels are numbered from the coarsest. A *leaf* is a zone of the finest level.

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
        self.zones: list[Labels] = []
        self.starts: list[Ints] = []
        if table is not None:
            self._read(table, levels)
        if region:
            self.levels.insert(0, REGION)
            self.zones.insert(0, Labels.of(["all"]))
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
        for codes, labels in coded:
            firsts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
            self.zones.append(labels.take(codes[rows[firsts]]))
            self.starts.append(np.append(firsts, len(rows)))

    def _require_one_parent(self, level: int, codes: Codes, zones: Labels, above: Codes, parents: Labels) -> None:
        parent = np.empty(len(zones), np.int32)
        parent[codes] = above
        refuse_each(
            f"{self.name} is not a tree: a {self.levels[level]} lies in more than one {self.levels[level - 1]}",
            "List the levels from coarse to fine, and give zones identifiers that are unique in the whole region.",
            parent[codes] != above,
            lambda i: f"{zones[codes[i]]} in {parents[above[i]]} and {parents[parent[codes[i]]]}",
        )

    def within(self, coarse: int, fine: int, first: int = 0, end: int | None = None) -> Ints:
        """Return the first ``fine`` zone of each ``coarse`` zone from ``first`` to ``end``, and the end of the last."""
        return np.searchsorted(self.starts[fine], self.starts[coarse][first : None if end is None else end + 1])

    def above(self, fine: int, coarse: int, first: int = 0, end: int | None = None) -> Ints:
        """Return the ``coarse`` zone that holds each ``fine`` zone from ``first`` to ``end``."""
        return np.searchsorted(self.starts[coarse], self.starts[fine][:-1][first:end], "right") - 1

    def locate(self, table: Table, level: int) -> Codes:
        """Return the zone of each row of a table."""
        if self.levels[level] == REGION:
            return np.zeros(len(table), np.int32)
        codes, labels = table.labels(self.levels[level])
        found = self.zones[level].find(labels)
        problem = f"{table.name} has a {self.levels[level]} that is not in {self.name}"
        refuse_each(problem, "Add the zone there, or remove its rows.", found < 0, labels.__getitem__)
        return found[codes]

    def describe(self, level: int, zone: int) -> str:
        if self.levels[level] == REGION:
            return f"the {REGION}"
        return f"{self.levels[level]} {self.zones[level][zone]}"
