"""Gives the heads of couples their partners."""

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.core.random import locate, uniform
from fastpop.kernels.families.kinship import Kinship
from fastpop.kernels.households.seats import AGES, PARTNER, People, Seating, in_order_of

GOLDEN_STEP = 0.6180339887498949  # steps of this length round a circle cover it more evenly than random draws do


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


@inlined
def next_point(point: float) -> float:
    point += GOLDEN_STEP
    return point - 1 if point >= 1 else point


@inlined
def years_at(running: Floats, point: float) -> int:
    """Return a quantile of a distribution of years, from its running total."""
    return locate(running, point) - AGES


@kernel
def pair_couples(seating: Seating, people: People, kinship: Kinship, running_gaps: Floats, rng: Seeds) -> None:
    """Deal the partners again, so that each is about as old as a gap drawn for the head asks."""
    seats = np.empty(len(seating.starts), np.int32)
    couples = 0
    for seat in range(len(seating.role)):
        if seating.role[seat] == PARTNER:
            seats[couples] = seat
            couples += 1
    seats = seats[:couples]
    wanted_sex = _choose_sexes(seating, people, kinship, seats, rng)
    partners = np.empty(couples, np.int32)
    for couple in range(couples):
        partners[couple] = seating.person[seats[couple]]
    asking = np.empty(couples, np.int32)
    wishes = np.empty(couples, np.int32)
    offered = np.empty(couples, np.int32)
    offers = np.empty(couples, np.int32)
    point = uniform(rng)
    for sex in range(kinship.sexes):
        wish = offer = 0
        for couple in range(couples):
            if wanted_sex[couple] == sex:
                head = seating.person[seats[couple] - 1]
                point = next_point(point)
                gap = years_at(running_gaps, point)
                is_led_by_woman = kinship.sexes == 2 and people.sex[head] == 0
                asking[wish] = seats[couple]
                wishes[wish] = min(max(people.oldest[head] + (gap if is_led_by_woman else -gap), 0), AGES - 1)
                wish += 1
            if people.sex[partners[couple]] == sex:
                offered[offer] = partners[couple]
                offers[offer] = people.oldest[partners[couple]]
                offer += 1
        matched = match_ages(wishes[:wish], offers[:offer])
        for at in range(wish):
            seating.person[asking[at]] = offered[matched[at]]


@kernel
def _choose_sexes(seating: Seating, people: People, kinship: Kinship, seats: Codes, rng: Seeds) -> Codes:
    """Return the sex of the partner in each seat: the other one as often as is asked, or as the persons allow."""
    sexes = np.zeros(len(seats), np.int32)
    if kinship.sexes == 1:
        return sexes
    male_heads = male_partners = 0
    for seat in seats:
        male_heads += people.sex[seating.person[seat - 1]]
        male_partners += people.sex[seating.person[seat]]
    more_of_men = male_heads + male_partners - len(seats)  # couples of two men, less those of two women
    same_sex = (1 - kinship.opposite_sex) * len(seats)
    of_men = int((same_sex + more_of_men) / 2 + uniform(rng))
    of_men = min(max(of_men, more_of_men, 0), male_heads, male_partners)
    same_left = np.array([of_men - more_of_men, of_men])  # by the head's sex
    for couple in range(len(seats)):
        head_sex = people.sex[seating.person[seats[couple] - 1]]
        sexes[couple] = head_sex if same_left[head_sex] > 0 else 1 - head_sex
        same_left[head_sex] -= 1
    return sexes
