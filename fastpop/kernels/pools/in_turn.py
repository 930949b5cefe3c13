"""The plain methods of Barthélemy and Dumont (2016): the order in which households are built and leftovers placed."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import shuffle
from fastpop.kernels.households.seats import ROLE_COUNT
from fastpop.kernels.pools.seating import (
    HOUSEHOLDS,
    ONLY_IF_SHORT,
    RECIPE,
    SEATS,
    SIZE,
    Progress,
    add_household,
    add_member,
)

FAILURES = 16  # in a row, before a type is given up: another head might still find members


class Types(NamedTuple):
    """A recipe at a size, or at a band of sizes. Those of one recipe are consecutive and ascend."""

    recipe: Ints
    smallest: Ints
    largest: Ints


class _Growth(NamedTuple):
    largest: Ints  # (households) the size that each may grow to
    queue: Ints  # (households) scratch


@inlined
def _nobody_left(progress: Progress, pools: tuple[int, int]) -> bool:
    pool, end = pools
    while pool < end and progress.in_pool[pool] == 0:
        pool += 1
    return pool == end


@helper
def _grow(progress: Progress, growth: _Growth, first_household: int, pools: tuple[int, int]) -> None:
    """Add those left to the households from one on, in random order, one each in turn."""
    count = progress.used[HOUSEHOLDS] - first_household
    for i in range(count):
        growth.queue[i] = first_household + i
    shuffle(progress.rng, growth.queue[:count])
    while count > 0:
        growing = growth.queue[:count]
        count = 0
        for household in growing:
            if _nobody_left(progress, pools):
                return
            has_room = progress.households[household, SIZE] < growth.largest[household]
            if has_room and add_member(progress, household, pools, False):
                growth.queue[count] = household
                count += 1


@kernel
def assemble_in_turn(progress: Progress, types: Types, order: Codes, wanted: Floats, made: Floats) -> None:
    """Build the types in ``order`` until all are built, nobody is left or a member cannot be found.

    Then place those left: in types that still lack households, within bands of sizes, in any type, and last at any
    size.
    """
    growth = _Growth(np.empty(len(progress.households), np.int64), np.empty(len(progress.households), np.int64))
    _assemble(progress, types, order, wanted, made, growth, np.zeros(len(made), np.int64))


@helper
def _assemble(
    progress: Progress, types: Types, order: Codes, wanted: Floats, made: Floats, growth: _Growth, failures: Ints
) -> None:
    pools = (0, len(progress.in_pool))
    for type_ in order:
        if not _build_type(progress, types, growth, type_):
            break
        made[type_] += 1

    for ceiling in (0.0, np.inf):  # on what one more household adds to the chi-square
        while progress.used[SEATS] < len(progress.seats):
            type_ = _most_wanted(wanted, made, failures, ceiling)
            if type_ < 0:
                break
            if _build_type(progress, types, growth, type_):
                made[type_] += 1
                failures[type_] = 0
            else:
                failures[type_] += 1
        _grow(progress, growth, 0, pools)

    for household in range(progress.used[HOUSEHOLDS]):
        for type_ in range(len(made)):
            if types.recipe[type_] == progress.households[household, RECIPE]:
                growth.largest[household] = types.largest[type_]
    _grow(progress, growth, 0, pools)


@inlined
def _build_type(progress: Progress, types: Types, growth: _Growth, type_: int) -> bool:
    growth.largest[progress.used[HOUSEHOLDS]] = types.largest[type_]
    return add_household(progress, types.recipe[type_], types.smallest[type_], (0, len(progress.in_pool)), True)


@inlined
def _most_wanted(wanted: Floats, made: Floats, failures: Ints, ceiling: float) -> int:
    best = -1
    for type_ in range(len(made)):
        divisor = wanted[type_] if wanted[type_] > 0 else 1.0
        change = (2 * (made[type_] - wanted[type_]) + 1) / divisor
        if change < ceiling and failures[type_] < FAILURES:
            best = type_
            ceiling = change
    return best


@kernel
def group_in_turn(progress: Progress, types: Types, pool_starts: Ints) -> None:
    """Build each type from its own run of pools.

    Then, recipe by recipe and without regard to size, form households from those left, and add the rest to any, up
    to twice the largest size stated. As in the chapter, one joins only where that improves the table of their role.
    """
    growth = _Growth(np.empty(len(progress.households), np.int64), np.empty(len(progress.households), np.int64))
    _group(progress, types, pool_starts, growth)


@helper
def _group(progress: Progress, types: Types, pool_starts: Ints, growth: _Growth) -> None:
    first_type = first_household = largest_stated = 0  # of the recipe
    for type_ in range(len(types.recipe)):
        recipe = types.recipe[type_]
        pool_range = (pool_starts[type_], pool_starts[type_ + 1])
        if not _nobody_left(progress, pool_range):
            largest_stated = types.smallest[type_]
        _build_all(progress, growth, recipe, types.smallest[type_], types.largest[type_], pool_range)
        if type_ + 1 < len(types.recipe) and types.recipe[type_ + 1] == recipe:
            continue

        recipe_pools = (pool_starts[first_type], pool_starts[type_ + 1])
        least = 0
        for role in range(ROLE_COUNT):
            least += progress.rules.limits[recipe, role, 0]
        _build_all(progress, growth, recipe, least, largest_stated, recipe_pools)
        growth.largest[first_household : progress.used[HOUSEHOLDS]] = 2 * largest_stated
        progress.used[ONLY_IF_SHORT] = 1
        _grow(progress, growth, first_household, recipe_pools)
        progress.used[ONLY_IF_SHORT] = 0
        first_type = type_ + 1
        first_household = progress.used[HOUSEHOLDS]
        largest_stated = 0


@helper
def _build_all(progress: Progress, growth: _Growth, recipe: int, least: int, most: int, pools: tuple[int, int]) -> None:
    """Build households of the ``least`` size while any can be, and let them grow to the ``most``."""
    first_household = progress.used[HOUSEHOLDS]
    failures = 0
    while failures < FAILURES and not _nobody_left(progress, pools):
        built = add_household(progress, recipe, least, pools, False)
        failures = 0 if built else failures + 1
    growth.largest[first_household : progress.used[HOUSEHOLDS]] = most
    if most > least:
        _grow(progress, growth, first_household, pools)
