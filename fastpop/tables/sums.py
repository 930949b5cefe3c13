"""Finds rows that are the sums of others, and how surely."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats
from fastpop.tables.labels import EXACT_FLOATS

# The odds against chance of a sum that comes out right are about its size in units of the rows' common divisor.
SURE = 500.0
SURE_OF_TWO = 20_000.0  # two zones add up to a third more easily
LIKELY = 50.0
MOST_LEVELS = 8  # of zones in one table


class Sums(NamedTuple):
    rows: Flags
    odds: float
    parts: int  # the most rows that one of them adds up

    @property
    def is_sure(self) -> bool:
        return self.odds >= (SURE if self.parts > 2 else SURE_OF_TWO)


def find_sums(values: Floats, groupings: Sequence[Codes] = ()) -> Sums | None:
    """Look in ``values`` (rows, columns) for a grand total, for totals above or below their parts, or for whole levels.

    Each of the ``groupings`` might tell such levels apart.
    """
    values = np.nan_to_num(values)
    if len(values) < 3 or not values.any() or (values < 0).any() or np.isinf(values).any():
        return None
    backwards = _runs(values[::-1])
    found = [
        *(_levels(values, groups) for groups in groupings),
        _grand_total(values),
        _runs(values),
        backwards and backwards._replace(rows=backwards.rows[::-1]),
    ]
    return max((own for own in found if own and own.odds >= LIKELY), key=lambda own: own.is_sure, default=None)


def adds_up(total: Floats, parts: Floats) -> bool:
    return bool((np.abs(total - parts.sum(axis=0)) <= _rounding(parts)).all())


def _rounding(parts: Floats) -> float:
    """Published cells are rounded one by one, so their sum may be off by about the root of their number."""
    return math.sqrt(len(parts)) if parts.max(initial=0) > 1 else 0.01


def _odds(total: Floats, parts: Floats) -> float:
    """Only the largest column counts, since the others may be shares of it."""
    if not adds_up(total, parts):
        return 0.0
    sizes = parts[:, total.argmax()] if total.max() >= total.sum() / 2 else parts.sum(axis=1)
    divisor = max(int(np.gcd.reduce(np.rint(sizes.clip(0, EXACT_FLOATS)).astype(np.int64))), 1)
    is_exact = np.allclose(total, parts.sum(axis=0), rtol=1e-12)
    return float(sizes.sum() / max(divisor, 1 if is_exact else 2 * _rounding(parts) * parts.shape[1]))


def _count(parts: Floats) -> int:
    return int(np.count_nonzero(parts.any(axis=1)))


def _grand_total(values: Floats) -> Sums | None:
    is_total = np.arange(len(values)) == values.sum(axis=1).argmax()
    total = values[is_total][0]
    parts = values[~is_total]
    if _count(parts) < 2:
        return None
    if adds_up(total, parts):
        return Sums(is_total, _odds(total, parts), _count(parts))
    if not adds_up(2 * total, parts) or not (inner := find_sums(parts)):
        return None
    is_total[~is_total] = inner.rows
    return inner._replace(rows=is_total)


def _runs(values: Floats) -> Sums | None:
    """The whole table must be runs of a total and then its parts."""
    sizes = values.sum(axis=1)
    running = np.cumsum(sizes)
    is_total = np.zeros(len(values), bool)
    odds = 1.0
    most = first = 0
    while first < len(values):
        end = int(np.searchsorted(running, running[first] + sizes[first] * (1 + 1e-12), "right"))
        parts = values[first + 1 : end]
        if not _count(parts) or not np.allclose(values[first], parts.sum(axis=0), rtol=1e-12):
            return None
        is_total[first] = True
        if _count(parts) > 1:
            odds = min(odds * _odds(values[first], parts), SURE_OF_TWO)
        most = max(most, _count(parts))
        first = end
    return Sums(is_total, odds, most)


def _levels(values: Floats, groups: Codes) -> Sums | None:
    """Groups of rows that all have one sum are levels, of which the one with by far the most rows is the finest."""
    counts = np.bincount(groups + 1)[1:]
    if not 2 <= len(counts) <= MOST_LEVELS or groups.min() < 0 or 2 * np.sort(counts)[-2] > counts.max():
        return None
    finest = groups == counts.argmax()
    others = (values[groups == group].sum(axis=0) for group in np.unique(groups[~finest]))
    return Sums(~finest, min(_odds(total, values[finest]) for total in others), _count(values[finest]))
