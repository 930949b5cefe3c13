"""Donors for bins that have none of their own: the households that are most like what the bin asks for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastpop.arrays import Array, Floats
from fastpop.methods.transition.newcomers import NewcomerRules, spare_members
from fastpop.methods.transition.totals import Bins
from fastpop.tables.table import Table

FEWEST_DONORS = 20  # where none is within a range, so that a bin is not filled with copies of one household


@dataclass(frozen=True)
class _Lender:
    households: Table
    bins: Bins
    rules: NewcomerRules
    values: dict[str, Array]  # of the marginal columns, and of those in `at_most`
    spare: dict[str, float]  # by part

    def lend(self, names: list[str], needy: Array, donors: Array) -> Iterator[tuple[Array, Array]]:
        """Narrow the donors by one column after another. Bins that ask the same share the work."""
        if not names or not len(donors):
            yield needy, donors
            return
        marginal = self.bins.marginals[names[0]]
        asked = np.column_stack([marginal.lows[needy], marginal.ends[needy]])
        ranges, range_of = np.unique(asked, axis=0, return_inverse=True)
        for number, (low, end) in enumerate(ranges.tolist()):
            narrowed = self._nearest(names[0], low, end, self._possible(names[0], low, end, donors))
            yield from self.lend(names[1:], needy[range_of.ravel() == number], narrowed)

    def _possible(self, name: str, low: float, end: float, donors: Array) -> Array:
        """Prefer those whose other counts can stay as they are, such as one worker for a bin of one person."""
        for part, whole in self.rules.at_most.items():
            if name == whole and part not in self.bins.marginals:
                fits = ~(self.values[part][donors] + self.spare[part] >= end)
            elif name == part and whole not in self.bins.marginals:
                fits = ~(self.values[whole][donors] - self.spare[part] < low)
            else:
                continue
            if fits.any() or whole in self.rules.fixed:
                donors = donors[fits]
        return donors

    def _nearest(self, name: str, low: float, end: float, donors: Array) -> Array:
        values = self.values[name][donors]
        inside = (values >= low) & (values < end)
        if inside.any() or name in self.rules.fixed:
            return np.asarray(donors[inside])
        if self.bins.marginals[name].labels is not None or len(donors) <= FEWEST_DONORS:
            return donors
        distances: Floats = np.where(values < low, low - values, values - end + 1)
        return np.asarray(donors[distances <= np.partition(distances, FEWEST_DONORS - 1)[FEWEST_DONORS - 1]])


def borrow(
    households: Table, bins: Bins, needy: Array, offered: Array, rules: NewcomerRules
) -> Iterator[tuple[Array, Array]]:
    """Yield sets of the ``needy`` bins, each with its donors among the ``offered`` households."""
    counts = [*rules.at_most.values(), *rules.at_most]
    values = {name: households.numbers(name) for name in counts}
    values |= {name: marginal.values(households, name) for name, marginal in bins.marginals.items()}

    def turn(name: str) -> tuple[bool, bool, bool, int]:
        """What makes a household goes first. A column with many values, such as the zone, says least of it."""
        ranges = len(np.unique(bins.marginals[name].lows))
        return name not in rules.fixed, name not in counts, name not in rules.lowest, ranges

    lender = _Lender(households, bins, rules, values, spare_members(households, rules))
    return lender.lend(sorted(bins.marginals, key=turn), needy, offered)
