"""Gives a share of each zone's starting weight to the sample rows of other zones.

The weight goes to a bounded draw from the zones that are most like it, and to a few rows of each category that it is
short of. The draw is keyed by the zone alone, so it is the same for every seed.
"""

from functools import cache

import numpy as np

from fastpop.arrays import TINIEST, Codes, Flags, Floats
from fastpop.methods.synthesize.inputs.incidence import Incidence
from fastpop.methods.synthesize.inputs.sample import Subsample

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
    cumulative = np.cumsum(weights)
    points = (start + np.arange(count)) * (cumulative[-1] / count)
    return rows[np.searchsorted(cumulative, points, "right").clip(max=len(rows) - 1)], np.full(count, 1 / count)
