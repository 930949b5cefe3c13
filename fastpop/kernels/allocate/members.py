"""Fills the adjusted households with the persons who are not heads.

A *slot* is a place for one member, with a category in each group; a *kind* is such a combination. Exchanging a
category between two slots keeps every total, so the slots can be planned until their kinds are the persons' kinds.
Between households, only exchanges that keep the adjustment optimal are made.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, shuffle

IDLE_SWEEPS = 6
MAX_SWEEPS = 60


class Slots(NamedTuple):
    starts: Ints  # (households + 1)
    household: Codes  # (slots)
    categories: Codes  # (slots, groups)
    kinds: Ints  # (slots)
    strides: Ints  # (groups) what a category adds to a kind
    surplus: Codes  # (kinds) slots less persons


@kernel
def fill_slots(
    declared: Codes, adjustments: Codes, group_starts: Ints, limit: int, persons: Codes, rng: Seeds, household_of: Codes
) -> int:
    """Fill ``household_of`` (persons), and return how many persons took a slot of another kind.

    ``persons`` (persons, groups) holds categories. ``adjustments`` ends as the true members less the ``declared``.
    """
    count, groups = persons.shape
    strides = np.ones(groups + 1, np.int64)
    for g in range(groups):
        strides[g + 1] = strides[g] * (group_starts[g + 1] - group_starts[g])
    slots = Slots(
        np.zeros(len(declared) + 1, np.int64), np.empty(count, np.int32), np.empty((count, groups), np.int32),
        np.zeros(count, np.int64), strides, np.zeros(strides[groups], np.int32),
    )  # fmt: skip
    for h in range(len(declared)):
        for g in range(groups):
            at = slots.starts[h]
            for d in range(group_starts[g], group_starts[g + 1]):
                for _ in range(declared[h, d] + adjustments[h, d]):
                    slots.categories[at, g], slots.household[at] = d, h
                    at += 1
            shuffle(rng, slots.categories[slots.starts[h] : at, g])
            slots.starts[h + 1] = at
    top, under, order = np.full(strides[groups], -1, np.int32), np.empty(count, np.int32), np.arange(count)
    shuffle(rng, order)
    for i in order:
        kind = 0
        for g in range(groups):
            kind += (persons[i, g] - group_starts[g]) * strides[g]
            slots.kinds[i] += (slots.categories[i, g] - group_starts[g]) * strides[g]
        under[i], top[kind] = top[kind], i
        slots.surplus[kind] -= 1
        slots.surplus[slots.kinds[i]] += 1
    _plan(slots, adjustments, limit, order, rng)
    misfits = _fall_back(slots, adjustments, persons, top, order)
    for slot in range(count):
        person = top[slots.kinds[slot]]
        household_of[person], top[slots.kinds[slot]] = slots.household[slot], under[person]
    return misfits


@helper
def _shift(surplus: Codes, old: int, new: int) -> int:
    """Move one slot between kinds, and return half the change in the sum of squared surpluses."""
    surplus[old] -= 1
    surplus[new] += 1
    return surplus[new] - surplus[old] - 1


@helper
def _plan(slots: Slots, adjustments: Codes, limit: int, order: Ints, rng: Seeds) -> None:
    count, groups = slots.categories.shape
    left = 0
    for surplus in slots.surplus:
        left += surplus**2
    idle = 0
    for _ in range(MAX_SWEEPS):
        before = left
        for i in order:
            if left == 0:
                return
            h = slots.household[i]
            size = slots.starts[h + 1] - slots.starts[h]
            for turn in range(0 if slots.surplus[slots.kinds[i]] <= 0 else 2 + min(count // (left + 8), 16)):
                j = slots.starts[h] + below(rng, size) if turn & 1 == 0 and size > 1 else below(rng, count)
                g, other = below(rng, groups), slots.household[j]
                x, y = slots.categories[i, g], slots.categories[j, g]
                own, theirs = adjustments[h], adjustments[other]
                if x == y or (other != h and not _keeps_optimal(own, theirs, x, y, limit)):
                    continue
                step, a, b = (y - x) * slots.strides[g], slots.kinds[i], slots.kinds[j]
                change = _shift(slots.surplus, a, a + step) + _shift(slots.surplus, b, b - step)
                if change > 0:
                    _shift(slots.surplus, a + step, a)
                    _shift(slots.surplus, b - step, b)
                    continue
                left += 2 * change
                slots.categories[i, g], slots.categories[j, g], slots.kinds[i], slots.kinds[j] = (
                    y,
                    x,
                    a + step,
                    b - step,
                )
                own[x] -= 1
                own[y] += 1
                theirs[x] += 1
                theirs[y] -= 1
                break
        idle = idle + 1 if left > 0.99 * before else 0
        if idle == IDLE_SWEEPS:
            return


@helper
def _keeps_optimal(own: Codes, theirs: Codes, x: int, y: int, limit: int) -> bool:
    within = max(own[y], -own[x], theirs[x], -theirs[y]) < limit
    return within and own[y] - own[x] + theirs[x] - theirs[y] + 2 <= 0


@helper
def _fall_back(slots: Slots, adjustments: Codes, persons: Codes, top: Codes, order: Ints) -> int:
    """Give each slot that nobody fits a kind that is left over, those that add least to the squares first."""
    misfits, allowed, spare = 0, 0, 1
    while spare:
        spare = 0
        for i in order:
            if slots.surplus[slots.kinds[i]] <= 0:
                continue
            own, least, best = adjustments[slots.household[i]], allowed + 1, -1
            for kind in range(len(top)):
                if slots.surplus[kind] < 0:
                    cost = 0
                    for g in range(persons.shape[1]):
                        x, y = slots.categories[i, g], persons[top[kind], g]
                        cost += (x != y) * (own[y] - own[x] + 1)
                    if cost < least:
                        least, best = cost, kind
            if best < 0:
                spare += 1
                continue
            for g in range(persons.shape[1]):
                own[slots.categories[i, g]] -= 1
                own[persons[top[best], g]] += 1
            _shift(slots.surplus, slots.kinds[i], best)
            slots.kinds[i] = best
            misfits += 1
        allowed += 1 + allowed // 4
    return misfits
