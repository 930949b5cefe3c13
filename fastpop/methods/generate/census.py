"""The pyramid and the sizes: who there is, and in how many households."""

from collections.abc import Iterable

import numpy as np

from fastpop.arrays import Array, Ints
from fastpop.errors import Findings, InputError, nearest, number
from fastpop.kernels.households.seats import AGES
from fastpop.limits import MAX_HOUSEHOLD_SIZE, MAX_RUN_ROWS, require_within
from fastpop.tables.counts import CountGrid
from fastpop.tables.decimals import round_in_order, round_to_totals
from fastpop.tables.geography import Level
from fastpop.tables.labels import Labels, draw_start

MEN = {
    "m",
    "male",
    "males",
    "man",
    "men",
    "h",
    "homme",
    "hommes",
    "mannen",
    "männlich",
    "hombre",
    "hombres",
    "masculin",
}
WOMEN = {"f", "female", "females", "woman", "women", "w"}
NO_LIMIT = 1 << 40


def whole_by_zone(counts: CountGrid, zones: Level, seed: int) -> Ints:
    """Round so that the region's total holds, and within that each zone's."""
    require_within(f"The total of {counts.name}", counts.totals.sum(), MAX_RUN_ROWS)
    values = counts.dense(slice(0, len(zones)))
    if not counts.has_decimals:
        return values.astype(np.int64)
    totals = round_in_order(counts.totals, draw_start(seed, "totals"))
    whole = round_to_totals(values.reshape(len(zones), -1), totals, draw_start(seed, f"counts by {counts.columns}"))
    return whole.reshape(values.shape)


def _sex_labels(ages: CountGrid, male: str | int | None) -> Labels:
    """Return the labels with the women's first."""
    labels = ages.labels["sex"]
    texts = labels.text.to_pylist()
    if len(texts) > 2:
        raise InputError(
            f"{ages.name} has the sexes {texts}, and fastpop knows two. Remove totals, or drop the column."
        )
    if male is not None:
        men = labels.find(Labels.of([male]))[0] == np.arange(len(texts))
    else:
        women = np.array([text.casefold() in WOMEN for text in texts])
        men = ~women if women.any() else np.array([text.casefold() in MEN for text in texts])
    if len(texts) == 2 and men.sum() != 1:
        raise InputError(f"Set male to the label that {ages.name} uses for men. {nearest(male or '', texts)}")
    return labels.take(np.argsort(men, kind="stable"))


class Census:
    """Attributes
    ----------
    persons : (zones, sexes, bands), in bands from ``lows`` to ``highs``, which may be finer than the pyramid's.
    households : (zones, size classes), from ``smallest`` to ``largest``.
    """

    def __init__(
        self, zones: Level, ages: CountGrid, sizes: CountGrid, male: str | int | None, max_age: int, seed: int
    ) -> None:
        self.zones = zones
        self.pyramid = ages
        self.sizes = sizes
        self.seed = seed
        bands = ages.bands["age"]
        classes = sizes.bands["size"]
        top = bands.highs[-1] if bands.highs[-1] < np.inf else max(max_age, bands.lows[-1] + 4)
        if bands.lows[0] < 0 or top >= AGES:
            raise InputError(f'{ages.name}: ages must lie between 0 and {AGES - 1}. Write the last band as "85+".')
        if classes.lows[0] < 1:
            raise InputError(f"{sizes.name} has the size {classes.labels[0]!r}. A household has at least one person.")
        require_within(f"The largest size in {sizes.name}", classes.lows[-1], MAX_HOUSEHOLD_SIZE)
        self.ages = int(top) + 1
        self.lows = bands.lows.astype(np.int64)
        self.highs = np.minimum(bands.highs, top).astype(np.int64)
        self.open_from = self.lows[-1] if bands.highs[-1] == np.inf else AGES
        self.sex_labels = _sex_labels(ages, male) if "sex" in ages.labels else None
        persons = whole_by_zone(ages, zones, seed)
        self.persons = persons[:, None] if self.sex_labels is None else persons[:, ages.code("sex", self.sex_labels)]
        self.sexes = self.persons.shape[1]
        self.households = whole_by_zone(sizes, zones, seed)
        self.smallest = classes.lows.astype(np.int64)
        self.largest = np.minimum(classes.highs, NO_LIMIT).astype(np.int64)
        self.population = self.persons.sum(axis=(1, 2))
        self.household_totals = np.clip(self.households.sum(axis=1), self.population > 0, self.population)
        mean_sizes = self.population / np.maximum(self.household_totals, 1)
        crowded = zones.describe(int(mean_sizes.argmax()))
        require_within(f"The number of persons a household in {crowded}", mean_sizes.max().round(), MAX_HOUSEHOLD_SIZE)
        least = self.households @ self.smallest
        most = self.households @ self.largest.astype(float)
        self.disagrees = (self.population < least) | (self.population > most)

    def compare_totals(self, findings: Findings) -> None:
        """The tables are compared as given, so that their rounding raises no alarm."""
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
            by_sex = self.sex_labels is not None and "sex" in table.columns
            values = values[:, table.code("sex", self.sex_labels)] if by_sex and self.sex_labels else values[:, None]
            for k in np.flatnonzero(
                ~np.isin(bands.lows, self.lows) & (bands.lows > self.lows[0]) & (bands.lows < self.ages)
            ):
                self._split(int(bands.lows[k]), values[..., k:].sum(axis=-1))

    def _split(self, age: int, older: Array) -> None:
        b = int(np.searchsorted(self.lows, age)) - 1
        if age > self.highs[b]:
            return
        own, above = self.persons[..., b], self.persons[..., b + 1 :].sum(axis=-1)
        start = draw_start(self.seed, f"from age {age}")
        older = np.column_stack([round_in_order(column, start) for column in older.T])
        if older.shape != own.shape:  # the table has no sexes: share its count between them
            both = np.clip(older[:, 0] - above.sum(axis=1), 0, own.sum(axis=1))
            women = round_in_order(
                both * own[:, 0] / np.maximum(own.sum(axis=1), 1), draw_start(self.seed, f"women from {age}")
            )
            older = above + np.column_stack([women, both - women])
        upper = np.clip(older - above, 0, own).astype(np.int64)
        self.persons = np.insert(self.persons, b + 1, upper, axis=2)
        self.persons[..., b] -= upper
        self.lows = np.insert(self.lows, b + 1, age)
        self.highs = np.insert(self.highs, b, age - 1)
