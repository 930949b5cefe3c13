"""Distance from the targets in units of how freely the sample can move in each direction (Mahalanobis distance).

A miss of one person can be hard to mend: if only the few largest households can change the number of persons, every
ordinary swap just moves the miss about. Such a direction has little variance, so it is long in this distance, and a
descent mends it first.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper
from fastpop.kernels.core.random import pick_count

RIDGE = 0.05  # the variance given to a direction in which the fit cannot move at all
LEAVERS = 10  # classes tried in one step


class Space(NamedTuple):
    factor: Floats  # (categories, categories) lower triangle: whitens a vector
    points: Array  # (categories, classes) each class, whitened
    mass: Array  # (classes) weights summed over the cells
    lengths: Codes  # (classes) squared and scaled; long classes are the ones that move in the hard directions
    distances: Array  # (classes)
    gap: Floats  # (categories) aim less result; NaN where not controlled


@helper
def whiten(columns: Array, weights: Floats, first: int, space: Space) -> None:
    """Set the space of the categories from ``first`` on, for the cells that ``weights`` covers."""
    factor, points, mass = space.factor, space.points, space.mass
    total = 0.0
    for c in range(len(mass)):
        weight = 0.0
        for z in range(len(weights)):
            weight += weights[z, c]
        mass[c] = weight
        total += weight
    for k in range(first, len(columns)):
        row, mean = points[k], 0.0
        for c in range(len(row)):
            mean += mass[c] * columns[k, c]
        for c in range(len(row)):
            row[c] = 0 if math.isnan(space.gap[k]) else columns[k, c] - mean / total
        # Gram-Schmidt under the weights, with the ridge as one more coordinate for each category.
        ridge = factor[k]
        for j in range(first, k + 1):
            ridge[j] = j == k
        for j in range(first, k + 1):
            product = _product(row, points[j], mass)
            for i in range(first, j + 1):
                product += RIDGE * ridge[i] * factor[j, i]
            keep, take = (1.0, product) if j < k else (1 / math.sqrt(product), 0.0)
            for i in range(first, j + 1):
                ridge[i] = keep * ridge[i] - take * factor[j, i]
            other, keep32, take32 = points[j], np.float32(keep), np.float32(take)
            for c in range(len(row)):
                row[c] = keep32 * row[c] - take32 * other[c]
    for c in range(len(mass)):
        length = 0.0
        for k in range(first, len(columns)):
            length += points[k, c] ** 2
        space.lengths[c] = 1 + min(length * 1e4, 1e9) if mass[c] > 1e-3 else 1


@helper
def _product(a: Array, b: Array, weights: Array) -> float:
    """Four running sums, in a fixed order."""
    s0 = s1 = s2 = s3 = 0.0
    whole = len(a) & ~3
    for c in range(0, whole, 4):
        s0 += a[c] * b[c] * weights[c]
        s1 += a[c + 1] * b[c + 1] * weights[c + 1]
        s2 += a[c + 2] * b[c + 2] * weights[c + 2]
        s3 += a[c + 3] * b[c + 3] * weights[c + 3]
    for c in range(whole, len(a)):
        s0 += a[c] * b[c] * weights[c]
    return s0 + s1 + s2 + s3


@helper
def far_swap(rng: Seeds, space: Space, copies: Ints, fewer: Ints, more: Ints, odds: Codes) -> tuple[int, int]:
    """Return a random swap (out, in) of long classes, from which a descent can take another way."""
    for c in range(len(odds)):
        odds[c] = space.lengths[c] * ((copies[c] > 0) & (fewer[c] > 0))
    out = pick_count(rng, odds)
    for c in range(len(odds)):
        odds[c] = space.lengths[c] * ((more[c] > 0) & (out >= 0))
    return out, pick_count(rng, odds)


@helper
def near_swap(
    rng: Seeds, space: Space, first: int, copies: Ints, fewer: Ints, more: Ints, odds: Codes
) -> tuple[int, int]:
    """Return the best swap (out, in) for some leavers, or (-1, -1) if none brings the cell nearer its aim."""
    points, distances, gap = space.points, space.distances, space.gap
    now = 0.0
    for k in range(len(gap) - 1, first - 1, -1):
        whitened = 0.0
        for j in range(first, k + 1):
            whitened += 0 if math.isnan(gap[j]) else space.factor[k, j] * gap[j]
        gap[k] = whitened
        now += whitened * whitened
    best, best_out, best_new = np.float32(0.999 * now), -1, -1
    for c in range(len(odds)):
        odds[c] = space.lengths[c] * ((copies[c] > 0) & (fewer[c] > 0))
    for _ in range(LEAVERS):
        out = pick_count(rng, odds)
        if out < 0:
            break
        odds[out] = 0
        for c in range(len(distances)):
            distances[c] = 0 if more[c] > 0 else np.inf
        for k in range(first, len(gap)):
            row, wanted = points[k], np.float32(gap[k] + points[k, out])
            for c in range(len(distances)):
                distances[c] += (row[c] - wanted) * (row[c] - wanted)
        nearer = 0
        for c in range(len(distances)):
            nearer += distances[c] < best
        for c in range(len(distances) if nearer else 0):
            if distances[c] < best:
                best, best_out, best_new = distances[c], out, c
    return best_out, best_new
