"""The sample rows that a zone draws on, grouped into classes."""

from copy import copy

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, plain, run_starts, sum_runs
from fastpop.kernels.integerize.spread import ClassRows
from fastpop.methods.synthesize.inputs.bounds import Bounds

SORT_COST = 16  # of sorting a row, beside that of passing over one


class Subsample:
    """Sample rows in order of class."""

    def __init__(self, rows: Codes, class_of: Codes, weights: Floats) -> None:
        classes = class_of[rows]
        self.rows = rows
        self.starts: Ints = run_starts(classes)
        self.classes = classes[self.starts[:-1]]
        self.weights = weights[self.rows]
        self.priors = sum_runs(self.weights, self.starts)
        self.is_borrowed = np.zeros(len(rows), bool)  # the row is of another zone

    def with_weights(self, weights: Floats, is_borrowed: Flags) -> "Subsample":
        """Both are by row of the subsample."""
        subsample = copy(self)
        subsample.weights = weights
        subsample.priors = sum_runs(weights, self.starts)
        subsample.is_borrowed = is_borrowed
        return subsample

    def row_classes(self) -> Codes:
        return np.repeat(self.classes, np.diff(self.starts))

    def sample_order(self) -> Ints:
        """Return the positions of the rows in the order that they have in the sample."""
        first = int(self.rows.min())
        span = int(self.rows.max()) - first + 1
        if span > SORT_COST * len(self.rows):
            return np.argsort(self.rows)
        positions = np.full(span, -1)
        positions[self.rows - first] = np.arange(len(self.rows))
        return positions if span == len(self.rows) else positions[positions >= 0]

    def class_rows(self, bounds: Bounds | None) -> ClassRows:
        # As shares of the class, so that no class is lost in the running total of much heavier ones.
        lengths = np.diff(self.starts)
        running = np.cumsum(self.weights / np.repeat(self.priors, lengths))
        cumulative = running - np.repeat(np.append(0, running)[self.starts[:-1]], lengths)
        low, high = bounds or (np.empty(0), np.empty(0))
        return ClassRows(self.starts, self.weights, cumulative, plain(low, np.float64), plain(high, np.float64))

    def class_bounds(self, bounds: Bounds) -> Bounds:
        return Bounds(sum_runs(bounds.low, self.starts), sum_runs(bounds.high, self.starts))
