"""Bounds on weights, as multiples of the sample weight.

They apply to a row's weight summed over a *lot*: a ``sample_level`` zone, where a survey weight has its meaning,
or each finest zone if there is no ``sample_level``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastpop.arrays import Array, Floats, Ints, apportion, sum_runs
from fastpop.errors import InputError, number
from fastpop.methods.synthesize.pools import Bounds

MAX_ROUNDS = 150
NO_CAP = 1e15


@dataclass(frozen=True)
class Expansion:
    """Bounds as PopulationSim states them: on sample weights that are first scaled to their zone's total."""

    min: float = 0.0
    max: float = math.inf
    absolute_min: float = 0.0
    absolute_max: float = math.inf
    hard: bool = False  # the factors hold for the unscaled weights too

    def __post_init__(self) -> None:
        if not (0 <= self.min <= 1 <= self.max and 0 <= self.absolute_min <= self.absolute_max):
            raise InputError(f"{self} is impossible: min must be 0 to 1, max at least 1, and absolute_min the lower.")

    def bounds(self, weights: Floats, total: float) -> Bounds:
        scale = max(total / weights.sum(), 1e-300)
        least, most = (max(scale, 1), min(scale, 1)) if self.hard else (scale, scale)
        high = np.clip(np.rint(weights * self.max * most), 1, min(self.absolute_max, NO_CAP)).astype(np.float64)
        return Bounds(np.clip(weights * self.min * least, self.absolute_min, high), high)


def multiples(weights: Floats, least: float | None, most: float | None) -> Bounds:
    return Bounds(weights * (least or 0), np.minimum(weights * (most or np.inf), NO_CAP))


def row_bounds(bounds: Bounds, least: float | None, totals: Array, whole: bool, name: Callable[[int], str]) -> Bounds:
    """Return the bounds as they can hold in lots of these ``totals``. ``least`` is min_weight, if they came from it."""
    low, high = bounds
    lot = int(np.where(totals > 0, totals, np.inf).argmin())
    if 0 < totals[lot] < low.sum() * (1 - 1e-9):
        asked = f"asks for {number(low.sum())} in {name(lot)}, which has a total of {number(totals[lot])}"
        if not least:
            raise InputError(f"The lower bound on expansion {asked}. Lower it.")
        raise InputError(f"min_weight = {least:g} {asked}. Lower it to {least * totals[lot] / low.sum():.3g} or less.")
    if not whole:
        return Bounds(low, high)
    high = np.floor(high + 1e-9)
    raised = np.minimum(np.ceil(low - 1e-9), high)
    return Bounds(raised if raised.sum() <= totals[lot] else np.floor(low + 1e-9), high)


def cut_to_capacity(sizes: Array, capacity: float, whole: bool) -> Array:
    """Return the sizes of a lot's zones, reduced in proportion so that the cap can hold."""
    return apportion(sizes, int(capacity)) if whole else sizes * (capacity / sizes.sum())


def fit_within(
    fit: Callable[[Floats], Floats], free: Floats, lot_starts: Ints, bounds: Bounds, tolerance: float
) -> Floats:
    """Return weights (cells, classes) whose sums over each lot lie within ``bounds`` (lots, classes).

    ``fit`` takes a log-multiplier for each lot and class, and gave ``free`` without any. This is ascent on those
    multipliers, with momentum. A last exact projection makes the bounds hold however far the ascent came.
    """
    tiny = 1e-25
    log_low, log_high = np.log(np.maximum(bounds.low, tiny)), np.log(np.maximum(bounds.high, tiny))
    weights, shift = free, np.zeros(bounds.low.shape)
    settled, run = shift, np.zeros((len(shift), 1))
    for _ in range(MAX_ROUNDS):
        sums = np.maximum(sum_runs(weights, lot_starts), tiny)
        unshifted = np.log(sums) - shift
        wanted = np.where((shift > 0) | (bounds.low > 0), np.maximum(log_low - unshifted, 0), 0)
        wanted += np.minimum(log_high - unshifted, 0)
        change = np.exp(unshifted + wanted) - sums
        if np.abs(change).max() <= tolerance:
            break
        uphill = (change * (wanted - settled)).sum(axis=1, keepdims=True) > 0
        run = np.where(uphill, run + 1, 0)
        shift = wanted + run / (run + 2) * (wanted - settled)
        shift, settled = np.where(shift * wanted > 0, shift, 0), wanted
        weights = fit(shift)
    return _project(weights, lot_starts, bounds)


def _project(weights: Floats, lot_starts: Ints, bounds: Bounds) -> Floats:
    """Move as little weight as will do between classes, keeping each cell's total."""
    sums, lengths = sum_runs(weights, lot_starts), np.diff(lot_starts)
    totals = sums.sum(axis=1, keepdims=True)
    goal = np.clip(sums, bounds.low, bounds.high)
    for ceiling in (2 * goal, totals):  # first to the classes in use, then to any
        short = np.maximum(totals - goal.sum(axis=1, keepdims=True), 0)
        goal = goal + _share(short, np.maximum(np.minimum(bounds.high, ceiling) - goal, 0))
    goal -= _share(np.maximum(goal.sum(axis=1, keepdims=True) - totals, 0), goal - bounds.low)
    kept = weights * np.repeat(np.minimum(goal / np.maximum(sums, 1e-300), 1), lengths, axis=0)
    lacking = np.maximum(goal - sum_runs(kept, lot_starts), 0)
    freed = (weights - kept).sum(axis=1, keepdims=True)
    shares = lacking / np.maximum(lacking.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray(kept + freed * np.repeat(shares, lengths, axis=0))


def _share(amounts: Floats, room: Floats) -> Floats:
    space = room.sum(axis=1, keepdims=True)
    return np.asarray(room * (np.minimum(amounts, space) / np.maximum(space, 1e-300)))
