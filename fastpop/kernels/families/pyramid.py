"""One zone's pool of persons and list of households, from its tables."""

import numpy as np

from fastpop.arrays import Ints, Seeds
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import below


@kernel
def draw_pool(counts: Ints, lows: Ints, highs: Ints, open_from: int, rng: Seeds, pool: Ints) -> None:
    """Add ``counts`` (sexes, bands) to ``pool`` (sexes, ages), uniformly within a band; an open one tapers to 0."""
    for sex in range(len(counts)):
        for b in range(len(lows)):
            width = highs[b] - lows[b] + 1
            for _ in range(counts[sex, b]):
                step = below(rng, width)
                pool[sex, lows[b] + (min(step, below(rng, width)) if b >= open_from else step)] += 1


@kernel
def list_sizes(counts: Ints, lows: Ints, highs: Ints, persons: int, rng: Seeds, sizes: Ints) -> None:
    """Fill ``sizes``, largest first by class, so that they add up to ``persons``.

    Bands and the open class take what they can. Beyond that the largest households give way, one person each.
    """
    room, roomy, h = np.empty(len(sizes), np.int64), np.empty(len(sizes), np.int64), len(sizes)
    count = 0
    sizes[:] = 1
    for c in range(len(counts)):
        for _ in range(min(counts[c], h)):
            h -= 1
            sizes[h], room[h], roomy[count] = lows[c], highs[c] - lows[c], h
            count += room[h] > 0
    left = persons - sizes.sum()
    while left > 0 and count:
        i = below(rng, count)
        sizes[roomy[i]] += 1
        room[roomy[i]] -= 1
        left -= 1
        if room[roomy[i]] == 0:
            count -= 1
            roomy[i] = roomy[count]
    while left:
        step = 1 if left > 0 else -1
        for h in range(len(sizes)):
            if left and sizes[h] + step > 0:
                sizes[h] += step
                left -= step
