"""A long table of counts: by zone, or national."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import InputError, refuse_each
from fastpop.kernels.core.grouping import group_rows
from fastpop.limits import require_within
from fastpop.tables.bands import Bands, has_ranges, match_labels
from fastpop.tables.labels import Labels, recode, repeats
from fastpop.tables.table import Table, row_name
from fastpop.tables.zones import Zones

MAX_CATEGORIES = 1 << 20

LOWEST = {"age": 0, "size": 1}  # where a band such as "under 5" starts


class Counts:
    """Counts by the labels in ``columns``, summed over any other column. A combination with no row is 0.

    ``banded`` columns must hold bands. Any other is read as bands if it looks like them.
    """

    def __init__(
        self, table: Table, zones: Zones, columns: Sequence[str], banded: Sequence[str] = (), *, complete: bool = False
    ) -> None:
        self.name = table.name
        self.columns = list(columns)
        self.zonal = zones.column is None or zones.in_table(table)
        if not len(table):
            raise InputError(f"{table.name} has no rows.")
        self.labels: dict[str, Labels] = {}
        self.bands: dict[str, Bands] = {}
        cell = np.zeros(len(table), np.int64)
        for name in columns:
            codes, self.labels[name] = table.labels(name, sort=True)
            if name in banded or has_ranges(self.labels[name]):
                bands = self.bands[name] = Bands.parse(
                    self.labels[name].text.to_pylist(), f"{table.name}, column {name!r}"
                ).at_least(LOWEST.get(name, -np.inf))
                codes = recode(codes, bands.ranks)
                self.labels[name] = self.labels[name].take(np.argsort(bands.ranks))
            cell = cell * len(self.labels[name]) + codes
        self.shape = tuple(map(len, self.labels.values()))
        self.size = math.prod(self.shape)
        require_within(f"The number of categories in {table.name}", self.size, MAX_CATEGORIES)
        texts = [labels.text.to_pylist() for labels in self.labels.values()]
        self.categories = [", ".join(parts) for parts in product(*texts)]
        zone = zones.locate(table) if self.zonal else np.zeros(len(table), np.int32)
        values = table.counts("count", allow_missing=not complete)
        if not table.others([*columns, "count", zones.level]):
            twice = repeats(zone * np.int64(self.size) + cell)
            problem = f"{table.name} gives a count twice"
            advice = "Keep one row for each zone and category."
            refuse_each(problem, advice, twice, lambda i: f"{self.categories[cell[i]]} in {row_name(i)}")
        order, self._starts = group_rows(zone, len(zones) if self.zonal else 1)
        self._cells = cell[order].astype(np.int32)
        self._values = values[order]
        self.has_decimals = bool((values % 1 > 0).any())
        self.totals = np.bincount(zone, np.nan_to_num(values), len(self._starts) - 1)
        self.gaps = np.bincount(zone, np.isnan(values), len(self._starts) - 1)

    def dense(self, run: slice) -> Floats:
        """Return the counts (zones, *shape) of a run of zones; NaN where a count is missing."""
        starts = self._starts[run.start : run.stop + 1] if self.zonal else self._starts
        rows = slice(starts[0], starts[-1])
        cells = np.repeat(np.arange(len(starts) - 1) * self.size, np.diff(starts)) + self._cells[rows]
        values = np.bincount(cells, self._values[rows], (len(starts) - 1) * self.size).astype(float)
        return np.broadcast_to(values.reshape(-1, *self.shape), (run.stop - run.start, *self.shape))

    def overall(self) -> Array:
        return np.bincount(self._cells, np.nan_to_num(self._values), self.size).reshape(self.shape)

    def code(self, name: str, values: Labels | Array) -> Codes:
        """Return the label of a column that each value falls under, or -1. A band falls under one that holds it."""
        values = values if isinstance(values, Labels) else Labels.encode(pd.Series(values))[1]
        return match_labels(self.labels[name], values, f"{self.name}, column {name!r}")

    def cells(self, codes: Sequence[Array]) -> Array:
        """Return the category of each row, from its label in each column; -1 if any is -1."""
        cell = np.int64(0)
        known = np.True_
        for own, count in zip(codes, self.shape, strict=True):
            cell = cell * count + own
            known = known & (own >= 0)  # type: ignore[assignment]
        return np.where(known, cell, -1)


def tabulate(zone: Array, cells: Array, zones: int, size: int) -> Array:
    """Count rows by zone and category, leaving out category -1."""
    return np.bincount(zone * np.int64(size + 1) + cells + 1, minlength=zones * (size + 1)).reshape(zones, -1)[:, 1:]


def scaled(counts: Array, totals: Array) -> Floats:
    """Scale each zone's counts to its total."""
    flat = counts.reshape(len(counts), -1)
    sums = np.nansum(flat, axis=1)
    return np.asarray(flat * (totals / np.where(sums > 0, sums, 1))[:, None]).reshape(counts.shape)
