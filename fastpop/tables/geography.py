"""Nested levels of zones, in an order in which every zone's descendants are consecutive."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Codes, Ints
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels import Labels
from fastpop.tables.table import Table


class Geography:
    """Levels are numbered from the coarsest. A *leaf* is a zone of the finest level.

    Attributes
    ----------
    zones : for each level, its zones.
    starts : for each level, the first leaf of each zone, and then the number of leaves.
    """

    def __init__(self, table: Table, levels: Sequence[str]) -> None:
        self.name, self.levels = table.name, list(levels)
        if not len(table):
            raise InputError(f"{table.name} has no rows. It must list the zones.")
        coded = [table.labels(level, sort=True) for level in levels]
        for level in range(1, len(levels)):
            self._require_one_parent(level, *coded[level], *coded[level - 1])
        rows = np.empty(len(coded[-1][1]), np.int64)
        rows[coded[-1][0]] = np.arange(len(table))
        rows = rows[np.lexsort([codes[rows] for codes, _ in reversed(coded)])]
        self.zones: list[Labels] = []
        self.starts: list[Ints] = []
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

    def within(self, coarse: int, fine: int) -> Ints:
        """Return the first ``fine`` zone of each ``coarse`` zone, and then the number of ``fine`` zones."""
        return np.searchsorted(self.starts[fine], self.starts[coarse])

    def above(self, fine: int, coarse: int, first: int = 0, end: int | None = None) -> Ints:
        """Return the ``coarse`` zone that holds each ``fine`` zone from ``first`` to ``end``."""
        return np.searchsorted(self.starts[coarse], self.starts[fine][:-1][first:end], "right") - 1

    def locate(self, table: Table, level: int) -> Codes:
        """Return the zone of each row of a table."""
        codes, labels = table.labels(self.levels[level])
        found = self.zones[level].find(labels)
        problem = f"{table.name} has a {self.levels[level]} that is not in {self.name}"
        refuse_each(problem, "Add the zone there, or remove its rows.", found < 0, labels.__getitem__)
        return found[codes]

    def describe(self, level: int, zone: int) -> str:
        return f"{self.levels[level]} {self.zones[level][zone]}"
