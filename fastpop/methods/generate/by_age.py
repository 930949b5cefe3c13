"""The further tables of generate, by age and by type of household, as targets."""

import numpy as np

from fastpop.arrays import Array, Floats, run_starts, sum_runs
from fastpop.errors import Findings, InputError
from fastpop.kernels.families import kinship as s
from fastpop.methods.generate.assumptions import status_shares
from fastpop.methods.generate.census import Census, known_names, match_sexes
from fastpop.methods.generate.make_ups import SINGLE, TYPES, list_make_ups
from fastpop.tables.counting.counts import CountGrid, scaled
from fastpop.tables.labels.bands import Bands

ANY_SIZE = 3  # from which every type but the single and the couple is possible

TRACE = 1e-9  # keeps a sum that is divided by above 0
# A table without zones is the region's own if it counts this share of its persons, and hardly more of any age.
LEAST_COVER = 0.5
MOST_COVER = 1.1
HEADS = [s.ALONE, s.COUPLE_HEAD, s.LONE_PARENT, s.OTHER_HEAD]
POSITIONS = {
    "couple": [s.COUPLE_HEAD, s.SPOUSE],
    "single_parent": [s.LONE_PARENT],
    "child": [s.OFFSPRING],
    "other": [s.ALONE, s.OTHER_HEAD, s.LODGER],
}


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


class AgeTable:
    """One such table, as *rows* of positions or sizes, and *columns* of sexes and bands of ages.

    Attributes
    ----------
    column_of : (codes) each one's column, or -1.
    totals : (zones) what the table must add up to, if that is known.
    """

    def __init__(self, name: str, key: str, counts: CountGrid, census: Census, findings: Findings) -> None:
        self.name = name
        self.key = key
        self.counts = counts
        self.census = census
        self.sizes = counts.bands.get("size")
        self.size_cuts = np.empty(0) if self.sizes is None else _ends(self.sizes)
        self.rows = counts.shape[0] if key == "positions" or self.sizes else 1
        self.columns = counts.size // self.rows
        self.row_of_status = self._rows_of_statuses()
        self.column_of, has_all_sexes = self._columns()
        self.in_column = (self.column_of[:, None] == np.arange(self.columns)).astype(np.float64)
        has_couples = key == "positions" and self.row_of_status[s.SPOUSE] >= 0
        self.has_couples_by_sex = has_couples and counts.zonal and "sex" in counts.columns and has_all_sexes
        has_all_sizes = self.sizes is None or (self.sizes.locate(census.smallest) >= 0).all()
        totals = {"heads": census.household_totals, "singles": census.alone}.get(key)
        self.totals = totals if has_all_sexes and has_all_sizes else None
        self.rates = None if counts.zonal else self._rates()
        self.disagrees = census.disagreement(counts, self.totals, findings)

    def _rows_of_statuses(self) -> Array:
        if self.key == "positions":
            statuses = [POSITIONS[name] for name in known_names(self.counts, "position", POSITIONS)]
        else:
            statuses = [HEADS if self.key == "heads" else [s.ALONE]]
        row_of = np.full(s.STATUSES, -1)
        for row, status_row in enumerate(statuses):
            row_of[status_row] = row
        return row_of

    def _columns(self) -> tuple[Array, bool]:
        census = self.census
        male, age = np.divmod(np.arange(census.sexes * census.ages), census.ages)
        bands = self.counts.bands.get("age")
        band = bands.locate(age) if bands else np.zeros(len(age), np.int32)
        if "sex" not in self.counts.columns or census.sex_labels is None:
            return band, True
        sex = match_sexes(self.counts, census.sex_labels)[male]
        column = sex * (len(bands.lows) if bands else 1) + band
        return np.where((sex < 0) | (band < 0), -1, column), bool((sex >= 0).all())

    def cells(self, codes: Array, statuses: Array, sizes: Array) -> Array:
        """Return the category that each person counts towards, or -1. ``sizes`` are those of their households."""
        row = self.row_of_status[statuses]
        if self.sizes:
            row = np.where(row < 0, -1, self.sizes.locate(sizes))
        column = self.column_of[codes]
        return np.where((row < 0) | (column < 0), -1, row * self.columns + column)

    def _rates(self) -> Floats:
        """Return a national table as shares of the persons in each column."""
        by_code = self.census.region()
        table = self.counts.overall().reshape(self.rows, self.columns)
        persons = np.maximum(by_code @ self.in_column, TRACE)
        is_of_region = (
            table.sum() >= LEAST_COVER * persons.sum() and (table.sum(axis=0) <= MOST_COVER * persons + 2).all()
        )
        if self.totals is not None or is_of_region:
            return np.asarray(table / persons)
        # A larger country's table: it divides those who typically have any of its positions.
        typical = status_shares(self.census.sexes, self.census.ages)[:, self.row_of_status >= 0].sum(axis=1)
        listed = (by_code * typical) @ self.in_column / persons
        return np.asarray(table / np.maximum(table.sum(axis=0), TRACE) * listed)

    def _persons(self, pyramids: Array) -> Array:
        """Return (zones, columns)."""
        runs = run_starts(self.column_of)
        return np.asarray(sum_runs(pyramids.T, runs).T @ self.in_column[runs[:-1]].astype(np.int64))

    def stated(self, run: slice, pyramids: Array) -> Floats:
        """Return (zones, categories): the counts as given, or what a national table means for these pyramids."""
        if self.rates is None:
            return self.counts.by_zone(run)
        expected = (self.rates * self._persons(pyramids)[:, None]).reshape(len(pyramids), -1)
        return expected if self.totals is None else scaled(expected, self.totals[run])

    def targets(self, run: slice, pyramids: Array) -> Floats:
        """Return what to aim at: scaled to the households, and NaN for a zone of which the table says nothing."""
        stated = self.stated(run, pyramids)
        whole = stated
        if self.totals is not None:
            whole = np.where(np.isnan(stated).any(axis=1, keepdims=True), stated, scaled(stated, self.totals[run]))
        return np.where(stated.any(axis=1, keepdims=True), whole, np.nan)

    def spread(self, status: int, run: slice, pyramids: Array) -> Floats:
        """Return (zones, codes): the counts that hold a status, spread over each column's persons; NaN for none."""
        targets = self.targets(run, pyramids).reshape(len(pyramids), self.rows, self.columns)
        row = self.row_of_status[status]
        if row < 0:
            return np.full(pyramids.shape, np.nan)
        counts = targets[:, row] if self.key == "positions" else targets.sum(axis=1)
        shares = (counts / self._persons(pyramids).clip(1))[:, self.column_of]
        return np.where(self.column_of < 0, np.nan if self.key == "positions" else 0.0, shares * pyramids)


def _ends(bands: Bands) -> Array:
    ends = np.union1d(bands.lows, bands.highs + 1)
    return ends[np.isfinite(ends)]
