"""Rows into bins. A row's bin number is built up one column at a time; -1 is in no bin."""

import numpy as np

from fastpop.arrays import Array, Codes
from fastpop.kernels.core.jit import kernel

BLOCK = 2048  # rows whose values stay in the first-level cache while every band is tried
FEW_BANDS = 48  # up to this many, comparing with every band as vectors is quicker than a binary search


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
