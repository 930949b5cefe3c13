"""The tables of heads, singles and positions, as targets for the statuses or as chances for algorithm 3."""

import numpy as np

from fastpop.arrays import Array, Floats, run_starts, sum_runs
from fastpop.errors import Findings
from fastpop.kernels.families import statuses as s
from fastpop.methods.generate.assumptions import status_shares
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.labelling import known_names, match_sexes
from fastpop.tables.counting.counts import CountGrid, scaled
from fastpop.tables.labels.bands import Bands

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
