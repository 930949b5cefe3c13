"""The values of new households. Each is modelled on a *template*, an existing household drawn at random."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, first_of, plain
from fastpop.errors import InputError
from fastpop.kernels.core.within import draw_within
from fastpop.methods.transition.groups import Groups
from fastpop.methods.transition.totals import LOWEST, Bins
from fastpop.tables.binning import band_axis, bin_rows
from fastpop.tables.labels import derive_seed, numbered_streams
from fastpop.tables.table import Table


@dataclass(frozen=True)
class NewcomerRules:
    """Every key is a column of the households."""

    draw: bool = False  # otherwise newcomers are copies
    groups: Mapping[str, Groups] = field(default_factory=dict)
    lowest: Mapping[str, int] = field(default_factory=dict)
    round_to: Mapping[str, int] = field(default_factory=dict)
    at_most: Mapping[str, str] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()  # columns that always come from the template


def donors(households: Table, bins: Bins, empty: Array, rules: NewcomerRules) -> Iterator[tuple[Array, Array]]:
    """Yield sets of empty bins with the households that they may borrow: all whose values can be made to fit."""
    if not len(empty):
        return
    names = [name for name in bins.marginals if name in rules.fixed or name in rules.at_most.values()]
    ranges = np.array(
        [side[empty] for name in names for side in (bins.marginals[name].lows, bins.marginals[name].ends)]
    )
    kinds = np.unique(ranges.reshape(-1, len(empty)).T, axis=0, return_inverse=True)[1].ravel() if names else 0 * empty
    for kind in np.unique(kinds):
        fits = np.ones(len(households), bool)
        first = empty[kinds == kind][0]
        for name in names:
            marginal = bins.marginals[name]
            if name in rules.fixed:
                values = marginal.values(households, name)
                fits &= (values >= marginal.lows[first]) & (values < marginal.ends[first])
            for part, whole in rules.at_most.items():
                if whole != name or part in bins.marginals:
                    continue
                small = fits & ~(households.numbers(part) >= marginal.ends[first])
                fits = small if small.any() else fits
        yield empty[kinds == kind], np.flatnonzero(fits)


class Newcomers:
    """``bin_of`` is by existing household; ``templates`` and ``new_bins`` are by newcomer."""

    def __init__(
        self, households: Table, bins: Bins, bin_of: Codes, templates: Codes, new_bins: Array, rules: NewcomerRules
    ) -> None:
        self.households = households
        self.bins = bins
        self.rules = rules
        self.templates = templates
        self.new_bins = new_bins
        self.borrowed = bin_of[templates] != new_bins
        self.group_of: dict[str, Codes] = {}
        self.like: Array = bin_of  # households are alike when they share their bin and all their groups
        if not rules.draw:
            return
        for name, groups in rules.groups.items():
            self.group_of[name] = bin_rows([band_axis(self._numbers(name), *groups)], len(households))
            self.like = self.like * np.int64(len(groups.lows) + 1) + self.group_of[name] + 1
            if self.like.max(initial=0) > len(households):
                self.like = pd.factorize(self.like)[0]

    def values(self, seed: int) -> dict[str, tuple[Array, Any]]:
        """Return, for each column that changes, which newcomers get a value of their own, and those values."""
        rules = self.rules
        ranges = {}
        changed: dict[str, tuple[Array, Any]] = {}
        if not rules.draw and not self.borrowed.any():
            return changed
        for name in dict.fromkeys([*self.bins.marginals, *self.group_of]):
            marginal = self.bins.marginals.get(name)
            if marginal is not None and marginal.labels is not None:
                which = self.borrowed & (marginal.lows[self.new_bins] >= 0)
                changed[name] = (
                    which,
                    marginal.labels.values.take(marginal.lows[self.new_bins[which]].astype(int)).to_pandas(),
                )
            elif name not in rules.fixed:
                ranges[name] = self._range(name)
        for part, whole in rules.at_most.items():
            if whole in ranges:
                least = (
                    self._kept(part)
                    if part not in ranges
                    else np.where(np.isnan(ranges[part][0]), self._kept(part), ranges[part][0])
                )
                low, high = ranges[whole]
                ranges[whole] = np.where(least > low, np.minimum(least, high), low), high
        final: dict[str, Floats] = {}
        for name in sorted(ranges, key=lambda name: name in rules.at_most):
            low, high = ranges[name]
            if whole := rules.at_most.get(name, ""):
                high = np.maximum(low, np.fmin(high, final[whole] if whole in final else self._kept(whole)))
            which = low <= high
            final[name] = self._kept(name)
            final[name][which] = self._draw(
                low[which], high[which], rules.round_to.get(name, 1), derive_seed(seed, name)
            )
            changed[name] = which, final[name][which]
        return changed

    def _numbers(self, name: str) -> pd.Series:
        column = self.households.column(name)
        return column if pd.api.types.is_numeric_dtype(column) else pd.Series(self.households.numbers(name))

    def _kept(self, name: str) -> Floats:
        return plain(self._numbers(name).take(self.templates).to_numpy(np.float64, na_value=np.nan), np.float64)

    @staticmethod
    def _draw(low: Floats, high: Floats, step: int, seed: int) -> Floats:
        drawn = np.empty(len(low), np.int64)
        draw_within(low.astype(np.int64), high.astype(np.int64), step, numbered_streams(seed, "within", 1), drawn)
        return np.where(low == high, low, drawn)

    def _range(self, name: str) -> tuple[Floats, Floats]:
        """Return the least and greatest value of each newcomer; NaN where the template's value stays."""
        kept = self._kept(name)
        marginal = self.bins.marginals.get(name)
        low = np.full(len(kept), -np.inf)
        end = np.full(len(kept), np.inf)
        if marginal:
            low = marginal.lows[self.new_bins]
            end = marginal.ends[self.new_bins]
        bin_end = end
        moved = (low > -np.inf) & ~((kept >= low) & (kept < end))
        if name in self.group_of:
            groups = self.rules.groups[name]
            own = self.group_of[name][self.templates]
            narrowed = (own >= 0) & ~moved
            low = np.where(narrowed, np.maximum(low, groups.lows[own]), low)
            end = np.where(narrowed, np.minimum(end, groups.ends[own]), end)
        drawn = (low > -np.inf) & (moved | self.rules.draw)
        high = np.ceil(end) - 1
        if (drawn & (end == np.inf)).any():
            high = np.where(
                end == np.inf, np.maximum(np.floor(self._extreme(name, np.fmax, moved)), np.ceil(low)), high
            )
        if (drawn & (low == LOWEST)).any():
            low = np.where(low == LOWEST, np.minimum(self._extreme(name, np.fmin, moved), high), low)
        whole = np.ceil(low) <= high
        low, high = np.where(whole, np.ceil(low), low), np.where(whole, high, low)
        if name in self.rules.lowest:
            lowest = self.rules.lowest[name]
            if (i := first_of(np.flatnonzero(drawn & (bin_end <= lowest)))) is not None:
                raise InputError(
                    f"The bin {self.bins.names[self.new_bins[i]]} needs new households, but {name} is never drawn "
                    f"under {lowest}. Correct the totals, or change lowest."
                )
            low = np.maximum(low, lowest)
            high = np.maximum(high, lowest)
        dtype: Any = getattr(self._numbers(name).dtype, "numpy_dtype", self._numbers(name).dtype)
        if dtype.kind in "iu":
            high = np.maximum(low, np.minimum(high, np.iinfo(dtype).max))
        return np.where(drawn, low, np.nan), np.where(drawn, high, np.nan)

    def _extreme(self, name: str, pick: np.ufunc, anywhere: Array) -> Floats:
        """Return the extreme value among each template's like households or, where marked, in the whole table."""
        values = self.households.numbers(name)
        extremes = np.full(self.like.max() + 1, np.nan)
        pick.at(extremes, self.like, values)
        return np.where(anywhere, pick.reduce(extremes), extremes[self.like[self.templates]])
