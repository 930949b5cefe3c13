"""Counting rows: into bins, into their order by a code, and into the running sums of the fit statistics."""

import math

import numpy as np

from fastpop.arrays import LONG_RUN, Array, Codes, Floats, Ints, Seeds, offsets, plain, sum_by_code
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import shuffle

BLOCK = 2048  # rows whose values stay in the first-level cache while every band is tried
FEW_BANDS = 48  # up to this many, comparing with every band as vectors is quicker than a binary search

COUNT, TARGET, RESULT, TARGET_SPREAD, RESULT_SPREAD, JOINT_SPREAD, ABSOLUTE, SQUARED, CHI_SQUARE = range(9)
MOMENTS = 9


@kernel
def add_bands(values: Array, lows: Array, ends: Array, bins: Codes) -> None:
    """Extend ``bins`` by the band with ``lows[b] <= value < ends[b]``. Bands ascend and do not overlap."""
    count = len(lows)
    gapless = True
    for b in range(1, count):
        gapless &= lows[b] == ends[b - 1]
    if count > FEW_BANDS or not gapless:
        for i in range(len(values)):
            band = 0
            span = count
            while span > 1:  # without a branch, as in random.locate
                half = span >> 1
                band += half * (lows[band + half] <= values[i])
                span -= half
            inside = (bins[i] >= 0) & (lows[band] <= values[i]) & (values[i] < ends[band])
            bins[i] = bins[i] * count + band if inside else -1
        return
    passed = np.empty(BLOCK, np.int32)
    lowest = lows[0]
    highest = ends[count - 1]
    for first in range(0, len(values), BLOCK):
        block = values[first : first + BLOCK]
        out = bins[first : first + BLOCK]
        passed[:] = 0
        for b in range(1, count):
            low = lows[b]
            for i in range(len(block)):
                passed[i] += np.int32(block[i] >= low)
        for i in range(len(block)):
            inside = (out[i] >= 0) & (block[i] >= lowest) & (block[i] < highest)
            out[i] = np.int32(out[i] * count + passed[i]) if inside else np.int32(-1)


@kernel
def add_codes(codes: Codes, count: int, bins: Codes) -> None:
    """Extend ``bins`` by a column that is already coded from 0 to ``count - 1``."""
    for i in range(len(codes)):
        bins[i] = bins[i] * count + codes[i] if (bins[i] >= 0) & (codes[i] >= 0) else -1


@kernel
def count_rows(bins: Codes, counts: Array) -> None:
    """Add to ``counts[b]`` the rows in bin b. The last entry takes the rows in no bin."""
    for b in bins:
        counts[b] += 1


@kernel
def sum_weights(bins: Codes, weights: Array, sums: Array) -> None:
    """Add to ``sums[b]`` the weights of the rows in bin b. The last entry takes the rows in no bin."""
    for i in range(len(bins)):
        sums[bins[i]] += weights[i]


@kernel
def _deal(codes: Codes, ends: Ints, order: Codes) -> None:
    for row in range(len(codes)):
        order[ends[codes[row]]] = row
        ends[codes[row]] += 1


@kernel
def shuffle_rows(rows: Codes, rng: Seeds) -> None:
    shuffle(rng, rows)


def group_rows(codes: Array, count: int) -> tuple[Codes, Ints]:
    """Return the rows in stable order of their codes, from 0 to ``count - 1``, and where each code's rows start."""
    starts = offsets(sum_by_code(codes, count) if len(codes) > LONG_RUN else np.bincount(codes, minlength=count))
    order = np.empty(len(codes), np.int32)
    _deal(plain(codes, np.int32), starts.copy(), order)
    return order, starts


@kernel
def add_moments(groups: Ints, targets: Floats, results: Floats, moments: Floats) -> None:
    """Add each pair to its group's row of ``moments``. TARGET and RESULT are means; spreads are about them."""
    for i in range(len(groups)):
        target = targets[i]
        result = results[i]
        row = moments[groups[i]]
        if math.isnan(target):
            continue
        row[COUNT] += 1
        target_step = target - row[TARGET]
        result_step = result - row[RESULT]
        row[TARGET] += target_step / row[COUNT]
        row[RESULT] += result_step / row[COUNT]
        row[TARGET_SPREAD] += target_step * (target - row[TARGET])
        row[RESULT_SPREAD] += result_step * (result - row[RESULT])
        row[JOINT_SPREAD] += target_step * (result - row[RESULT])
        row[ABSOLUTE] += abs(result - target)
        row[SQUARED] += (result - target) ** 2
        row[CHI_SQUARE] += (result - target) ** 2 / (target if target > 0 else 1.0)
