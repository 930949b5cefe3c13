"""Distance from the targets in units of how freely the sample can move in each direction (Mahalanobis distance).

A miss of one person can be hard to mend: if only the few largest households can change the number of persons, every
ordinary swap just moves the miss about. Such a direction has little variance, so it is long in this distance, and a
search mends it first.

With M the inverse of the covariance, and r the results less their aims, swapping class i for j changes r'Mr by
g[j] - g[i] + d(i, j). Here g[c] is 2 r'M a[c] for a class with amounts a[c], and d is the squared distance between
the two classes, which is the same in every subzone. So a swap is priced in one lane of a vector, however many
categories there are. Rows of d are worked out from the Gram matrix when first needed, and a bounded number is kept.
This is (21) of ``docs/mathematics.md``.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.vectors import (
    PAIRED_LANES,
    SINGLE_LANES,
    Vector,
    aligned_empty,
    aligned_zeros,
    load,
    store,
)
from fastpop.kernels.integerize.state import Classes

MOST_BYTES = 1 << 25  # of distances
ALIKE = 0.03  # a distance below this is an error of arithmetic
BARRED = 1e9  # the price of a swap that may not be made


class Terms(NamedTuple):
    """Multiples of some categories' gradients."""

    categories: Codes
    factors: Array  # float32


class SwapMetric(NamedTuple):
    first: int  # the categories before this one are ignored
    inverse: Floats  # (categories, categories) M
    gradients: Array  # (categories, padded classes) M a, as float32
    lengths: Array  # (padded classes) a'Ma
    distances: Array  # (rows, padded classes) float32
    row_of: Codes  # (classes) -1 where none is kept
    owners: Codes  # (rows) the class that has the row, or -1
    made: Ints  # (1) rows made so far
    terms: Terms  # scratch


def make_metric(classes: Classes, weights: Floats, ridges: Floats, first: int) -> SwapMetric:
    """``weights`` are by class. ``ridges`` are added to the categories' variances."""
    (categories, width) = classes.dense.shape
    count = len(weights)
    rows = min(count, max(1, MOST_BYTES // (4 * width)))
    metric = SwapMetric(
        first=first,
        inverse=np.diag(ridges),
        gradients=aligned_zeros((categories, width), np.float32),
        lengths=aligned_zeros((width,), np.float32),
        distances=aligned_empty((rows, width), np.float32),  # most rows are never made, so none is cleared
        row_of=np.full(count, -1, np.int32),
        owners=np.full(rows, -1, np.int32),
        made=np.zeros(1, np.int64),
        terms=Terms(np.zeros(categories, np.int32), np.zeros(categories, np.float32)),
    )
    whiten(classes, weights / weights.sum(), np.zeros(categories), metric)
    return metric


@kernel
def whiten(classes: Classes, shares: Floats, vector: Floats, metric: SwapMetric) -> None:
    """Fill the metric's inverse, which comes with the ridges on its diagonal, and its gradients and lengths."""
    starts = classes.starts
    categories = classes.categories
    amounts = classes.amounts
    matrix = metric.inverse
    first = metric.first
    for class_ in range(len(shares)):
        for i in range(starts[class_], starts[class_ + 1]):
            row = matrix[categories[i]]
            weighted = shares[class_] * amounts[i]
            vector[categories[i]] += weighted
            for j in range(starts[class_], starts[class_ + 1]):
                row[np.uint32(categories[j])] += weighted * amounts[j]
    for k in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[k, j] = matrix[k, j] - vector[k] * vector[j] if min(k, j) >= first else 0.0
    _invert(matrix, first)
    for class_ in range(len(shares)):
        for k in range(len(vector)):
            vector[k] = 0
        for i in range(starts[class_], starts[class_ + 1]):
            row = matrix[categories[i]]
            amount = amounts[i]
            for k in range(len(vector)):
                vector[k] += amount * row[k]
        for k in range(first, len(vector)):
            metric.gradients[k, class_] = vector[k]
        length = 0.0
        for i in range(starts[class_], starts[class_ + 1]):
            length += amounts[i] * vector[categories[i]]
        metric.lengths[class_] = length


@helper
def _invert(matrix: Floats, first: int) -> None:
    """Invert from row and column ``first`` on, by Gauss-Jordan. A positive definite matrix needs no pivoting."""
    for k in range(first, len(matrix)):
        pivot_row = matrix[k]
        scale = 1 / matrix[k, k]
        pivot_row[k] = 1
        for j in range(len(pivot_row)):
            pivot_row[j] *= scale
        for i in range(first, len(matrix)):
            if i != k:
                row = matrix[i]
                factor = matrix[i, k]
                row[k] = 0
                for j in range(len(row)):
                    row[j] -= factor * pivot_row[j]


@inlined
def sum_gradient(metric: SwapMetric, terms: Terms, count: int, start: int, base: Array) -> tuple[Vector, Vector]:
    """Return ``base`` plus the first ``count`` terms, for two vectors of classes from ``start``."""
    left = load(base, start)
    right = load(base, start + SINGLE_LANES)
    for i in range(count):
        left += load(metric.gradients, terms.categories[i], start) * terms.factors[i]
        right += load(metric.gradients, terms.categories[i], start + SINGLE_LANES) * terms.factors[i]
    return left, right


@helper
def make_row(classes: Classes, metric: SwapMetric, class_: int) -> int:
    """Work out a class's distances to all others in place of the oldest row, and return that row."""
    row = metric.made[0] % len(metric.owners)
    terms = metric.terms
    metric.made[0] += 1
    if metric.owners[row] >= 0:
        metric.row_of[metric.owners[row]] = -1
    metric.owners[row] = class_
    metric.row_of[class_] = row

    count = 0
    for i in range(classes.starts[class_], classes.starts[class_ + 1]):
        terms.categories[count] = classes.categories[i]
        terms.factors[count] = -2 * classes.amounts[i]
        count += classes.categories[i] >= metric.first
    distances = metric.distances[row]
    class_length = metric.lengths[class_]
    for start in range(0, len(distances), PAIRED_LANES):
        left, right = sum_gradient(metric, terms, count, start, metric.lengths)
        store(left + class_length, distances, start)
        store(right + class_length, distances, start + SINGLE_LANES)
    for other in range(len(distances)):  # a swap for a class that counts alike would change nothing
        distances[other] = distances[other] if distances[other] > ALIKE else np.float32(BARRED)
    return row
