"""The table of households by type, and optionally by size."""

import numpy as np

from fastpop.arrays import Array, Floats
from fastpop.errors import Findings, InputError
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.labelling import known_names
from fastpop.methods.generate.make_ups import SINGLE, TYPES, list_make_ups
from fastpop.tables.counting.counts import CountGrid, scaled

ANY_SIZE = 3  # from which every type but the single and the couple is possible


class TypeTable:
    def __init__(self, name: str, counts: CountGrid, census: Census, findings: Findings) -> None:
        self.name = name
        self.counts = counts
        self.census = census
        self.bands = counts.bands.get("size")
        listed = [TYPES.index(name) for name in known_names(counts, "type", TYPES)]
        self._label_of = np.full(len(TYPES), -1)
        self._label_of[listed] = np.arange(len(listed))
        self.is_complete = len(listed) == len(TYPES)
        self._require_possible()
        totals = census.household_totals if self.is_complete else np.minimum(census.household_totals, counts.totals)
        self.disagrees = census.disagreement(counts, totals if counts.zonal else None, findings)

    def _require_possible(self) -> None:
        if self.bands is None:
            return
        sizes = np.unique([*range(1, ANY_SIZE + 1), *self.bands.lows.clip(1)]).astype(np.int64)
        make_ups = list_make_ups(sizes)
        is_possible = np.isin(np.arange(self.counts.size), self.cells(make_ups.types, make_ups.size))
        for cell in np.flatnonzero((self.counts.overall().ravel() > 0) & ~is_possible)[:1]:
            raise InputError(
                f"{self.counts.name} counts households of {self.counts.categories[cell]!r}, "
                "a size that the type cannot have. Correct the size or the type."
            )

    def cells(self, types: Array, sizes: Array) -> Array:
        """Return the category of each household, or -1."""
        return self.counts.cells([self._label_of[types], *([self.bands.locate(sizes)] if self.bands else [])])

    def stated(self, run: slice, sizes: Array, by_size: Array) -> Floats:
        """Return (zones, categories): the counts as given, or what a national table means for these sizes."""
        counts = self.counts.by_zone(run)
        if self.counts.zonal:
            return counts
        class_of_size: Array
        if self.bands:
            class_of_cell, class_of_size = self.counts.codes[:, 1], self.bands.locate(sizes)
        else:
            class_of_cell, class_of_size = self.counts.codes[:, 0] != self._label_of[SINGLE], sizes > 1
        households = by_size @ (class_of_size[:, None] == class_of_cell).astype(np.int64)
        in_class = np.bincount(class_of_cell, np.nan_to_num(counts[0]))[class_of_cell.astype(int)]
        return np.asarray(households * counts / np.where(in_class > 0, in_class, np.nan))

    def targets(self, run: slice, sizes: Array, by_size: Array) -> Floats:
        """Return what to aim at."""
        return self.zonal_targets(run) if self.counts.zonal else self.stated(run, sizes, by_size)

    def zonal_targets(self, run: slice) -> Floats:
        """Return the counts scaled to the households, and NaN for a zone of which the table says nothing."""
        counts = self.counts.by_zone(run)
        households = self.census.household_totals[run]
        totals = households if self.is_complete else np.minimum(households, self.counts.totals[run])
        whole = np.where(np.isnan(counts).any(axis=1, keepdims=True), counts, scaled(counts, totals))
        return np.where(counts.any(axis=1, keepdims=True), whole, np.nan)
