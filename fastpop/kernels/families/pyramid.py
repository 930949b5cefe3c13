"""One zone's persons by single years, and its list of households, from its tables."""

import numpy as np

from fastpop.arrays import Ints, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import below


@kernel
def draw_pyramid(counts: Ints, lows: Ints, highs: Ints, open_from: int, rng: Seeds, pyramid: Ints) -> None:
    """Add ``counts`` (sexes, bands) to ``pyramid`` (sexes, ages), uniformly within a band; an open one tapers to 0."""
    for sex in range(len(counts)):
        for band in range(len(lows)):
            width = highs[band] - lows[band] + 1
            for _ in range(counts[sex, band]):
                step = below(rng, width)
                if band >= open_from:  # the lesser of two draws is triangular
                    step = min(step, below(rng, width))
                pyramid[sex, lows[band] + step] += 1


@kernel
def list_sizes(counts: Ints, lows: Ints, highs: Ints, persons: int, rng: Seeds, sizes: Ints) -> None:
    """Fill ``sizes``, largest first by class, so that they add up to ``persons``.

    Bands and the open class take what they can. Beyond that the largest households give way, one person each.
    """
    room = np.empty(len(sizes), np.int64)
    growing = np.empty(len(sizes), np.int64)
    household = len(sizes)
    count = 0  # of the households in `growing`, which have room
    sizes[:] = 1
    for band in range(len(counts)):
        for _ in range(min(counts[band], household)):
            household -= 1
            sizes[household] = lows[band]
            room[household] = highs[band] - lows[band]
            if room[household] > 0:
                growing[count] = household
                count += 1

    left = persons - sizes.sum()
    while left > 0 and count:
        i = below(rng, count)
        sizes[growing[i]] += 1
        room[growing[i]] -= 1
        left -= 1
        if room[growing[i]] == 0:
            count -= 1
            growing[i] = growing[count]
    while left:
        step = 1 if left > 0 else -1
        for household in range(len(sizes)):
            if left and sizes[household] + step > 0:
                sizes[household] += step
                left -= step
