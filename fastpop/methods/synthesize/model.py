"""Everything that synthesis needs to know, validated and encoded."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from fastpop.arrays import Array, Floats, apportion, offsets, sum_runs
from fastpop.errors import Findings, number
from fastpop.methods.synthesize.bounds import cut_to_capacity, multiples, row_bounds
from fastpop.methods.synthesize.control import Targets
from fastpop.methods.synthesize.pools import Bounds, Pool
from fastpop.methods.synthesize.sample import Sample
from fastpop.methods.synthesize.totals import compare_categories, reconcile, zone_sizes
from fastpop.methods.synthesize.weighting import Options, Tier, relative_importance
from fastpop.tables.classes import classify
from fastpop.tables.geography import Geography


class Model:
    """A *block* is the smallest zone that can be solved alone: a ``sample_level`` zone, or else a zone of the
    coarsest level that has categories.

    Attributes
    ----------
    sizes : the rows to make in each leaf.
    incidence : (classes, categories), with the categories of coarser levels first.
    pools, bounds : one for each block, or one for all if there is no ``sample_level``.
    """

    def __init__(
        self,
        sample: Sample,
        geography: Geography,
        counted: Sequence[tuple[Targets, Array]],
        sizing: Targets,
        sample_level: int | None,
        options: Options,
        findings: Findings,
    ) -> None:
        self.geography, self.options, self.sample_level, self.unit = geography, options, sample_level, sample.unit
        self.controls, self.sizing = [control for control, _ in counted], sizing
        self.leaf_level = len(geography.levels) - 1
        exact = zone_sizes(sizing, geography)
        self.sizes: Array = apportion(exact) if options.whole else exact

        # A total of the rows themselves follows from the sizes, so it has no place among the categories.
        fitted = [(c, rows) for c, rows in counted if not (c.is_total and c.unit == sample.unit)]
        fitted.sort(key=lambda pair: (pair[0].level, -pair[0].importance))
        self.fitted = [control for control, _ in fitted]
        widths = [len(control.categories) for control in self.fitted]
        for control, start, width in zip(self.fitted, offsets(widths).tolist(), widths, strict=False):
            control.columns = slice(start, start + width)
        class_of, self.incidence = classify(
            np.concatenate([np.empty((0, len(sample.rows)), np.int16), *(rows for _, rows in fitted)])
        )
        self.importance = relative_importance(np.repeat([c.importance for c in self.fitted], widths))
        reconcile(self.controls, sizing, self.sizes, geography, findings)
        compare_categories(self.fitted, self.incidence, geography, findings)

        levels = [control.level for control in self.fitted] or [self.leaf_level if sample_level is None else 0]
        self.block_level = levels[0] if sample_level is None else sample_level
        lots_are_leaves = options.bounded and sample_level is None
        self.cell_level = self.leaf_level if lots_are_leaves else max(levels[-1], self.block_level)
        self.pools = self._make_pools(sample, class_of, findings)
        self.bounds = [self._bound(i, findings) if options.bounded else None for i in range(len(self.pools))]
        self.sampled = np.array([self._sampled(pool) for pool in self.pools]).reshape(len(self.pools), -1)
        self._report_unsampled(findings)
        self.tiers = [self._tier(level, list(group)) for level, group in groupby(self.fitted, lambda c: c.level)]

    def totals(self, level: int) -> Array:
        return sum_runs(self.sizes, self.geography.starts[level])

    def unsampled(self, control: Targets, first: int = 0, end: int | None = None) -> Array:
        """Mark the positive targets of these zones that no row of their sample counts towards."""
        sampled = self.sampled[:, control.columns]
        if self.sample_level is not None and control.level >= self.sample_level:
            sampled = sampled[self.geography.above(control.level, self.sample_level, first, end)]
        elif self.sample_level is not None:
            sampled = sum_runs(sampled, self.geography.within(control.level, self.sample_level))[first:end] > 0
        return np.asarray((control.values[first:end] > 0) & ~sampled)

    def _tier(self, level: int, controls: list[Targets]) -> Tier:
        targets: Floats = np.hstack([control.values for control in controls])
        return Tier(level, slice(controls[0].columns.start, controls[-1].columns.stop), targets)

    def _make_pools(self, sample: Sample, class_of: Array, findings: Findings) -> list[Pool]:
        usable, level = np.flatnonzero(sample.weights > 0), self.sample_level
        if level is None:
            return [Pool(usable, class_of, sample.weights)]
        zones = sample.zones(self.geography, level, findings)[usable]
        counts = np.bincount(zones + 1, minlength=len(self.geography.zones[level]) + 1)
        own = np.split(usable[np.argsort(zones, kind="stable")], np.cumsum(counts)[:-1])[1:]
        findings.warn_each(
            f"{sample.rows.name} has no rows for some zones, which borrow the whole sample",
            "Check that both tables spell the zone alike.",
            self.totals(level) * (counts[1:] == 0),
            lambda zone: self.geography.describe(level, zone),
        )
        whole = None if counts[1:].all() else Pool(usable, class_of, sample.weights)
        return [whole if whole and not len(rows) else Pool(rows, class_of, sample.weights) for rows in own]

    def _bound(self, index: int, findings: Findings) -> Bounds:
        """Return a pool's row bounds, and lower the sizes of any lot that its cap cannot fill."""
        level = self.leaf_level if self.sample_level is None else self.sample_level
        starts = self.geography.starts[level]
        first, starts = (0, starts) if self.sample_level is None else (index, starts[index : index + 2])
        totals = sum_runs(self.sizes[starts[0] : starts[-1]], starts - starts[0])
        least, most, whole = self.options.min_weight, self.options.max_weight, self.options.whole

        def name(lot: int) -> str:
            return self.geography.describe(level, first + lot)

        weights, expansion = self.pools[index].weights, self.options.expansion
        stated = expansion.bounds(weights, totals[0]) if expansion else multiples(weights, least, most)
        bounds = row_bounds(stated, least, totals, whole, name)
        cap = "The upper bound on expansion" if expansion else f"max_weight = {most}"
        capacity = bounds.high.sum()
        shortfall = np.where(totals > capacity * (1 + 1e-12), totals - capacity, 0)
        for lot in np.flatnonzero(shortfall):
            leaves = slice(starts[lot], starts[lot + 1])
            self.sizes[leaves] = cut_to_capacity(self.sizes[leaves], capacity, whole)
        findings.warn_each(
            f"{cap} leaves too few copies to fill some zones, which fall short of their totals",
            "Raise it.",
            shortfall,
            lambda lot: f"{name(lot)} gets {number(capacity)} of {number(totals[lot])}",
        )
        return bounds

    def _sampled(self, pool: Pool) -> Array:
        return np.asarray(self.incidence[pool.classes].any(axis=0))

    def _report_unsampled(self, findings: Findings) -> None:
        for control in self.fitted:
            width = len(control.categories)
            findings.warn_each(
                f"The {control} has targets that no sample row counts towards",
                "Check the condition, merge the category with a neighbour, or use a coarser sample_level.",
                np.where(self.unsampled(control), control.values, 0).ravel(),
                lambda i, c=control, width=width: (
                    f"{c.categories[i % width]} in "  # type: ignore[misc]
                    f"{self.geography.describe(c.level, i // width)} ({number(c.values.flat[i])})"
                ),
            )
