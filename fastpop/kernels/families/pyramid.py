"""The zones' persons by single years, and their lists of households, from the tables."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, locate, uniform


class BandShapes(NamedTuple):
    """How each band of a table of ages is shared among its codes (see ``kinship``)."""

    starts: Ints  # (bands + 1)
    codes: Ints
    running: Floats  # the running total of the codes' shares within their band


@kernel
def draw_pyramids(counts: Ints, shapes: BandShapes, seeds: Seeds, pyramids: Ints) -> None:
    """Add ``counts`` (zones, bands) to ``pyramids`` (zones, codes)."""
    for zone in range(len(counts)):
        rng = seeds[zone:]
        for band in range(counts.shape[1]):
            first = shapes.starts[band]
            running = shapes.running[first : shapes.starts[band + 1]]
            for _ in range(counts[zone, band]):
                pyramids[zone, shapes.codes[first + locate(running, uniform(rng))]] += 1


class SizeClasses(NamedTuple):
    lows: Ints  # (classes) ascending
    highs: Ints
    counts: Ints  # (zones, classes) households


@kernel
def list_sizes(classes: SizeClasses, persons: Ints, starts: Ints, seeds: Seeds, sizes: Ints) -> None:
    """Fill each zone's run of ``sizes``, largest first by class, so that they add up to its ``persons``.

    Bands and the open class take what they can. Beyond that the largest households give way, one person each.
    """
    highest = np.empty(len(sizes), np.int64)
    for zone in range(len(persons)):
        zone_sizes = sizes[starts[zone] : starts[zone + 1]]
        left = persons[zone] - _start_sizes(classes, zone, zone_sizes, highest)
        tickets = np.empty(len(zone_sizes) + max(left, 0), np.int64)
        _give_way(zone_sizes, _grow(zone_sizes, highest, left, tickets, seeds[zone:]))


@helper
def _start_sizes(classes: SizeClasses, zone: int, sizes: Ints, highest: Ints) -> int:
    """Give each household the least size of its class, and return their sum."""
    household = len(sizes)
    for size_class in range(len(classes.lows)):
        for _ in range(min(classes.counts[zone, size_class], household)):
            household -= 1
            sizes[household] = classes.lows[size_class]
            highest[household] = classes.highs[size_class]
    sizes[:household] = 1
    highest[:household] = 1
    total = 0
    for size in sizes:
        total += size
    return total


@helper
def _grow(sizes: Ints, highest: Ints, left: int, tickets: Ints, rng: Seeds) -> int:
    """Add the persons ``left`` within the classes, and return those who find no room.

    A household gets another ticket with each person (Pólya's urn). Sizes then fall off geometrically from the start
    of a class, as they do in the tail of real tables; with one ticket each, they would dip there.
    """
    count = 0
    for household in range(len(sizes)):
        if sizes[household] < highest[household]:
            tickets[count] = household
            count += 1
    while left > 0 and count > 0:
        drawn = below(rng, count)
        household = tickets[drawn]
        if sizes[household] == highest[household]:
            count -= 1
            tickets[drawn] = tickets[count]
            continue
        sizes[household] += 1
        left -= 1
        tickets[count] = household
        count += 1
    return left


@helper
def _give_way(sizes: Ints, left: int) -> None:
    step = 1 if left > 0 else -1
    while left != 0:
        for household in range(len(sizes)):
            if left != 0 and sizes[household] + step > 0:
                sizes[household] += step
                left -= step
