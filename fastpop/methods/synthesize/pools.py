"""The sample rows that a zone draws on, grouped into classes."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, Ints, plain, sum_runs
from fastpop.kernels.integerize.spread import ClassRows


class Bounds(NamedTuple):
    """Least and greatest weight of each row, or class, summed over a lot."""

    low: Floats
    high: Floats


class Pool:
    """Sample rows in order of class."""

    def __init__(self, rows: Ints, class_of: Ints, weights: Floats) -> None:
        self.rows = rows[np.argsort(class_of[rows], kind="stable")]
        classes = class_of[self.rows]
        self.starts = np.append(np.flatnonzero(np.diff(classes, prepend=-1)), len(rows))
        self.classes = classes[self.starts[:-1]]
        self.weights = weights[self.rows]
        self.priors = sum_runs(self.weights, self.starts)

    def class_rows(self, bounds: Bounds | None) -> ClassRows:
        # As shares of the class, so that no class is lost in the running total of much heavier ones.
        lengths = np.diff(self.starts)
        running = np.cumsum(self.weights / np.repeat(self.priors, lengths))
        cumulative = running - np.repeat(np.append(0, running)[self.starts[:-1]], lengths)
        low, high = bounds or (np.empty(0), np.empty(0))
        return ClassRows(self.starts, self.weights, cumulative, plain(low, np.float64), plain(high, np.float64))

    def class_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds(sum_runs(bounds.low, self.starts), sum_runs(bounds.high, self.starts))
