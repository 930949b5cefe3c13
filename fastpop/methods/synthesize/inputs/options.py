"""How a run fits and rounds, and its bounds on weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Floats
from fastpop.errors import InputError, number
from fastpop.kernels.core.rounding import Rounding

NO_CAP = 1e12  # more than a run can hold, and small enough that a class's sum of it is exact
ARITHMETIC = 1e-9  # a product that should be whole may be off by this

Fitter = Literal["entropy", "ipf", "ipu"]


# Bounds on weights, as multiples of the sample weight.
#
# They apply to a row's weight summed over a *lot*: a ``sample_level`` zone, where a survey weight has its meaning,
# or each finest zone if there is no ``sample_level``.


class Bounds(NamedTuple):
    """Least and greatest weight of each row, or class, summed over a lot."""

    low: Floats
    high: Floats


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
        scale = max(total / weights.sum(), TINIEST)
        least, most = (max(scale, 1), min(scale, 1)) if self.hard else (scale, scale)
        high = np.clip(np.rint(weights * self.max * most), 1, min(self.absolute_max, NO_CAP)).astype(np.float64)
        return Bounds(np.clip(weights * self.min * least, self.absolute_min, high), high)


def multiples(weights: Floats, least: float | None, most: float | None) -> Bounds:
    return Bounds(weights * (least or 0), np.minimum(weights * (most or np.inf), NO_CAP))


def row_bounds(bounds: Bounds, least: float | None, totals: Array, whole: bool, name: Callable[[int], str]) -> Bounds:
    """Return the bounds as they can hold in lots of these ``totals``. ``least`` is min_weight, if they came from it."""
    low, high = bounds
    lot = int(np.where(totals > 0, totals, np.inf).argmin())
    if 0 < totals[lot] < low.sum() * (1 - ARITHMETIC):
        asked = f"asks for {number(low.sum())} in {name(lot)}, which has a total of {number(totals[lot])}"
        if not least:
            raise InputError(f"The lower bound on expansion {asked}. Lower it.")
        raise InputError(f"min_weight = {least:g} {asked}. Lower it to {least * totals[lot] / low.sum():.3g} or less.")
    if not whole:
        return Bounds(low, high)
    high = np.floor(high + ARITHMETIC)
    raised = np.minimum(np.ceil(low - ARITHMETIC), high)
    return Bounds(raised if raised.sum() <= max(np.floor(totals[lot]), 1) else np.floor(low + ARITHMETIC), high)


@dataclass(frozen=True)
class FitOptions:
    fitter: Fitter = "entropy"
    rounding: Rounding | None = "controlled"  # None keeps the weights fractional
    refine: bool = True
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Expansion | None = None
    borrow: float | bool = False  # the share of a zone's starting weight that goes to others' rows; True to choose it
    some_zones: bool = False  # the region is the zones that the controls list, whatever else the other tables have
    free_sizes: bool = False  # no control gives the number of rows in a zone
    quarters_column: int | None = None  # the category of group quarters, whose count is as exact as a zone's size
    threads: int = 1  # for the trial fits of preparation

    @property
    def whole(self) -> bool:
        return self.rounding is not None

    @property
    def sizes_hold(self) -> bool:
        """A trial fit has found the best free sizes. Only once those are rounded may the fit need to leave them."""
        return not (self.free_sizes and self.whole and self.fitter == "entropy")

    @property
    def bounded(self) -> bool:
        return bool(self.min_weight) or self.max_weight is not None or self.expansion is not None
