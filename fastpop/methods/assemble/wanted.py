"""The households wanted, by type, and the other columns of their table."""

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Floats, Seeds, plain
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.integerize.spread import list_classes
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.methods.pools.recipes import Recipes
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import numbered_streams
from fastpop.tables.output import gather
from fastpop.tables.table import Table


class Wanted:
    def __init__(self, table: Table, zones: Level, recipes: Recipes) -> None:
        self.further = table.others(["type", "size", "count", zones.name])
        self.counts = counts = CountGrid(table, zones, ["type", "size", *self.further], ["size"], complete=True)
        require_within(f"The total of {table.name}", counts.totals.sum(), MAX_RUN_ROWS)
        recipe = recipes.find(counts.labels["type"], table.name)
        sizes = counts.bands["size"]
        top = sizes.highs[-1] if sizes.highs[-1] < np.inf else max(2 * sizes.lows[-1], sizes.lows[-1] + 4)
        self.types, type_of = recipes.list_types(sizes, int(min(top, 2 * sizes.lows[-1] + 20)))
        stated = np.zeros(type_of.shape)
        stated[recipe] = counts.overall().reshape(*counts.shape[:2], -1).sum(axis=2)
        recipes.require_possible(stated * (type_of < 0), sizes, table.name)
        self.type_of_cell = type_of[recipe].ravel()
        self.names = [
            f"{recipes.names[r]}, {sizes.labels[b] if b >= 0 else size}"
            for r, size, b in zip(
                self.types.recipe, self.types.smallest, sizes.locate(self.types.smallest), strict=True
            )
        ]
        self.overall = self._by_type(counts.overall()[None])[0]

    def _by_type(self, counts: Array) -> Floats:
        cells = counts.reshape(len(counts), len(self.type_of_cell), -1)
        by_type = np.zeros((len(counts), len(self.names) + 1, cells.shape[2]))
        by_type[:, self.type_of_cell] = cells
        return by_type[:, :-1]

    def in_full(self, run: slice) -> Floats:
        """Return (zones, types, combinations of the other columns)."""
        return self._by_type(self.counts.dense(run))

    def locate(self, recipe: Array, size: Array) -> Array:
        span = self.types.largest.max() + 1
        return np.searchsorted(self.types.recipe * span + self.types.smallest, recipe * span + size, "right") - 1

    def deal(self, run: slice, cell: Array, seeds: Seeds) -> tuple[dict[str, pa.Array], Array]:
        """Give the other columns to households, by ``cell`` (zone and type), in the proportions wanted.

        Also return the counts, as ``in_full`` does. A type that nobody wanted follows the whole table.
        """
        shares = self.in_full(run)
        for wider in (self.overall, self.overall.sum(axis=0), 1.0):
            shares = np.where(shares.any(axis=2, keepdims=True), shares, wider)
        shares = plain(shares.reshape(-1, shares.shape[2]), np.float64)
        (order, starts) = group_rows(cell, len(shares))
        copies = np.empty(shares.shape, np.int64)
        seeds = (seeds[:, None] ^ numbered_streams(0, "types", len(self.names))).ravel()
        round_systematic(shares, np.diff(starts), seeds, copies)
        drawn, values = np.empty((2, len(cell)), np.int32)
        list_classes(copies, seeds, drawn)
        values[order] = drawn
        codes = np.unravel_index(values, self.counts.shape[2:])
        return {
            name: gather(self.counts.labels[name].values, code) for name, code in zip(self.further, codes, strict=True)
        }, copies
