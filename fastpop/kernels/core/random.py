"""A small generator (SplitMix64) and its samplers. A stream's whole state is ``rng[0]``."""

import numpy as np

from fastpop.arrays import Array, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel

# The constants of SplitMix64 (Steele, Lea and Flood 2014).
STEP = np.uint64(0x9E3779B97F4A7C15)
MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
MIX_2 = np.uint64(0x94D049BB133111EB)
BLOCK = 32  # counts that are added up at a time, as a few vectors


@helper
def uniform(rng: Seeds) -> float:
    """Draw from [0, 1)."""
    rng[0] += STEP
    bits = rng[0]
    bits = (bits ^ (bits >> np.uint64(30))) * MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * MIX_2
    bits ^= bits >> np.uint64(31)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53  # the 53 bits that a float holds


@helper
def below(rng: Seeds, count: int) -> int:
    """Draw from 0 to ``count - 1``. ``count`` must be far below 2**53."""
    return int(uniform(rng) * count)


@helper
def shuffle(rng: Seeds, values: Array) -> None:
    for i in range(len(values) - 1, 0, -1):
        j = below(rng, i + 1)
        values[i], values[j] = values[j], values[i]


@helper
def pick(rng: Seeds, weights: Array, total: float) -> int:
    """Draw a position in proportion to ``weights``, which sum to ``total``; -1 if none is positive."""
    left = uniform(rng) * total
    last = -1
    for i in range(len(weights)):
        if weights[i] > 0:
            last = i
            left -= weights[i]
            if left < 0:
                break
    return last


@helper
def pick_count(rng: Seeds, counts: Array) -> int:
    """Draw a position in proportion to whole ``counts``; -1 if all are 0. Whole numbers add up as vectors."""
    total = 0
    for i in range(len(counts)):
        total += counts[i]
    if total == 0:
        return -1
    left = below(rng, total)
    at = 0
    while at + BLOCK < len(counts):
        block = 0
        run = counts[at : at + BLOCK]
        for i in range(BLOCK):
            block += run[i]
        if block > left:
            break
        left -= block
        at += BLOCK
    while left >= counts[at]:
        left -= counts[at]
        at += 1
    return at


@inlined
def locate(cumulative: Array, point: float) -> int:
    """Return the first position whose running total exceeds ``point``, or else the last."""
    low = 0
    span = len(cumulative)
    while span > 1:  # without a branch, which would be mispredicted every other time
        half = span >> 1
        low += half * (cumulative[np.uint64(low + half - 1)] <= point)
        span -= half
    return low


@kernel
def draw_uniforms(rng: Seeds, values: Array) -> None:
    for i in range(len(values)):
        values[i] = uniform(rng)
