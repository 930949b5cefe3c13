"""From copies of classes to copies of sample rows."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import locate, shuffle, uniform

BISECTIONS = 120  # enough for weights that are 1e20 apart
ROUNDING = 1e-13  # of a sum of weights


class ClassRows(NamedTuple):
    """Sample rows in order of class."""

    starts: Ints  # (classes + 1)
    weights: Floats  # (rows)
    cumulative: Floats  # (rows) the running total of weight within the class
    low: Floats  # (rows) bounds on the copies in a lot; both empty when there are none
    high: Floats


@kernel
def list_classes(copies: Ints, seeds: Seeds, classes: Codes) -> None:
    """List the class of every household, subzone by subzone, in random order within a subzone."""
    end = 0
    for z in range(len(copies)):
        start = end
        for c in range(copies.shape[1]):
            for _ in range(copies[z, c]):
                classes[end] = c
                end += 1
        shuffle(seeds[z:], classes[start:end])


@kernel
def spread_rows(sample: ClassRows, lot_starts: Ints, seeds: Seeds, chosen: Codes) -> None:
    """Replace each class in ``chosen`` by one of its rows.

    Within a lot (a run of ``chosen``), each row gets its share of its class's copies to within one, and which
    household gets which row is random.
    """
    count = len(sample.starts) - 1
    ends = np.empty(count, np.int64)
    deck = np.empty(len(chosen), np.int32)
    bounded = np.empty(len(sample.low))
    for lot in range(len(seeds)):
        rng = seeds[lot:]
        households = chosen[lot_starts[lot] : lot_starts[lot + 1]]
        for c in range(count):
            ends[c] = 0
        for c in households:
            ends[c] += 1
        end = 0
        for c in range(count):
            first = sample.starts[c]
            last = sample.starts[c + 1]
            copies = ends[c]
            if copies:
                cumulative = sample.cumulative[first:last]
                if len(bounded):
                    _fill_within_bounds(sample, first, last, float(copies), bounded)
                    cumulative = bounded[first:last]
                start = uniform(rng)
                row = 0
                stride = cumulative[-1] / copies
                for i in range(copies):
                    if cumulative[row] <= (start + i) * stride:
                        row = locate(cumulative, (start + i) * stride)
                    deck[end + i] = first + row
                shuffle(rng, deck[end : end + copies])
                end += copies
            ends[c] = end
        for i in range(len(households)):
            ends[households[i]] -= 1
            households[i] = deck[ends[households[i]]]


@kernel
def share_rows(sample: ClassRows, totals: Floats, shares: Floats) -> None:
    """Give each row its share of its class's weight, within its bounds. ``totals`` are the classes' in the lot."""
    for class_ in range(len(totals)):
        first = sample.starts[class_]
        end = sample.starts[class_ + 1]
        _fill_within_bounds(sample, first, end, totals[class_], shares)
        for row in range(end - 1, first, -1):
            shares[row] -= shares[row - 1]
        for row in range(first, end):
            shares[row] = shares[row] / totals[class_] if totals[class_] > 0 else 0.0


@helper
def _fill_within_bounds(sample: ClassRows, first: int, end: int, amount: float, cumulative: Floats) -> None:
    """Share out an amount in proportion to weight as far as each row's bounds allow, by bisection on the scale."""
    weight = small = large = 0.0
    for row in range(first, end):
        weight += sample.weights[row]
        large = max(large, amount / sample.weights[row])
    scale = amount / weight  # right at once where no bound binds
    for _ in range(BISECTIONS):
        total = 0.0
        for row in range(first, end):
            total += min(max(scale * sample.weights[row], sample.low[row]), sample.high[row])
            cumulative[row] = total
        if abs(total - amount) <= ROUNDING * amount:
            return
        if total < amount:
            small = scale
        else:
            large = scale
        scale = 0.5 * (small + large)


@kernel
def list_members(rows: Codes, member_starts: Ints, households: Codes, members: Codes) -> None:
    """For every person of the copied ``rows``, give the position of their household and their sample row."""
    person = 0
    for household in range(len(rows)):
        for member in range(member_starts[rows[household]], member_starts[rows[household] + 1]):
            households[person] = household
            members[person] = member
            person += 1


class RowUse(NamedTuple):
    """How some zones use their sample's rows, where row i has c_i copies. All start as zeros."""

    sums: Ints  # (zones, 4) the number of c_i above 0, Σ c_i, Σ c_i², and Σ c_i over the borrowed rows
    top_rows: Ints  # (zones, places) those with the most copies. Among equals, the first
    top_copies: Ints


@kernel
def count_use(starts: Ints, rows: Codes, copies: Ints, is_borrowed: Flags, use: RowUse) -> None:
    """``starts`` delimits each zone's ``rows``, which may repeat. Each stands for so many ``copies``, or else for 1."""
    counts = np.zeros(len(is_borrowed), np.int64)
    used = np.empty(len(is_borrowed) + 1, np.int32)
    for zone in range(len(starts) - 1):
        distinct = 0
        for i in range(starts[zone], starts[zone + 1]):
            row = used[distinct] = rows[i]
            distinct += counts[row] == 0
            counts[row] += copies[i] if len(copies) else 1
        use.sums[zone, 0] = distinct
        for row in used[:distinct]:
            count = counts[row]
            counts[row] = 0
            use.sums[zone, 1] += count
            use.sums[zone, 2] += count * count
            use.sums[zone, 3] += count * is_borrowed[row]
            _rank(row, count, use.top_rows[zone], use.top_copies[zone])


@inlined
def _rank(row: int, count: int, top_rows: Ints, top_copies: Ints) -> None:
    """Insert a row among the top ones, if it belongs there."""
    for place in range(len(top_rows) - 1, -1, -1):
        if count < top_copies[place] or (count == top_copies[place] and row > top_rows[place]):
            return
        if place + 1 < len(top_rows):
            top_rows[place + 1] = top_rows[place]
            top_copies[place + 1] = top_copies[place]
        top_rows[place] = row
        top_copies[place] = count
