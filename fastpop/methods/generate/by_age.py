"""The tables of heads, singles and positions, as targets for the statuses or as chances for algorithm 3."""

from typing import Any

import numpy as np

from fastpop.arrays import Array, Floats
from fastpop.errors import Findings, InputError, nearest, number
from fastpop.kernels.families import statuses as s
from fastpop.methods.generate import assumptions
from fastpop.methods.generate.census import Census
from fastpop.tables.counts import CountGrid, scaled

HEADS = [s.ALONE, s.COUPLE_HEAD, s.LONE_PARENT, s.OTHER_HEAD]
POSITIONS = {
    "couple": [s.COUPLE_HEAD, s.SPOUSE],
    "single_parent": [s.LONE_PARENT],
    "child": [s.OFFSPRING],
    "other": [s.ALONE, s.OTHER_HEAD, s.LODGER],
}


class AgeTable:
    """One such table. ``cells`` (ages, statuses) is the category that a person counts towards, or -1."""

    def __init__(self, key: str, counts: CountGrid, census: Census, findings: Findings) -> None:
        self.key = key
        self.counts = counts
        self.band = counts.bands["age"].locate(np.arange(census.ages))
        self.cells = np.full((census.ages, s.STATUSES), -1)
        for row, statuses in enumerate(self._statuses()):
            self.cells[:, statuses] = np.where(self.band < 0, -1, row * counts.shape[-1] + self.band)[:, None]
        self.totals: Any = {
            "heads": census.household_totals,
            "singles": census.households[:, 0] * (census.largest[0] == 1),
        }.get(key)
        if key == "singles" and census.largest[0] > 1:
            self.totals = None
        widths = census.highs - census.lows + 1
        by_age = np.zeros(census.ages)
        for low, width, total in zip(census.lows, widths, census.persons.sum(axis=(0, 1)), strict=True):
            by_age[low : low + width] = total / width
        self.rates = None if counts.zonal else self._rates(by_age)
        self.disagrees = census.disagrees.copy()
        if counts.zonal:
            findings.warn_each(
                f"{counts.name} has empty or suppressed cells, which are left uncontrolled",
                "",
                counts.gaps,
                census.zones.describe,
            )
        if counts.zonal and self.totals is not None:
            leeway = 1.5 if census.sizes.has_decimals else 0.5  # the totals are then rounded, by up to one
            differences = counts.totals - self.totals
            gaps = np.where((np.abs(differences) >= leeway) & (counts.gaps == 0), differences, 0)
            self.disagrees |= gaps != 0
            findings.warn_each(
                f"{counts.name} disagrees with {census.sizes.name}, and is scaled to it",
                "",
                gaps,
                lambda z: f"{census.zones.describe(z)} has {number(counts.totals[z])} against {number(self.totals[z])}",
            )

    def _statuses(self) -> list[list[int]]:
        if self.key != "positions":
            return [HEADS if self.key == "heads" else [s.ALONE]]
        labels = self.counts.labels["position"].text.to_pylist()
        names = ["_".join(label.casefold().replace("-", " ").split()) for label in labels]
        for label, name in zip(labels, names, strict=True):
            if name not in POSITIONS or names.count(name) > 1:
                raise InputError(f"{self.counts.name} has the position {label!r}. {nearest(name, POSITIONS)}")
        return [POSITIONS[name] for name in names]

    def _rates(self, by_age: Floats) -> Floats:
        """Return a national table as shares of the persons in each band."""
        table = self.counts.overall().reshape(-1, self.counts.shape[-1])
        bands = self.counts.shape[-1]
        persons = np.maximum(np.bincount(self.band + 1, by_age, bands + 1)[1:], 1e-9)
        regional = table.sum() >= 0.5 * persons.sum() and (table.sum(axis=0) <= 1.1 * persons + 2).all()
        if self.totals is not None or regional:
            return np.asarray(table / persons)
        # A larger country's table: it divides those who typically have any of its positions.
        typical = (assumptions.status_shares(len(by_age)) * (self.cells >= 0)).sum(axis=1)
        listed = np.bincount(self.band + 1, by_age * typical, bands + 1)[1:] / persons
        return np.asarray(table / np.maximum(table.sum(axis=0), 1e-300) * listed)

    def stated(self, run: slice, pyramids: Array) -> Floats:
        """Return (zones, categories): the counts as given, or what a national table means for these pyramids."""
        if self.rates is None:
            return self.counts.dense(run).reshape(len(pyramids), -1)
        by_band = pyramids.sum(axis=1) @ (self.band[:, None] == np.arange(self.counts.shape[-1])).astype(np.int64)
        expected = (self.rates * by_band[:, None]).reshape(len(pyramids), -1)
        return expected if self.totals is None else scaled(expected, self.totals[run])

    def targets(self, run: slice, pyramids: Array) -> Floats:
        """Return what to aim at: scaled to the households, and NaN for a zone of which the table says nothing."""
        stated = self.stated(run, pyramids)
        if self.totals is None:
            return np.where(stated.any(axis=1, keepdims=True), stated, np.nan)
        whole = np.where(np.isnan(stated).any(axis=1, keepdims=True), stated, scaled(stated, self.totals[run]))
        return np.where(stated.any(axis=1, keepdims=True), whole, np.nan)


def expected_by_age(table: AgeTable | None, statuses: list[int], run: slice, pyramids: Array) -> Floats:
    """Return (zones, ages): how many have these statuses, with a table's counts spread over its bands' persons."""
    typical = pyramids.sum(axis=1) * assumptions.status_shares(pyramids.shape[2])[:, statuses].sum(axis=1)
    if table is None:
        return np.asarray(typical)
    cells = table.cells[:, statuses[0]]
    persons = pyramids.sum(axis=1)
    in_band = (persons @ (cells[:, None] == cells).astype(np.int64)).clip(1)
    spread = table.targets(run, pyramids)[:, cells] * persons / in_band
    unlisted = typical * (table.key == "positions")
    return np.where(cells < 0, unlisted, np.where(np.isnan(spread), typical, spread))
