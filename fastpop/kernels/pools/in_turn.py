"""The plain methods of Barthélemy and Dumont (2016): the order in which households are built and leftovers placed."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import shuffle
from fastpop.kernels.pools.seating import RECIPE, SIZE, Site, add_household, add_member

FAILURES = 16  # in a row, before a type is given up: another head might still find members


class Types(NamedTuple):
    """A recipe at a size, or at a band of sizes. Those of one recipe are consecutive and ascend."""

    recipe: Ints
    smallest: Ints
    largest: Ints


@inlined
def _nobody_left(site: Site, first: int, end: int) -> bool:
    while first < end and not site.in_pool[first]:
        first += 1
    return first == end


@helper
def _grow(site: Site, start: int, stop: int, homes: Ints, largest: Ints, first: int, end: int) -> None:
    """Add those left to the households ``start`` to ``stop``, in random order, one each in turn."""
    count = stop - start
    for i in range(count):
        homes[i] = start + i
    shuffle(site.rng, homes[:count])
    while count:
        growing, count = count, 0
        for h in homes[:growing]:
            if _nobody_left(site, first, end):
                return
            if site.homes[h, SIZE] < largest[h] and add_member(site, h, first, end, False):
                homes[count], count = h, count + 1


@kernel
def assemble_in_turn(site: Site, types: Types, order: Codes, wanted: Floats, made: Floats) -> None:
    """Build the types in ``order`` until all are built, nobody is left or a member cannot be found. Then place those
    left: in types that still lack households, within bands of sizes, in any type, and last at any size."""
    homes, largest = np.empty(len(site.homes), np.int64), np.empty(len(site.homes), np.int64)
    _assemble(site, types, order, wanted, made, homes, largest, np.zeros(len(made), np.int64))


@helper
def _assemble(
    site: Site, types: Types, order: Codes, wanted: Floats, made: Floats, homes: Ints, largest: Ints, failures: Ints
) -> None:
    pools = len(site.in_pool)
    for t in order:
        largest[site.used[0]] = types.largest[t]
        if not add_household(site, types.recipe[t], types.smallest[t], 0, pools, True):
            break
        made[t] += 1
    for ceiling in (0.0, np.inf):
        while site.used[1] < len(site.seats):
            best, lowest = -1, ceiling
            for t in range(len(made)):
                change = (2 * (made[t] - wanted[t]) + 1) / (wanted[t] if wanted[t] > 0 else 1.0)
                if change < lowest and failures[t] < FAILURES:
                    best, lowest = t, change
            if best < 0:
                break
            largest[site.used[0]] = types.largest[best]
            built = add_household(site, types.recipe[best], types.smallest[best], 0, pools, True)
            made[best], failures[best] = made[best] + built, 0 if built else failures[best] + 1
        _grow(site, 0, site.used[0], homes, largest, 0, pools)
    for h in range(site.used[0]):
        for t in range(len(made)):
            largest[h] = types.largest[t] if types.recipe[t] == site.homes[h, RECIPE] else largest[h]
    _grow(site, 0, site.used[0], homes, largest, 0, pools)


@kernel
def group_in_turn(site: Site, types: Types, pools: Ints) -> None:
    """Build each type from its own ``pools`` (types + 1). Then, recipe by recipe and without regard to size, form
    households from those left, and add the rest to any, up to twice the largest size stated."""
    homes, largest = np.empty(len(site.homes), np.int64), np.empty(len(site.homes), np.int64)
    _group(site, types, pools, homes, largest)


@helper
def _group(site: Site, types: Types, pools: Ints, homes: Ints, largest: Ints) -> None:
    first_type = first_home = stated = 0
    for t in range(len(types.recipe)):
        recipe = types.recipe[t]
        for pool in range(pools[t], pools[t + 1]):
            stated = types.smallest[t] if site.in_pool[pool] else stated
        _build_all(site, recipe, types.smallest[t], types.largest[t], pools[t], pools[t + 1], homes, largest)
        if t + 1 == len(types.recipe) or types.recipe[t + 1] != recipe:
            least = 0
            for role in range(4):
                least += site.rules.limits[recipe, role, 0]
            _build_all(site, recipe, least, stated, pools[first_type], pools[t + 1], homes, largest)
            largest[first_home : site.used[0]] = 2 * stated
            _grow(site, first_home, site.used[0], homes, largest, pools[first_type], pools[t + 1])
            first_type, first_home, stated = t + 1, site.used[0], 0


@helper
def _build_all(
    site: Site, recipe: int, least: int, most: int, first: int, end: int, homes: Ints, largest: Ints
) -> None:
    start, failures = site.used[0], 0
    while failures < FAILURES and not _nobody_left(site, first, end):
        failures = 0 if add_household(site, recipe, least, first, end, False) else failures + 1
    largest[start : site.used[0]] = most
    _grow(site, start, site.used[0] if most > least else start, homes, largest, first, end)
