"""The pyramid and the sizes: who there is, and in how many households."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, first_of, offsets
from fastpop.errors import Findings, InputError, nearest, number
from fastpop.kernels.families.pyramid import BandShapes
from fastpop.kernels.households.seats import AGES
from fastpop.limits import MAX_HOUSEHOLD_SIZE, MAX_RUN_ROWS, require_within
from fastpop.tables.counting.counts import CountGrid, round_in_order, round_to_totals
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.codes import mark_men, women_first
from fastpop.tables.labels.encoding import Labels, draw_start

TRACE = 1e-9  # of the densest year: shapes a band in which the detail has nobody

NO_LIMIT = 1 << 40


LEAST_OPEN_YEARS = 4  # beyond its start, for an open band of ages that starts near max_age


def _plain_density(ages: int, open_from: float) -> Floats:
    """Level, and falling to 0 over an open band."""
    years = np.arange(ages)
    return np.where(years >= open_from, (ages - 0.5 - years) / max(ages - open_from, 1), 1.0)


def densities(sexes: Labels | None, ages: int, open_from: int, detail: CountGrid | None) -> Floats:
    """Return (sexes, ages). Only the proportions within a band of the zones' table count."""
    density = np.tile(_plain_density(ages, open_from), (len(sexes) if sexes else 1, 1))
    if detail is None:
        return density
    bands = detail.bands["age"]
    band = bands.locate(np.arange(ages))
    counts = detail.overall().reshape(-1, len(bands.lows))
    if not counts.any():
        raise InputError(f"{detail.name} has no positive count.")
    if sexes and "sex" in detail.labels:
        counts = np.vstack([counts, np.zeros(len(bands.lows))])[match_sexes(detail, sexes)]
    within = _plain_density(ages, bands.lows[-1] if bands.highs[-1] == np.inf else ages)
    shares = np.where(band < 0, 0, within / np.bincount(band + 1, within)[band + 1])
    return np.asarray(counts[:, band] * shares / counts.max() + TRACE * density)


def shape_bands(bands: Array, sexes: int, density: Floats) -> BandShapes:
    """``bands`` are (bands, 2): the first and last year of each. The zones' table has one or two ``sexes``."""
    all_codes = np.arange(density.size).reshape(sexes, -1, density.shape[1])
    codes = [by_sex[:, low : high + 1].ravel() for by_sex in all_codes for low, high in bands.tolist()]
    running = [np.cumsum(density.ravel()[code]) for code in codes]
    return BandShapes(
        offsets([len(code) for code in codes]),
        np.concatenate(codes),
        np.concatenate([sums / sums[-1] for sums in running]),
    )


class PyramidOptions(NamedTuple):
    male: str | int | None
    max_age: int
    detail: CountGrid | None  # a finer table of ages, without zones


def whole_by_zone(counts: CountGrid, zones: Level, seed: int) -> Ints:
    """Round so that the region's total holds, and within that each zone's."""
    require_within(f"The total of {counts.name}", counts.totals.sum(), MAX_RUN_ROWS)
    values = counts.dense(slice(0, len(zones)))
    if not counts.has_decimals:
        return values.astype(np.int64)
    totals = round_in_order(counts.totals, draw_start(seed, "totals"))
    whole = round_to_totals(values.reshape(len(zones), -1), totals, draw_start(seed, f"counts by {counts.columns}"))
    return whole.reshape(values.shape)


class Census:
    """Attributes
    ----------
    persons : (zones, sexes, bands), in bands from ``lows`` to ``highs``, which may be finer than the pyramid's. It
        has one sex where only the detail tells them apart.
    households : (zones, size classes), from ``smallest`` to ``largest``; nothing where the sizes are national.
    alone : (zones) the households of one person, if a table says.
    """

    def __init__(self, zones: Level, tables: Mapping[str, CountGrid], options: PyramidOptions, seed: int) -> None:
        self.zones = zones
        self.pyramid = tables["ages"]
        self.sizes = tables["sizes"]
        self.detail = options.detail
        self.seed = seed
        self._count_persons(options)
        self._count_households(self.sizes if self.sizes.zonal else tables["types"])

    def _count_persons(self, options: PyramidOptions) -> None:
        ages = self.pyramid
        bands = ages.bands["age"]
        top = bands.highs[-1]
        if top == np.inf:
            last = (self.detail or ages).bands["age"].lows[-1]
            top = max(options.max_age, bands.lows[-1] + LEAST_OPEN_YEARS, min(last, AGES - 1))
        if bands.lows[0] < 0 or top >= AGES:
            raise InputError(f'{ages.name}: ages must lie between 0 and {AGES - 1}. Write the last band as "85+".')
        self.ages = int(top) + 1
        self.lows = bands.lows.astype(np.int64)
        self.highs = np.minimum(bands.highs, top).astype(np.int64)
        self.open_from = int(self.lows[-1]) if bands.highs[-1] == np.inf else AGES
        by_sex = first_of([table for table in (ages, self.detail) if table and "sex" in table.labels])
        self.sex_labels = women_first(by_sex.labels["sex"], options.male, by_sex.name) if by_sex else None
        self.sexes = len(self.sex_labels) if self.sex_labels else 1
        persons = whole_by_zone(ages, self.zones, self.seed)
        self.persons = persons[:, None]
        if by_sex is ages and self.sex_labels:
            self.persons = persons[:, ages.code("sex", self.sex_labels)]
        self.population = self.persons.sum(axis=(1, 2))

    def _count_households(self, counted: CountGrid) -> None:
        classes = self.sizes.bands["size"]
        if classes.lows[0] < 1:
            raise InputError(
                f"{self.sizes.name} has the size {classes.labels[0]!r}. A household has at least one person."
            )
        require_within(f"The largest size in {self.sizes.name}", classes.lows[-1], MAX_HOUSEHOLD_SIZE)
        self.counted = counted
        self.smallest = classes.lows.astype(np.int64)
        self.largest = np.minimum(classes.highs, NO_LIMIT).astype(np.int64)
        households = whole_by_zone(counted, self.zones, self.seed).reshape(len(self.zones), -1)
        self.household_totals = np.clip(households.sum(axis=1), self.population > 0, self.population)
        mean_sizes = self.population / np.maximum(self.household_totals, 1)
        crowded = self.zones.describe(int(mean_sizes.argmax()))
        require_within(f"The number of persons a household in {crowded}", mean_sizes.max().round(), MAX_HOUSEHOLD_SIZE)
        self.households = households if self.sizes.zonal else households[:, :0]
        self.alone = households[:, 0] if self.sizes.zonal and self.largest[0] == 1 else None
        self.disagrees = self.household_totals != households.sum(axis=1)
        if self.sizes.zonal:
            least = households @ self.smallest
            most = households @ self.largest.astype(float)
            self.disagrees = (self.population < least) | (self.population > most)

    def band_shapes(self) -> BandShapes:
        bands = np.column_stack([self.lows, self.highs])
        return shape_bands(
            bands, self.persons.shape[1], densities(self.sex_labels, self.ages, self.open_from, self.detail)
        )

    def region(self) -> Floats:
        """Return (codes): the persons that all zones together are expected to have."""
        shapes = self.band_shapes()
        shares = np.diff(shapes.running, prepend=0)
        shares[shapes.starts[:-1]] = shapes.running[shapes.starts[:-1]]
        persons = np.repeat(self.persons.sum(axis=0).ravel(), np.diff(shapes.starts))
        return np.bincount(shapes.codes, shares * persons, self.sexes * self.ages).astype(np.float64)

    def disagreement(self, counts: CountGrid, totals: Array | None, findings: Findings) -> Flags:
        """Warn of a further table's gaps, and where it does not add up to ``totals``. Mark the zones that conflict."""
        if not counts.zonal:
            return self.disagrees
        problem = f"{counts.name} has empty or suppressed cells, which are left uncontrolled"
        findings.warn_each(problem, "", counts.gaps, self.zones.describe)
        if totals is None:
            return self.disagrees
        leeway = 1.5 if self.counted.has_decimals else 0.5  # the totals are then rounded, by up to one
        differences = counts.totals - totals
        gaps = np.where((np.abs(differences) >= leeway) & (counts.gaps == 0), differences, 0)
        against = self.pyramid if counts is self.counted else self.counted
        findings.warn_each(
            f"{counts.name} disagrees with {against.name}, and is scaled to it",
            "",
            gaps,
            lambda z: f"{self.zones.describe(z)} has {number(counts.totals[z])} against {number(totals[z])}",
        )
        return np.asarray(self.disagrees | (gaps != 0))

    def compare_totals(self, findings: Findings) -> None:
        """The tables are compared as given, so that their rounding raises no alarm."""
        if not self.sizes.zonal:
            return
        population = self.pyramid.totals
        households = self.sizes.dense(slice(0, len(self.zones)))
        least = households @ self.smallest
        most = households @ self.largest.astype(float)
        gaps = population - np.clip(population, least, most)
        gaps *= np.abs(gaps) >= 0.5  # published decimals are rounded too
        findings.warn_each(
            f"{self.pyramid.name} has more or fewer persons than {self.sizes.name} can hold, so sizes give way",
            "Every person is kept. Check for persons in institutions.",
            gaps,
            lambda z: (
                f"{self.zones.describe(z)} has {number(population[z])} persons and room for "
                f"{number(least[z] if population[z] < least[z] else most[z])}"
            ),
        )
        spare = (population - least) / np.maximum(households[:, -1], 1)
        findings.warn_each(
            f"The open class of {self.sizes.name} takes so many persons that its households are very large",
            "Check for persons in institutions.",
            spare * (spare > self.smallest[-1] + 4) * (self.largest[-1] == NO_LIMIT) * (gaps == 0),
            lambda z: f"{self.smallest[-1] + spare[z]:.0f} on average in {self.zones.describe(z)}",
        )

    def sharpen(self, tables: Iterable[CountGrid]) -> None:
        """Split the pyramid's bands where a table of all persons from some age up has other ends."""
        for table in tables:
            bands = table.bands.get("age")
            if not (
                table.zonal and bands and bands.highs[-1] >= self.ages - 1 and set(table.columns[:-1]) <= {"sex", "age"}
            ):
                continue
            values = np.nan_to_num(table.dense(slice(0, len(self.zones)))).sum(axis=-1)
            by_sex = "sex" in self.pyramid.labels and "sex" in table.columns
            if by_sex and self.sex_labels:
                values = values[:, table.code("sex", self.sex_labels)]
            else:
                values = values.reshape(len(values), -1, values.shape[-1]).sum(axis=1, keepdims=True)
            for k in np.flatnonzero(
                ~np.isin(bands.lows, self.lows) & (bands.lows > self.lows[0]) & (bands.lows < self.ages)
            ):
                self._split(int(bands.lows[k]), values[..., k:].sum(axis=-1))

    def _split(self, age: int, older: Array) -> None:
        b = int(np.searchsorted(self.lows, age)) - 1
        if age > self.highs[b]:
            return
        in_band, above = self.persons[..., b], self.persons[..., b + 1 :].sum(axis=-1)
        start = draw_start(self.seed, f"from age {age}")
        older = np.column_stack([round_in_order(column, start) for column in older.T])
        if older.shape != in_band.shape:  # the table has no sexes: share its count between them
            both = np.clip(older[:, 0] - above.sum(axis=1), 0, in_band.sum(axis=1))
            women = round_in_order(
                both * in_band[:, 0] / np.maximum(in_band.sum(axis=1), 1), draw_start(self.seed, f"women from {age}")
            )
            older = above + np.column_stack([women, both - women])
        upper = np.clip(older - above, 0, in_band).astype(np.int64)
        self.persons = np.insert(self.persons, b + 1, upper, axis=2)
        self.persons[..., b] -= upper
        self.lows = np.insert(self.lows, b + 1, age)
        self.highs = np.insert(self.highs, b, age - 1)


def known_names(counts: CountGrid, column: str, names: Collection[str]) -> list[str]:
    """Return which of the names each label of a column is, whatever its case, spaces and hyphens."""
    labels = counts.labels[column].text.to_pylist()
    found = ["_".join(label.casefold().replace("-", " ").split()) for label in labels]
    for label, name in zip(labels, found, strict=True):
        if name not in names or found.count(name) > 1:
            raise InputError(f"{counts.name} has the {column} {label!r}. {nearest(name, names)}")
    return found


def match_sexes(counts: CountGrid, sexes: Labels) -> Array:
    """Return the table's label for each of the pyramid's sexes, or -1. "F" and "female" are the same."""
    stated = counts.labels["sex"]
    found = counts.code("sex", sexes)
    if np.count_nonzero(found >= 0) == min(len(stated), len(sexes)) and len(stated) <= 2:
        return found
    men = mark_men(stated, None)
    if len(stated) != 2 or len(sexes) != 2 or men.sum() != 1:
        raise InputError(
            f"{counts.name} has the sexes {stated.text.to_pylist()}, and the pyramid has {sexes.text.to_pylist()}. "
            "Spell them alike."
        )
    return np.argsort(men)
