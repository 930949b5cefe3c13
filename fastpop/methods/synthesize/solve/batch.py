"""Subzones that are solved together, with their targets and the sample that they draw on.

The words are those of ``kernels.balance.problem``. Amounts and targets are in the incidence's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, offsets, plain, run_starts, sum_runs
from fastpop.kernels.balance.problem import VARIANCE_SCALE, FlatTargets, Lots, Priors, Problem, SparseIncidence, Tree
from fastpop.kernels.core.elementary import log
from fastpop.methods.synthesize.inputs.incidence import Amounts
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.tables.counting.counts import mean_at_totals

STANDARD_ERRORS = 1.645  # in a 90% margin of error
FRACTIONAL_TOLERANCE = 1e-3  # fractional weights meet a target if they come this near
AMOUNT_TOLERANCE = 1e-3  # whole rows meet a sum of large amounts if they come within this share of it, and within a row
OPEN_END = 1e-5  # a result that is a whole tolerance away does not meet its target


class Categories(NamedTuple):
    tier_starts: Ints  # (tiers + 1)
    importance: Floats
    units: Floats
    countable: Array  # its amounts are whole numbers
    table_of: Ints  # numbers the categories by their control

    def from_tier(self, tier: int) -> "Categories":
        first = self.tier_starts[tier]
        return Categories._make([self.tier_starts[tier:] - first, *(values[first:] for values in self[1:])])


def tolerances(targets: Floats | float, units: Floats, whole: bool) -> Floats:
    """Return how near a result must come to each target. Both are in the targets' own units."""
    if not whole:
        return units * FRACTIONAL_TOLERANCE
    return np.fmin(np.fmax(AMOUNT_TOLERANCE * np.abs(targets), 1), units)


@dataclass(frozen=True)
class Subzones:
    """Arrays are (subzones, categories) unless noted. Every subzone has the targets of the zones that it lies in."""

    categories: Categories
    sizes: Floats  # (subzones)
    zones: Ints  # (subzones, tiers)
    values: Floats  # what the weights are fitted to; NaN where not controlled
    followed: Floats  # the same before it took on the rounding of the zone's size
    given: Floats  # the same before it was scaled to the zone's size
    margins: Floats  # NaN for an exact target
    scaled: Flags  # the table does not add up to the zone's size, and is followed as shares where nothing is against it
    crossed_tiers: int = 0  # the first tiers, if they are those of crosswalks

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, rows: Array | slice) -> "Subzones":
        return replace(self._by_category(rows), sizes=self.sizes[rows], zones=self.zones[rows])

    def from_tier(self, tier: int) -> "Subzones":
        """Leave out the tiers above one."""
        columns = self._by_category(np.s_[:, self.categories.tier_starts[tier] :])
        return replace(columns, categories=self.categories.from_tier(tier), zones=self.zones[:, tier:])

    def _by_category(self, index: Array | slice | tuple[slice, slice]) -> "Subzones":
        return replace(
            self,
            values=self.values[index],
            followed=self.followed[index],
            given=self.given[index],
            margins=self.margins[index],
            scaled=self.scaled[index],
        )

    def as_given(self, subzones: Flags | bool = True) -> "Subzones":
        """In some subzones, go back from shares to the tables as given, which are what a miss is counted from."""
        back = self.scaled & np.reshape(subzones, (-1, 1))
        if not back.any():
            return self
        values, followed = (np.where(back, self.given, targets) for targets in (self.values, self.followed))
        return replace(self, values=values, followed=followed)

    def zone_starts(self, tier: int) -> Ints:
        """Return the first subzone of each of a tier's zones, and then the number of subzones."""
        return run_starts(self.zones[:, tier])

    @property
    def is_first(self) -> Array:
        """Mark each target at the first subzone that has it."""
        return np.arange(self.values.shape[1]) >= self.tree.shared[:-1, None]

    def is_first_within(self, tier: int) -> Array:
        """As ``is_first``, within each zone of a tier, for its categories and those below."""
        return self.is_first

    @cached_property
    def tree(self) -> Tree:
        """With a last category for the subzones' sizes."""
        shared = np.zeros(len(self) + 1, np.int64)
        width = self.values.shape[1] + 1
        for zones, end in zip(self.zones.T, self.categories.tier_starts[1:], strict=True):
            shared[1:-1][zones[1:] == zones[:-1]] = end
        is_new = np.arange(width) >= shared[:-1, None]
        numbers = np.where(is_new, is_new.cumsum().reshape(is_new.shape) - 1, 0)
        return Tree(plain(np.maximum.accumulate(numbers), np.int32), shared, offsets(width - shared[:-1]))

    def by_target(self, values: Array, of_sizes: Array | float) -> Floats:
        """Take values by subzone and category, or by category alone."""
        flat = np.empty(self.tree.first_target[-1])
        flat[self.tree.target_of[:, :-1]] = values
        flat[self.tree.target_of[:, -1]] = of_sizes
        return flat

    def zone_sums(self, by_subzone: Floats) -> Floats:
        """Add up each subzone's own results over the zone of each category."""
        targets = self.tree.target_of[:, :-1]
        return np.bincount(targets.ravel(), by_subzone.ravel(), self.tree.first_target[-1])[targets].astype(float)

    def leeway(self, targets: Floats, whole: bool, *, to_the_last: bool = False) -> tuple[Floats, Floats]:
        """Return the least and the greatest result that meet ``targets``, or that meet a sum ``to_the_last`` dollar."""
        units = self.categories.units
        raw = targets * units
        near = tolerances(0.0 if to_the_last else raw, units, whole)
        low = raw - near * (1 - OPEN_END)
        high = raw + near * (1 - OPEN_END)
        if whole:
            low = np.where(self.categories.countable, np.ceil(low), low)
            high = np.where(self.categories.countable, np.floor(high), high)
        return np.fmin(low / units, targets - self.margins), np.fmax(high / units, targets + self.margins)


class Lot(NamedTuple):
    """Subzones that draw on the same classes, under the same bounds if there are any."""

    amounts: Amounts
    priors: Floats  # (classes), or (subzones, classes)
    bounds: Bounds | None


@dataclass(frozen=True)
class Batch:
    subzones: Subzones
    lots: Sequence[Lot]
    lot_of: Ints  # (subzones)
    sizes_hold: bool = True  # or else the subzones' sizes are only a first guess
    quarters: Array | None = None  # (subzones) its group quarters, where their target is that of a larger zone

    @property
    def bounded(self) -> bool:
        return self.lots[0].bounds is not None

    def take(self, rows: Array) -> "Batch":
        """Take some subzones. Under bounds, they must be all that are not empty of their lots."""
        kept, lot_of = np.unique(self.lot_of[rows], return_inverse=True)
        lots = [self.lots[lot] for lot in kept.tolist()]
        for i, lot in enumerate(lots):
            if lot.priors.ndim == 2:
                in_lot = rows[lot_of == i] - np.searchsorted(self.lot_of, kept[i])
                lots[i] = lot._replace(priors=lot.priors[in_lot])
        return Batch(self.subzones.take(rows), lots, lot_of, self.sizes_hold)

    def from_tier(self, tier: int) -> "Batch":
        first = int(self.subzones.categories.tier_starts[tier])
        if first == 0:
            return self
        cut = {id(lot.amounts): lot.amounts for lot in self.lots}
        cut = {key: amounts.from_category(first) for key, amounts in cut.items()}
        lots = [lot._replace(amounts=cut[id(lot.amounts)]) for lot in self.lots]
        return replace(self, subzones=self.subzones.from_tier(tier), lots=lots)

    def without_bounds(self) -> "Batch":
        """Neighbouring lots that differed only in their bounds become one."""
        if not self.bounded:
            return self
        is_new = [i == 0 or lot.priors is not self.lots[i - 1].priors for i, lot in enumerate(self.lots)]
        lots = [lot._replace(bounds=None) for lot, new in zip(self.lots, is_new, strict=True) if new]
        return replace(self, lots=lots, lot_of=(np.cumsum(is_new) - 1)[self.lot_of])

    @cached_property
    def lot_starts(self) -> Ints:
        return np.searchsorted(self.lot_of, np.arange(len(self.lots) + 1))

    @cached_property
    def component_starts(self) -> Ints:
        apart = self.subzones.tree.shared == 0
        if self.bounded:
            apart[1:-1] &= self.lot_of[1:] != self.lot_of[:-1]
        return np.flatnonzero(apart)

    def subzones_of(self, components: Array) -> Ints:
        """Return the subzones of the marked components."""
        return np.flatnonzero(np.repeat(components, np.diff(self.component_starts)))

    def problem(self) -> Problem:
        """No subzone may be empty."""
        subzones = self.subzones
        importance = self.subzones.categories.importance
        variances = np.nan_to_num(VARIANCE_SCALE * (subzones.margins / STANDARD_ERRORS) ** 2 / importance)
        targets = FlatTargets(
            values=subzones.by_target(subzones.values, subzones.sizes if self.sizes_hold else np.nan),
            importances=subzones.by_target(importance, np.inf),
            variances=subzones.by_target(variances, 0.0),
        )
        incidence, first_class = self._incidence()
        starts = offsets([len(lot.amounts) for lot in self.lots])
        bounds = [lot.bounds for lot in self.lots if lot.bounds]
        low, high = (np.concatenate([np.empty(0), *(bound[side] for bound in bounds)]) for side in (0, 1))
        lots = Lots(plain(self.lot_of, np.int64), first_class, starts, low, high)
        sizes = plain(subzones.sizes, np.float64)
        return Problem(incidence, subzones.tree, lots, self._priors(), targets, sizes, self.component_starts)

    def _incidence(self) -> tuple[SparseIncidence, Ints]:
        is_new = [i == 0 or lot.amounts is not self.lots[i - 1].amounts for i, lot in enumerate(self.lots)]
        distinct = [lot.amounts for lot, new in zip(self.lots, is_new, strict=True) if new]
        starts, columns, amounts = zip(*(lot_amounts.by_column for lot_amounts in distinct), strict=True)
        column_of = distinct[0].column_of
        incidence = SparseIncidence(
            starts=offsets(np.concatenate([np.diff(start) for start in starts])),
            columns=np.concatenate(columns),
            amounts=np.concatenate(amounts),
            column_of=np.append(column_of, column_of.max(initial=-1) + 1).astype(np.int32),
        )
        return incidence, offsets([len(lot_amounts) for lot_amounts in distinct])[np.cumsum(is_new) - 1]

    def _priors(self) -> Priors:
        first = np.empty(len(self.lot_of), np.int64)
        logarithms = []
        before = 0
        for i, lot in enumerate(self.lots):
            subzones = slice(self.lot_starts[i], self.lot_starts[i + 1])
            if i > 0 and lot.priors is self.lots[i - 1].priors:
                first[subzones] = first[subzones.start - 1]
                continue
            priors = np.atleast_2d(lot.priors)
            first[subzones] = before + priors.shape[1] * np.arange(len(priors))
            logarithms.append((log(priors) - log(priors.sum(axis=1, keepdims=True))).ravel())
            before += priors.size
        return Priors(first, np.concatenate(logarithms))


def make_subzones(model: Model, leaf_sizes: Array, run: slice, *, whole: bool) -> Subzones:
    """Return a run of zones at the subzone level. With ``whole``, ``leaf_sizes`` are the model's, rounded."""
    geography = model.geography
    level = model.subzone_level
    categories = model_categories(model)
    zones = np.empty((run.stop - run.start, len(model.tiers)), np.int64)
    values, followed, given, margins = np.full((4, len(zones), len(model.importance)), np.nan)
    for tier, (tier_level, controls) in enumerate(model.tiers):
        zone_of = zones[:, tier] = geography.above(level, tier_level, run.start, run.stop)
        starts = geography.starts[tier_level][zone_of[0] : zone_of[-1] + 2]
        for control in controls:
            given[:, control.columns] = control.values[zone_of]
            values[:, control.columns] = followed[:, control.columns] = control.followed[zone_of]
            if control.margins is not None:
                margins[:, control.columns] = control.margins[zone_of]
            has_decimals = (values[:, control.columns] % 1 > 0).any()
            if whole and has_decimals and control.unit == model.unit and control.is_partition:
                zone_sizes = _sum_leaves(leaf_sizes, starts)[zone_of - zone_of[0]]
                values[:, control.columns] = _take_on_rounding(control.followed[zone_of], zone_sizes)
    if model.quarters is not None:
        for array in (values, followed, given):
            array[:, model.options.quarters_column] = model.quarters[run]
    sizes = _sum_leaves(leaf_sizes, geography.starts[level][run.start : run.stop + 1]).astype(float)
    values, followed, given, margins = (targets / categories.units for targets in (values, followed, given, margins))
    return Subzones(categories, sizes, zones, values, followed, given, margins, np.abs(followed - given) > 0)


def model_categories(model: Model) -> Categories:
    starts = np.array([0, *(tier.controls[-1].columns.stop for tier in model.tiers)])
    return Categories(starts, model.importance, model.incidence.units, model.incidence.whole, model.incidence.table_of)


def _sum_leaves(sizes: Array, starts: Ints) -> Array:
    return sum_runs(sizes[starts[0] : starts[-1]], starts - starts[0])


def _take_on_rounding(values: Floats, sizes: Array) -> Floats:
    """Move the decimals of a table that counts each row once, so that it adds up to its zones' whole ``sizes``."""
    moves = np.abs(values.sum(axis=1) - sizes) < 1
    return np.where(moves[:, None], mean_at_totals(values, sizes), values)


def subsample_lots(model: Model, run: slice, bounds: Bounds | None = None) -> tuple[list[Lot], Ints]:
    """Return the lots of a run of subzones, and each subzone's. ``bounds``, by row, take the place of the
    subsample's."""
    geography = model.geography
    subzones = run.stop - run.start
    subsample_of = np.zeros(subzones, np.int64)
    if model.sample_level is not None:
        subsample_of = geography.above(model.subzone_level, model.sample_level, run.start, run.stop)
    lots = []
    for index in range(subsample_of[0], subsample_of[-1] + 1):
        subsample = model.subsamples[index]
        row_bounds = bounds or model.bounds[index]
        lots.append(Lot(model.amounts(index), subsample.priors, row_bounds and subsample.class_bounds(row_bounds)))
    if model.options.bounded and model.sample_level is None:
        lot_of = geography.above(model.subzone_level, model.finest_level, run.start, run.stop)
        return lots * int(lot_of[-1] - lot_of[0] + 1), lot_of - lot_of[0]
    return lots, subsample_of - subsample_of[0]
