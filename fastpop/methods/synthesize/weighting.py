"""Fits, rounds and repairs the class weights of a run of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Floats, Ints, Seeds, offsets, plain, sum_runs
from fastpop.kernels.core.rounding import ROUNDERS, Rounding
from fastpop.kernels.entropy import MAX_STEPS, fit_entropy
from fastpop.kernels.ipu import MAX_SWEEPS, fit_ipu
from fastpop.kernels.problem import Problem
from fastpop.kernels.repair import Goals, Room, repair, settle
from fastpop.methods.synthesize.bounds import NO_CAP, Expansion, fit_within
from fastpop.methods.synthesize.pools import Bounds
from fastpop.methods.synthesize.shortlist import SHORTLIST, repair_on_shortlists

Fitter = Literal["entropy", "ipf", "ipu"]

# The price of missing the least important target by one. A class must be e**25 times less likely than the
# sample says before the fit would rather miss.
BASE_PRICE = 25.0
NEARLY_WHOLE = 0.02  # a target this near a whole number is met by that number alone


@dataclass(frozen=True)
class Options:
    fitter: Fitter = "entropy"
    rounding: Rounding | None = "controlled"  # None keeps the weights fractional
    refine: bool = True
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Expansion | None = None

    @property
    def whole(self) -> bool:
        return self.rounding is not None

    @property
    def bounded(self) -> bool:
        return bool(self.min_weight) or self.max_weight is not None or self.expansion is not None

    @property
    def tolerance(self) -> float:
        return 0.02 if self.whole else 1e-8


class Tier(NamedTuple):
    """The categories of one level."""

    level: int
    columns: slice
    targets: Floats  # (zones, categories)


def relative_importance(importance: Floats) -> Floats:
    """Scale to start at 1. Ratios above 100 between neighbouring values, or 10,000 in all, only order the controls."""
    values, ranks = np.unique(importance, return_inverse=True)
    logs = np.cumsum(np.minimum(np.diff(np.log(values), prepend=np.log(values[:1])), np.log(100)))
    return np.asarray(np.exp(logs * min(1, np.log(1e4) / logs.max(initial=1)))[ranks])


class Classes:
    """Class incidence (classes, categories) in the two layouts that the kernels read."""

    def __init__(self, incidence: Array) -> None:
        self.incidence, self.columns = incidence, plain(incidence.T, np.int16)
        self.starts = offsets(np.count_nonzero(incidence, axis=1))
        self.categories = plain(np.nonzero(incidence)[1], np.int32)
        self.amounts = plain(incidence[incidence != 0], np.float64)


class Outcome(NamedTuple):
    """For one tier, by zone."""

    results: Array  # (zones, categories)
    fit_miss: Floats  # what the fractional weights missed by
    free_miss: Floats  # and would have without bounds
    stalled: Flags


class Batch:
    """Cells that are solved together: whole families and, under bounds, whole lots.

    ``zones_of`` gives each cell's zone in each tier. ``priors`` and ``bounds`` are (lots, classes).
    """

    def __init__(
        self,
        classes: Classes,
        sizes: Array,
        tiers: Sequence[Tier],
        zones_of: Sequence[Ints],
        importance: Floats,
        lot_starts: Ints,
        priors: Floats,
        bounds: Bounds | None,
        options: Options,
    ) -> None:
        self.classes, self.tiers, self.options = classes, tiers, options
        self.lot_starts, self.priors = lot_starts, priors
        self.lot_of = np.repeat(np.arange(len(priors)), np.diff(lot_starts))
        self.bounds = bounds and Bounds(bounds.low * (sum_runs(sizes, lot_starts) > 0)[:, None], bounds.high)
        cells, width = len(sizes), len(importance)
        shared, targets = np.zeros(cells + 1, np.int64), np.empty((cells, width))
        self.firsts = []
        for tier, zones in zip(tiers, zones_of, strict=True):
            same = zones[1:] == zones[:-1]
            shared[1:-1][same] = tier.columns.stop
            targets[:, tier.columns] = tier.targets[zones]
            self.firsts.append(np.flatnonzero(np.append(True, ~same)))
        new = np.arange(width) >= shared[:-1, None]
        slots = np.maximum.accumulate(np.where(new, new.cumsum().reshape(cells, width) - 1, 0), axis=0)
        self.importance = np.broadcast_to(importance, new.shape)[new]
        self.problem = Problem(
            classes.starts, classes.categories, classes.amounts, plain(sizes, np.float64), shared,
            plain(slots, np.int32), offsets(width - shared[:-1]), targets[new],
        )  # fmt: skip
        near = NEARLY_WHOLE if options.whole else 0
        self.low, self.high = self.problem.targets, self.problem.targets
        if options.whole:
            self.low, self.high = np.floor(self.low + near), np.ceil(self.high - near)

    def solve(self, seeds: Seeds) -> tuple[Array, list[Outcome]]:
        """Return the weights, or whole copies, as (cells, classes), and each tier's outcome."""
        weights: Array = self._fit(np.zeros(self.priors.shape))
        free_miss = self._misses()
        if self.bounds:
            weights = fit_within(self._fit, weights, self.lot_starts, self.bounds, max(self.options.tolerance, 1e-6))
            self._tabulate(weights)
        elif not self.options.whole:
            self._clear_traces(weights)
        fit_miss = self._misses()
        if self.options.whole:
            weights = self._round(weights, seeds)
        outcomes = []
        for tier, firsts in zip(self.tiers, self.firsts, strict=True):
            slots = self.problem.slots[firsts, tier.columns]
            misses = fit_miss[slots].sum(axis=1), free_miss[slots].sum(axis=1)
            outcomes.append(Outcome(self.results[slots], *misses, self.stalled[firsts]))
        return weights, outcomes

    def _fit(self, shift: Floats) -> Floats:
        problem, tolerance = self.problem, self.options.tolerance
        self.results: Array = np.zeros(len(problem.targets))
        steps = np.zeros(len(problem.sizes), np.int64)
        with np.errstate(divide="ignore"):
            logs = np.log(self.priors) + shift
        if self.options.fitter == "entropy":
            weights = np.empty((len(steps), logs.shape[1]))
            fit_entropy(
                problem, logs, self.lot_of, BASE_PRICE * self.importance, tolerance, weights, self.results, steps
            )
            self.stalled = steps >= MAX_STEPS
        else:
            weights = plain(np.exp(np.minimum(logs, 200))[self.lot_of], np.float64)
            fit_ipu(problem, self.classes.columns, tolerance, weights, self.results, steps)
            self.stalled = steps >= MAX_SWEEPS
        return weights

    def _misses(self) -> Floats:
        return np.nan_to_num(np.maximum(self.low - self.results, 0) + np.maximum(self.results - self.high, 0))

    def _tabulate(self, weights: Floats) -> None:
        by_cell = np.einsum("zc,kc->zk", weights, self.classes.columns)
        self.results = np.bincount(self.problem.slots.ravel(), by_cell.ravel(), len(self.results)).astype(float)

    def _clear_traces(self, weights: Floats) -> None:
        """Iteration only approaches a target of 0. Make it exact."""
        zero = ((self.problem.targets == 0) & (self.results < 1e-6))[self.problem.slots]
        if zero.any():
            weights[zero.astype(np.float32) @ self.classes.columns.astype(np.float32) > 0] = 0
            weights *= (self.problem.sizes / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
            self._tabulate(weights)

    def _round(self, weights: Floats, seeds: Seeds) -> Ints:
        copies = np.empty(weights.shape, np.int64)
        ROUNDERS[str(self.options.rounding)](weights, self.problem.sizes.astype(np.int64), seeds, copies)
        levels = [0, *(tier.columns.stop for tier in self.tiers if self.options.refine)]
        low = np.nan_to_num(np.minimum(self.low, 1e12), nan=0).astype(np.int64)
        high = np.nan_to_num(np.minimum(self.high, 1e12), nan=1e12).astype(np.int64)
        goals = Goals(low, high, np.rint(4 * self.importance).astype(np.int64), self.results, np.array(levels))
        least, most = self.bounds or (0 * self.priors, NO_CAP * (self.priors > 0))
        room = Room(self.lot_of, plain(np.minimum(most, NO_CAP), np.int64), plain(-least, np.int64))
        self.results = np.zeros(len(low), np.int64)
        settle(self.problem, room, weights, seeds, copies, self.results)
        mend = repair_on_shortlists if len(self.classes.incidence) > 2 * SHORTLIST else repair
        for level in reversed(range(len(levels) - 1)):
            mend(self.problem, self.classes.columns, goals, room, weights, seeds, copies, self.results, level)
        return copies
