"""Gives each wish for an age an offer of about that age."""

import numpy as np

from fastpop.arrays import Codes, Ints
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.households.seats import AGES
from fastpop.kernels.households.sets import in_order_of


@kernel
def match_ages(wishes: Codes, offers: Codes) -> Codes:
    """Return each wish's offer, and then the offers that are left. Both are ages, in random order.

    Each wish in turn reserves the nearest offer. Those reserved are then matched in order of age, which is the
    nearest matching there is, so that the last wishes fare no worse than the first.
    """
    free = np.zeros(AGES, np.int64)
    for age in offers:
        free[age] += 1
    if len(wishes) == len(offers):
        free[:] = 0
    else:
        for wish in range(len(wishes)):
            free[_nearest(free, wishes[wish], 1 if wish % 2 else -1)] -= 1
    matched = np.empty(len(offers), np.int32)
    wishes_by_age = in_order_of(wishes)
    given = 0
    left = len(wishes)
    for offer in in_order_of(offers):
        if free[offers[offer]] > 0:
            free[offers[offer]] -= 1
            matched[left] = offer
            left += 1
        else:
            matched[wishes_by_age[given]] = offer
            given += 1
    return matched


@inlined
def _nearest(free: Ints, age: int, side: int) -> int:
    """Return the nearest age of which any are free. Of two, that on the given ``side``."""
    for years in range(AGES):
        for near in (age + side * years, age - side * years):
            if 0 <= near < AGES and free[near] > 0:
                return near
    return -1
