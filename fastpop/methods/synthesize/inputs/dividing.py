"""Divides the sample among the zones of the sample level, each of which may borrow the rows of others like it.

The weight goes to a bounded draw from the zones that are most like it, and to a few rows of each category that it is
short of. The draw is keyed by the zone alone, so it is the same for every seed.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Codes, Flags, Floats, systematic_sample
from fastpop.errors import Findings
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.synthesize.inputs.differences import keep_differences
from fastpop.methods.synthesize.inputs.incidence import Incidence
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.inputs.sample import Sample, Subsample
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography

# With borrow = true, the other zones count as much as so many of a zone's own rows. That suited samples of 100 to 2,000
# rows a zone, drawn from populations that are known in full.
WORTH_IN_ROWS = 300
FINENESS = 3.5  # a borrowed row has this much less weight than one of the zone's own, so the draw adds little noise
LEAST_DRAWN = 400  # for a small share
MOST_DRAWN = 2000  # which bounds the time of a fit
POOL_ROWS = 8000  # the most alike zones lend until they have so many rows: some eight for each that is drawn
CANDIDATES = 1500  # zones on either side, in the order of the geography, that are compared: all of a nation's PUMAs
ENOUGH_ROWS = 12  # of a category: with fewer, the other controls leave no choice among them


def share_borrowed(borrow: float | bool, rows: int) -> float:
    if not rows:
        return 1.0
    return WORTH_IN_ROWS / (WORTH_IN_ROWS + rows) if borrow is True else float(borrow)


class Lenders:
    def __init__(self, by_zone: list[Codes], class_of: Codes, weights: Floats, incidence: Incidence) -> None:
        """``by_zone`` has the rows of each zone that can lend any, and may end with zones that do not borrow."""
        self.by_zone = by_zone
        self.class_of = class_of
        self.weights = weights
        self.incidence = incidence
        self.counts = np.array([len(rows) for rows in by_zone])
        self.everyone = np.concatenate(by_zone)
        sums = np.array([incidence.summed(class_of[rows], weights[rows]) for rows in by_zone])
        totals = np.array([weights[rows].sum() for rows in by_zone])
        overall = sums.sum(axis=0) / totals.sum()
        means = np.where(totals[:, None] > 0, sums / np.maximum(totals, TINIEST)[:, None], overall)
        self.profiles = (means / np.sqrt(np.where(overall != 0, np.abs(overall), 1))).astype(np.float32)
        self.rows_in = cache(self._rows_in)

    def subsample(self, zone: int, borrow: float | bool, wanted: Flags, start: float) -> Subsample:
        """``wanted`` marks the categories that the zone has a target in. The draw's ``start`` is from [0, 1)."""
        native = self.by_zone[zone]
        pool = self._pool(zone)
        if not len(pool):
            return Subsample(native, self.class_of, self.weights)
        share = share_borrowed(borrow, len(native))
        count = MOST_DRAWN if share == 1 else FINENESS * len(native) * share / (1 - share)
        drawn, shares = _draw(pool, self.weights[pool], round(np.clip(count, LEAST_DRAWN, MOST_DRAWN)), start)
        in_category = self.incidence.counted(self.class_of[np.append(native, drawn)])
        for category in np.flatnonzero(wanted & (in_category < ENOUGH_ROWS)).tolist():
            rows, of_sample = self.rows_in(category)
            more, of_category = _draw(rows, self.weights[rows], ENOUGH_ROWS, start)
            is_foreign = ~np.isin(more, native)
            drawn = np.append(drawn, more[is_foreign])
            shares = np.append(shares, of_sample * of_category[is_foreign])
        drawn, position = np.unique(drawn, return_inverse=True)
        total = self.weights[native].sum() if len(native) else self.weights[drawn].sum()
        lent = np.bincount(position, shares) * (share * total / shares.sum())

        rows = np.append(native, drawn)
        weights = np.append(self.weights[native] * (1 - share), lent)
        order = np.lexsort((rows, self.class_of[rows]))
        return Subsample(rows[order], self.class_of, self.weights).with_weights(weights[order], order >= len(native))

    def _pool(self, zone: int) -> Codes:
        """Return the rows of the zones whose means are nearest in the chi-square distance."""
        others = np.arange(max(zone - CANDIDATES, 0), min(zone + CANDIDATES + 1, len(self.by_zone)))
        distances = np.square(self.profiles[others[0] : others[-1] + 1] - self.profiles[zone]).sum(axis=1)
        others = others[np.argsort(distances, kind="stable")]
        others = others[(others != zone) & (self.counts[others] > 0)]
        lenders = others[: np.searchsorted(np.cumsum(self.counts[others]), POOL_ROWS) + 1]
        if not len(lenders):  # none of the candidates has any rows
            return np.setdiff1d(self.everyone, self.by_zone[zone])
        return np.concatenate([self.by_zone[lender] for lender in lenders.tolist()])

    def _rows_in(self, category: int) -> tuple[Codes, float]:
        """Return at most a pool's worth of the rows that count towards a category, and its share of the sample."""
        rows = self.everyone[self.incidence.counts_towards(self.class_of[self.everyone], category)]
        return rows[:: len(rows) // POOL_ROWS + 1], self.weights[rows].sum() / self.weights[self.everyone].sum()


def _draw(rows: Codes, weights: Floats, count: int, start: float) -> tuple[Codes, Floats]:
    """Draw systematically, in proportion to weight. Return the rows, perhaps with repeats, and each one's share."""
    if len(rows) <= count:
        return rows, weights / max(weights.sum(), TINIEST)
    return rows[systematic_sample(weights, count, start)], np.full(count, 1 / count)


# Divides the sample among the zones of the sample level.


class Classified(NamedTuple):
    sample: Sample
    class_of: Codes
    incidence: Incidence
    fitted: Sequence[Targets]  # those of the levels that nest


def divide(
    classified: Classified, geography: Geography, level: int | None, options: FitOptions, findings: Findings
) -> tuple[list[Subsample], Flags]:
    """Return each zone's subsample, or else one for all. Also mark the zones that have no rows of their own."""
    sample, class_of, incidence, fitted = classified
    usable = group_rows(class_of, int(class_of.max()) + 1)[0]
    if not sample.weights.all():
        usable = usable[sample.weights[usable] > 0]
    if level is None:
        return [Subsample(usable, class_of, sample.weights)], np.zeros(1, bool)
    zones = geography.zones[level]
    zone_of = sample.zones(geography, level)
    order, starts = group_rows(zone_of[usable] + 1, len(zones) + 1)
    outside, *by_zone = np.split(usable[order], starts[1:-1])
    has_none = np.diff(starts)[1:] == 0

    is_short = len(usable) - len(outside) - max(map(len, by_zone)) < POOL_ROWS
    if len(outside) and options.borrow and is_short:
        by_zone.append(outside)
    elif len(outside) and not (options.some_zones or has_none.any()):
        sample.rows.reading.leave_out(len(outside), f"in a {zones.name} that is not in {geography.name}")
    elif len(outside) and not options.some_zones:
        codes, labels = sample.rows.labels(zones.name)
        problem = f"{sample.rows.name} has rows in a {zones.name} that is not in {geography.name}"
        findings.warn_each(problem, "Check the spelling.", np.bincount(codes[outside]), labels.__getitem__)

    if borrow := options.borrow:
        lenders = Lenders(by_zone, class_of, sample.weights, incidence)
        wanted = _wanted(fitted, len(incidence.units), geography, level)
        draw_starts = (zones.hashes() >> np.uint64(11)) / 2**53
        subsamples = [lenders.subsample(zone, borrow, wanted[zone], draw_starts[zone]) for zone in range(len(zones))]
        if not any(subsample.is_borrowed.any() for subsample in subsamples):
            findings.warn(f"borrow has no effect, since {sample.rows.name} has only one {zones.name}", "Remove it.")
        subsamples = keep_differences(subsamples, sample, [*geography.columns, *sample.keys], options.threads)
    else:
        whole = Subsample(usable if has_none.any() else usable[:1], class_of, sample.weights)
        whole.is_borrowed[:] = True
        subsamples = [Subsample(rows, class_of, sample.weights) if len(rows) else whole for rows in by_zone]

    if sample.quarters is not None:
        is_quarters = sample.quarters
        has_one_kind = np.array([len(np.unique(is_quarters[subsample.rows])) == 1 for subsample in subsamples])
        problem = (
            f"{sample.rows.name} has only households or only group quarters for some zones, which borrow the others"
        )
        findings.warn_each(problem, "", has_one_kind & ~has_none, zones.describe)
        for zone in np.flatnonzero(has_one_kind & ~has_none).tolist():
            rows = subsamples[zone].rows
            rows = usable[np.isin(usable, rows) | (is_quarters[usable] != is_quarters[rows[0]])]
            subsamples[zone] = Subsample(rows, class_of, sample.weights)
            subsamples[zone].is_borrowed = zone_of[rows] != zone
    return subsamples, has_none


def _wanted(fitted: Sequence[Targets], categories: int, geography: Geography, level: int) -> Flags:
    """Mark, by zone of a level, the categories that may have a target other than 0 within it or around it."""
    wanted = np.ones((len(geography.zones[level]), categories), bool)
    for control in fitted:
        has_target = control.values != 0
        if control.level >= level:
            wanted[:, control.columns] = np.logical_or.reduceat(has_target, geography.within(level, control.level)[:-1])
        else:
            wanted[:, control.columns] = has_target[geography.above(level, control.level)]
    return wanted
