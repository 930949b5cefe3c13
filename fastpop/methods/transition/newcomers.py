"""New households: their values, and how they compare. Each has a *template*, an existing one drawn at random."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, first_of, plain
from fastpop.errors import Findings, InputError, number
from fastpop.kernels.core.rounding import draw_within
from fastpop.methods.job import Comparison
from fastpop.methods.transition.totals import LOWEST, Bins, ValueGroups
from fastpop.tables.columns import numpy_type
from fastpop.tables.labels.bands import band_axis, bin_rows
from fastpop.tables.labels.encoding import derive_seed, numbered_streams
from fastpop.tables.table import Table


@dataclass(frozen=True)
class NewcomerRules:
    """Every key is a column of the households."""

    draw: bool = False  # otherwise newcomers are copies
    groups: Mapping[str, ValueGroups] = field(default_factory=dict)
    lowest: Mapping[str, int] = field(default_factory=dict)
    round_to: Mapping[str, int] = field(default_factory=dict)
    at_most: Mapping[str, str] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()  # columns that always come from the template


def spare_members(households: Table, rules: NewcomerRules) -> dict[str, float]:
    """Return, for each part, 1 if no household is made of it alone, as none is of children; or else 0."""
    return {
        part: float(not (households.numbers(part) >= households.numbers(whole)).any())
        for part, whole in rules.at_most.items()
    }


@dataclass
class _Choice:
    """What one column may be, by newcomer."""

    low: Floats
    high: Floats  # included. Either end may be infinite
    like: Floats  # the value of a like household, which is taken unless one is drawn uniformly
    is_free: Flags  # need not be the template's value

    @property
    def is_uniform(self) -> Flags:
        return self.is_free & (self.low > LOWEST) & (self.high < np.inf)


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
        self.counts = [*rules.at_most.values(), *rules.at_most]

    def values(self, seed: int) -> dict[str, tuple[Array, Any]]:
        """Return, for each column that changes, which newcomers get a value of their own, and those values."""
        rules = self.rules
        changed: dict[str, tuple[Array, Any]] = {}
        if not rules.draw and not self.borrowed.any():
            return changed
        choices = {}
        for name in dict.fromkeys([*self.bins.marginals, *(rules.groups if rules.draw else ()), *self.counts]):
            marginal = self.bins.marginals.get(name)
            if marginal is not None and marginal.labels is not None:
                which = self.borrowed & (marginal.lows[self.new_bins] >= 0)
                codes = marginal.lows[self.new_bins[which]].astype(int)
                changed[name] = which, marginal.labels.values.take(codes).to_pandas()
            else:
                choices[name] = self._choice(name, derive_seed(seed, f"like {name}"))
        return changed | self._settle(choices, seed)

    def _settle(self, choices: dict[str, _Choice], seed: int) -> dict[str, tuple[Array, Any]]:
        """Each whole makes room for its parts where it can, and is settled before them."""
        at_most = {part: whole for part, whole in self.rules.at_most.items() if part in choices and whole in choices}
        spare = spare_members(self.households, self.rules)
        uniform = {name: choice.is_uniform for name, choice in choices.items()}
        for part, whole in at_most.items():
            of_part, around = choices[part], choices[whole]
            least = np.where(uniform[part], of_part.low, np.clip(of_part.like, of_part.low, of_part.high)) + spare[part]
            if whole not in self.rules.fixed:
                around.is_free = around.is_free | (of_part.is_free & (least > around.like))
                around.low = np.where(around.is_free, np.fmax(around.low, np.minimum(least, around.high)), around.low)
        settled: dict[str, Floats] = {}
        changed = {}
        for name in sorted(choices, key=lambda name: name in at_most):
            choice = choices[name]
            if name in at_most:
                whole = at_most[name]
                room = settled.get(whole, choices[whole].like) - spare[name]
                choice.is_free = choice.is_free | (choices[whole].is_free & (choice.like > room))
                choice.high = np.maximum(choice.low, np.fmin(choice.high, room))
            settled[name] = self._draw(choice, uniform[name], self.rules.round_to.get(name, 1), derive_seed(seed, name))
            changed[name] = choice.is_free, settled[name][choice.is_free]
        return changed

    def _kept(self, name: str) -> Floats:
        column = self.households.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            return self.households.numbers(name)[self.templates]
        return plain(column.take(self.templates).to_numpy(np.float64, na_value=np.nan), np.float64)

    @staticmethod
    def _draw(choice: _Choice, is_uniform: Flags, step: int, seed: int) -> Floats:
        values = choice.like.copy()
        taken = choice.is_free & ~is_uniform
        low, high = choice.low[taken], choice.high[taken]
        like = np.clip(values[taken], low, high)
        if step > 1:
            rounded = np.clip(np.rint(like / step), np.ceil(low / step), np.floor(high / step)) * step
            like = np.where((low <= rounded) & (rounded <= high), rounded, like)
        values[taken] = like
        low, high = choice.low[is_uniform], choice.high[is_uniform]
        values[is_uniform] = np.where(low == high, low, _uniformly(low, high, step, seed))
        return values

    def _choice(self, name: str, seed: int) -> _Choice:
        like = self._kept(name)
        marginal = self.bins.marginals.get(name)
        low = np.full(len(like), -np.inf) if marginal is None else marginal.lows[self.new_bins]
        end = np.full(len(like), np.inf) if marginal is None else marginal.ends[self.new_bins]
        if name in self.rules.fixed:
            return _Choice(like, like, like, np.zeros(len(like), bool))
        moved = (low > -np.inf) & ~((like >= low) & (like < end))
        bin_end = end
        if self.rules.draw and name in self.rules.groups:
            groups = self.rules.groups[name]
            in_group = bin_rows([band_axis(pd.Series(like, copy=False), *groups)], len(like))
            narrowed = (in_group >= 0) & ~moved & ~(self.borrowed & (name in self.counts))
            low = np.where(narrowed, np.maximum(low, groups.lows[in_group]), low)
            end = np.where(narrowed, np.minimum(end, groups.ends[in_group]), end)
        if moved.any():
            like[moved] = self._among_all(name, low[moved], end[moved], seed)
        is_free = (low > -np.inf) & (moved | self.rules.draw)
        high = np.ceil(end) - 1
        holds_whole = np.ceil(low) <= high
        choice = _Choice(np.where(holds_whole, np.ceil(low), low), np.where(holds_whole, high, low), like, is_free)
        return self._within_limits(name, choice, bin_end)

    def _among_all(self, name: str, low: Floats, end: Floats, seed: int) -> Floats:
        """Return the value of any household in each range; or, where there is none, the range's closed end."""
        values = np.append(np.sort(self.households.numbers(name)), np.nan)
        first, beyond = np.searchsorted(values, [low, end])
        drawn = values[_uniformly(first, np.maximum(beyond - 1, first), 1, seed)]
        return np.where(first < beyond, drawn, np.where(low > LOWEST, low, end - 1))

    def _within_limits(self, name: str, choice: _Choice, bin_end: Floats) -> _Choice:
        """Hold a choice to ``lowest``, and to what the column's type can store."""
        if name in self.rules.lowest:
            lowest = self.rules.lowest[name]
            if (i := first_of(np.flatnonzero(choice.is_free & (bin_end <= lowest)))) is not None:
                raise InputError(
                    f"The bin {self.bins.names[self.new_bins[i]]} needs new households, but {name} is never drawn "
                    f"under {lowest}. Correct the totals, or change lowest."
                )
            choice.low = np.maximum(choice.low, lowest)
            choice.high = np.maximum(choice.high, lowest)
        kind = numpy_type(self.households.column(name).dtype)
        if kind.kind in "iu":
            stored = np.maximum(choice.low, np.minimum(choice.high, np.iinfo(kind).max))
            choice.high = np.where(choice.high < np.inf, stored, np.inf)
        return choice


def _uniformly(low: Array, high: Array, step: int, seed: int) -> Ints:
    drawn = np.empty(len(low), np.int64)
    draw_within(low.astype(np.int64), high.astype(np.int64), step, numbered_streams(seed, "within", 1), drawn)
    return drawn


# Sets a year's new households beside those that it began with.


LOOKED_AT = 20_000  # rows at most, evenly spaced: a share is then right to half a point
BANDS = 8  # of a column that has no groups
DRIFT = 0.2  # of the templates' mean: drawing within ordinary groups moves it by a few per cent
LEAST_NEWCOMERS = 50  # fewer may drift by chance


def compared_bands(households: Table, rules: NewcomerRules, marginals: list[str]) -> dict[str, Floats]:
    """Return the least value of each band, for the columns of numbers that the totals or the rules name."""
    bands = {}
    named = [*rules.at_most.values(), *rules.at_most, *rules.lowest, *rules.round_to, *rules.groups, *marginals]
    for name in dict.fromkeys(named):
        column = households.column(name)
        if name in rules.groups:
            lows = rules.groups[name].lows
        elif pd.api.types.is_numeric_dtype(column) and len(values := _known(column, _spaced(len(column)))):
            lows = np.unique(values)
            if len(lows) > BANDS:
                lows = np.unique(np.quantile(values, np.arange(BANDS) / BANDS, method="lower"))
        else:
            continue
        if pd.api.types.is_numeric_dtype(column):
            bands[name] = lows
    return bands


def _spaced(count: int) -> Array:
    return np.arange(0, count, count // LOOKED_AT + 1)


def _known(column: pd.Series, rows: Array) -> Floats:
    values = np.asarray(pd.array(column.array).take(rows).to_numpy(np.float64, na_value=np.nan))
    return values[np.isfinite(values)]


def _labels(lows: Floats) -> list[str]:
    closed = [
        number(low) if end == low + 1 else f"{number(low)} to under {number(end)}"
        for low, end in zip(lows, lows[1:], strict=False)
    ]
    return [*closed, f"{number(lows[-1])}+"]


def compare(before: pd.DataFrame, after: pd.DataFrame, added: int, bands: dict[str, Floats]) -> dict[str, Comparison]:
    """The newcomers are the last rows of ``after``."""

    def figures(column: pd.Series, first: int, lows: Floats) -> tuple[list[float], float]:
        rows = first + _spaced(len(column) - first)
        values = _known(column, rows)
        scale = (len(column) - first) / max(len(rows), 1)
        counts = np.bincount(np.searchsorted(lows[1:], values, "right"), minlength=len(lows))
        return (scale * counts).tolist(), float(scale * values.sum())

    return {
        str(name): Comparison(
            _labels(lows), *figures(before[name], 0, lows), *figures(after[name], len(after) - added, lows)
        )
        for name, lows in bands.items()
    }


def warn_of_drift(
    before: pd.DataFrame, after: pd.DataFrame, templates: Codes, drawn: list[str], findings: Findings
) -> None:
    """A closed group that reaches far beyond its households does this."""
    rows = _spaced(len(templates))
    for name in drawn:
        models = _known(before[name], templates[rows])
        new = _known(after[name], len(after) - len(templates) + rows)
        if (
            min(len(models), len(new)) >= LEAST_NEWCOMERS
            and abs(new.mean() - models.mean()) > DRIFT * abs(models).mean()
        ):
            findings.warn(
                f"The mean {name} of new households is over {DRIFT:.0%} from that of their templates",
                "Values are drawn uniformly within a group. Split the wide groups, or open the last with max = -1.",
            )
