"""The shares of a column's values in each subsample, and the raking that holds them softly to goals.

A row is a household, and has some *entries* in a column: itself, or its persons. With a_ic entries of row i in category
c and n_i in all, a share is p_c = Σ w_i a_ic / Σ w_i n_i. Equation numbers are those of ``docs/mathematics.md``.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Flags, Floats, Ints
from fastpop.kernels.core.jit import helper, kernel

CODES = 256  # of one byte
LEAST_GOAL = 0.02  # as a multiple of the share now: one step takes no more away, since the other columns must answer
LEAST_FACTOR = 1e-3  # on a starting weight, so that the fit can still call on the row
MOST_SWEEPS = 6
SETTLED = 0.003  # a sweep that finds no share further off is the last. It is a fifth of a usual sample's standard error


class Offer(NamedTuple):
    """The rows of some subsamples, one subsample after another."""

    starts: Ints  # (subsamples + 1)
    weights: Floats  # (rows)
    is_borrowed: Flags  # (rows)


class Shares(NamedTuple):
    """All are (subsamples, categories)."""

    own: Floats  # among the zone's own rows
    mixed: Floats  # among all that it is offered
    variances: Floats  # of one row's part in a share: Σ w (a - p n)² Σ w / (Σ w n)², with p the mixed share


class HeldColumns(NamedTuple):
    """The columns of one table, in one subsample."""

    codes: Array  # (columns, entries) of one byte
    row_of: Codes  # (entries)
    category_starts: Ints  # (columns + 1) in the goals
    are_members: bool  # or else each row is its one entry


class Goals(NamedTuple):
    """By category, for one subsample."""

    shares: Floats
    softness: Floats  # v of (31); infinite for a share that is free
    multipliers: Floats


class ShareScratch(NamedTuple):
    shares: Floats  # (CODES)
    steps: Floats
    by_row: Floats


@kernel
def tabulate_shares(offer: Offer, entry_starts: Ints, codes: Array, shares: Shares) -> None:
    """``entry_starts`` (rows + 1) delimits each row's entries in ``codes``. The ``shares`` start as zeros."""
    categories = shares.own.shape[1]
    in_row = np.zeros(categories)
    with_size = np.zeros(categories)  # Σ w a n
    for subsample in range(len(offer.starts) - 1):
        own, mixed, squares = shares.own[subsample], shares.mixed[subsample], shares.variances[subsample]
        with_size[:] = 0
        rows = own_entries = entries = squared_sizes = 0.0
        for row in range(offer.starts[subsample], offer.starts[subsample + 1]):
            weight = offer.weights[row]
            own_weight = 0.0 if offer.is_borrowed[row] else weight
            size = entry_starts[row + 1] - entry_starts[row]
            rows += weight
            entries += weight * size
            own_entries += own_weight * size
            squared_sizes += weight * size * size
            for entry in range(entry_starts[row], entry_starts[row + 1]):
                code = codes[entry]
                own[code] += own_weight
                mixed[code] += weight
                with_size[code] += weight * size
                squares[code] += weight * (2 * in_row[code] + 1)
                in_row[code] += 1
            for entry in range(entry_starts[row], entry_starts[row + 1]):
                in_row[codes[entry]] = 0
        for code in range(categories):
            own[code] /= max(own_entries, TINIEST)
            share = mixed[code] = mixed[code] / max(entries, TINIEST)
            spread = squares[code] - 2 * share * with_size[code] + share * share * squared_sizes
            squares[code] = max(spread, 0.0) * rows / max(entries * entries, TINIEST)


@kernel
def hold_shares(of_rows: HeldColumns, of_members: HeldColumns, goals: Goals, weights: Floats) -> None:
    """Rake one subsample's ``weights`` towards (31), a column at a time. They keep their sum."""
    start = weights.copy()
    total = _total(weights)
    scratch = ShareScratch(np.zeros(CODES), np.zeros(CODES), np.zeros(len(weights)))
    for _ in range(MOST_SWEEPS):
        moved = 0.0
        for table in (of_rows, of_members):
            for column in range(len(table.codes)):
                moved = max(moved, _rake_column(table, column, goals, weights, scratch))
        scale = total / _total(weights)
        for row in range(len(weights)):
            weights[row] = max(weights[row] * scale, start[row] * LEAST_FACTOR)
        if moved < SETTLED:
            break
    scale = total / _total(weights)
    for row in range(len(weights)):
        weights[row] *= scale


@helper
def _rake_column(table: HeldColumns, column: int, goals: Goals, weights: Floats, scratch: ShareScratch) -> float:
    """Take one step on a column's multipliers, and return about how far its shares were off."""
    shares, steps, by_row = scratch
    first = table.category_starts[column]
    categories = table.category_starts[column + 1] - first
    is_held = False
    for code in range(categories):
        shares[code] = steps[code] = 0
        is_held |= goals.softness[first + code] < math.inf
    if not is_held:
        return 0.0
    codes = table.codes[column]
    row_of = table.row_of
    for entry in range(len(codes)):
        shares[codes[entry]] += weights[np.uint32(row_of[entry])]
    total = TINIEST
    for code in range(categories):
        total += shares[code]

    # The step that would be right if each entry had a weight of its own.
    off = mean = squares = of_softness = 0.0
    for code in range(categories):
        share = shares[code] / total
        softness = goals.softness[first + code]
        if softness < math.inf and share > 0:
            goal = max(goals.shares[first + code] - softness * goals.multipliers[first + code], LEAST_GOAL * share)
            step = steps[code] = (goal - share) / (_logarithmic_mean(goal, share) + softness)
            off = max(off, abs(goal - share))
            mean += share * step
            squares += share * step * step
            of_softness += softness * step * step

    # Members share a weight and are alike, so it is shortened by the ratio of the two curvatures.
    length = 1.0
    if table.are_members:
        for entry in range(len(codes)):
            by_row[np.uint32(row_of[entry])] += steps[codes[entry]] - mean
        curvature = 0.0
        for row in range(len(weights)):
            curvature += weights[row] * by_row[row] * by_row[row]
            by_row[row] = 0
        length = min(1.0, (squares - mean * mean + of_softness) / (curvature / total + of_softness + TINIEST))

    for code in range(categories):
        goals.multipliers[first + code] += length * steps[code]
        steps[code] = math.exp(length * (steps[code] - mean))  # centred, so that no household gains by its size alone
    for entry in range(len(codes)):
        weights[np.uint32(row_of[entry])] *= steps[codes[entry]]
    return off


@helper
def _logarithmic_mean(a: float, b: float) -> float:
    """Return about (a - b) / (log a - log b), without a case for a = b."""
    return (2 * math.sqrt(a * b) + (a + b) / 2) / 3


@helper
def _total(weights: Floats) -> float:
    """A kernel with numba's own sum imports SciPy's BLAS when it is loaded, which takes a quarter of a second."""
    total = 0.0
    for weight in weights:
        total += weight
    return total
