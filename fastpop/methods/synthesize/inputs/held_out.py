"""Controls that are only held against the result. Each area counts its own rows, which are added up at the end."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Floats
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.sample import ByRow
from fastpop.tables.counting.counts import scaled
from fastpop.tables.geography.zones import Geography
from fastpop.tables.labels.classes import number_alike

AreaCounts = tuple[int, list[list[float]]]  # the first zone, and (zones, categories) from there on
MOST_CELLS = 1 << 22  # of zones by patterns at a time: 32 MB


class HeldOut:
    def __init__(self, counted: Counted, table_geography: Geography, geography: Geography) -> None:
        """``table_geography`` may be a whole region that the run has no level for."""
        self.targets = counted.targets
        self.pattern_of: ByRow = counted.pattern_of
        patterns = counted.patterns
        self.base_of = None  # of shares that do not add up to their base, and of means. The bases are counted last
        if counted.bases and (self.targets.sums or not (self.targets.disjoint and len(self.targets.categories) > 1)):
            self.base_of = counted.bases.base_of
            self.pattern_of, examples = number_alike(
                [counted.pattern_of, *counted.bases.by_row], len(counted.pattern_of)
            )
            by_base = (by_row[examples] for by_row in counted.bases.by_row)
            patterns = np.column_stack([patterns[counted.pattern_of[examples]], *by_base])
        self.amounts = Amounts(patterns, np.arange(patterns.shape[1], dtype=np.int32))
        self.guess = np.empty(0)
        self.zones = table_geography.zones[self.targets.level]
        self.zone_of_leaf = np.zeros(len(geography.zones[-1]), np.int64)
        if table_geography is geography:
            self.zone_of_leaf = geography.above(len(geography.levels) - 1, self.targets.level)

    def with_rows(self, pattern_of: ByRow) -> "HeldOut":
        control = copy(self)
        control.pattern_of = pattern_of
        return control

    def with_zones(self, zone_of_leaf: Array) -> "HeldOut":
        control = copy(self)
        control.zone_of_leaf = zone_of_leaf.astype(np.int64)
        return control

    def count(self, leaves: Array, rows: Array, weights: Floats | None) -> AreaCounts:
        """Add up these sample rows, each in its leaf."""
        if not len(rows):
            return 0, []
        zones = self.zone_of_leaf[leaves]
        if (np.diff(zones) < 0).any():  # those of a crosswalk
            order = np.argsort(zones, kind="stable")
            zones, rows, weights = zones[order], rows[order], None if weights is None else weights[order]
        patterns = len(self.amounts)
        step = MOST_CELLS // patterns + 1
        results = []
        for first in range(zones[0], zones[-1] + 1, step):
            count = min(step, zones[-1] + 1 - first)
            in_step = slice(*np.searchsorted(zones, [first, first + count]))
            cells = (zones[in_step] - first) * patterns + self.pattern_of.take(rows[in_step])
            by_pattern = np.bincount(cells, None if weights is None else weights[in_step], count * patterns)
            results += self.amounts.results(by_pattern.reshape(count, patterns)).tolist()
        return int(zones[0]), results

    def with_guess(self, own_rows: Sequence[Codes], weights: Floats, subsample_of: Array, sizes: Floats) -> "HeldOut":
        """Add what the zones would have if each were like its subsample's own rows. The last two are by leaf."""
        patterns = len(self.amounts)
        means = np.zeros((len(own_rows), self.amounts.dense.shape[1]))
        for mean, rows in zip(means, own_rows, strict=True):
            by_pattern = np.bincount(self.pattern_of.take(rows), weights[rows], patterns)
            mean[:] = self.amounts.results(by_pattern[None])[0] / by_pattern.sum()
        control = copy(self)
        control.guess = np.column_stack(
            [np.bincount(self.zone_of_leaf, sizes * mean[subsample_of], len(self.zones)) for mean in means.T]
        )
        return control

    def block(self, areas: list[AreaCounts], has_margins: bool) -> FitBlock:
        targets = self.targets
        results = np.zeros((len(targets.values), self.amounts.dense.shape[1]))
        for first, counts in areas:
            if counts:
                results[first : first + len(counts)] += counts
        stated = targets.values
        guess = self.guess
        if self.base_of is None and targets.disjoint and not targets.sums and len(targets.categories) > 1:
            guess = np.nan_to_num(scaled(guess, results.sum(axis=1)))  # it shares out as many as the population has
        margins = np.full(stated.shape, np.nan) if targets.margins is None else targets.margins
        if self.base_of is not None:
            results, bases = np.hsplit(results, [len(targets.categories)])
            factors = np.column_stack([bases, np.ones(len(bases))])[:, self.base_of]
            stated, margins = stated * factors, margins * factors
            guess, bases = np.hsplit(guess, [len(targets.categories)])
            guess = guess * factors / np.column_stack([bases.clip(TINIEST), np.ones(len(bases))])[:, self.base_of]
        elif targets.rescale:
            scale = scaled(stated, np.where(np.isnan(stated), 0, results).sum(axis=1))
            margins = margins * np.divide(scale, stated, out=np.ones(stated.shape), where=stated > 0)
            stated = scale
        return FitBlock(
            control=targets.name,
            level=self.zones.name,
            zones=self.zones.text,
            categories=targets.categories,
            targets=stated,
            results=results,
            causes=Cause.HELD_OUT,
            binding=False,
            validates=True,
            guess=guess,
            labels=targets.labels,
            margins=margins if has_margins else None,
        )
