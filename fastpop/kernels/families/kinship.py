"""The chances of partners and of children, and the matching of couples by them.

A person is a *code*: sex times the number of ages, plus age. 1 is male.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import locate, uniform
from fastpop.kernels.households.costs import SMALL_TARGET, Aims
from fastpop.kernels.households.seats import AGES, ORDERS, PARTNER, People, Seating, in_order_of

ALONE, COUPLE_HEAD, LONE_PARENT, OTHER_HEAD, SPOUSE, OFFSPRING, LODGER = range(7)  # the first four are heads
STATUSES = 7


class Kinship(NamedTuple):
    gaps: Floats  # (2 * AGES) chances of the man's age less the woman's, or the head's less the partner's
    births: Floats  # (ORDERS, 2 * AGES) chances of the mother's age at a birth
    sexes: int  # 1 or 2
    male_heads: float
    opposite_sex: float


@inlined
def mother_of(kinship: Kinship, ages: int, head: int, partner: int) -> int:
    """Return the age of the woman of a couple, else of the head; without sexes, of the partner."""
    is_partner = partner >= 0 and (kinship.sexes == 1 or partner < ages <= head)
    mother = partner if is_partner else head
    return mother % ages


@inlined
def partner_chance(kinship: Kinship, ages: int, head: int, partner: int) -> float:
    gap = head % ages - partner % ages
    if kinship.sexes == 1:
        return kinship.gaps[AGES + gap]
    male_head = head >= ages
    male_partner = partner >= ages
    by_sex = kinship.opposite_sex if male_head != male_partner else 1 - kinship.opposite_sex
    return by_sex * kinship.gaps[AGES + (gap if male_head else -gap)]


@inlined
def any_of_age(available: Ints, ages: int, age: int) -> bool:
    """Tell whether a person of this age is left, of either sex."""
    return available[age] + available[len(available) - ages + age] > 0


@inlined
def child_of_age(available: Ints, ages: int, age: int, rng: Seeds) -> int:
    """Return the code of a boy or a girl, in proportion to those left."""
    boys = available[ages + age] if len(available) > ages else 0
    is_boy = uniform(rng) * (boys + available[age]) < boys
    return ages + age if is_boy else age


class Guides(NamedTuple):
    kinship: Kinship
    running_gaps: Floats  # running totals of its chances
    running_births: Floats
    gap_cells: Codes  # as in Aims; empty for what is only assumed
    birth_cells: Codes
    cells: int


@kernel
def aims_of(guides: Guides, children: Codes, seating: Seating, rng: Seeds) -> Aims:
    """Proportions are rounded at random to whole targets, so that small zones together follow them too."""
    couples = 0
    for role in seating.role:
        couples += role == PARTNER
    by_order = np.zeros(ORDERS)
    for count in children:
        for order in range(count):
            by_order[min(order, ORDERS - 1)] += 1
    targets = np.zeros(guides.cells)
    _add_expected(guides.kinship.gaps, guides.gap_cells, couples * 1.0, targets)
    for order in range(len(guides.birth_cells)):
        _add_expected(guides.kinship.births[order], guides.birth_cells[order], by_order[order], targets)
    weights = np.empty(guides.cells)
    running = uniform(rng)
    for cell in range(guides.cells):
        running += targets[cell]
        weights[cell] = 1 / (int(running) + SMALL_TARGET)
        targets[cell] = -int(running)
        running -= int(running)
    no_tables = np.empty(0, np.int32)
    no_keys = np.empty((0, 0, 2), np.int32)
    has_sexes = guides.kinship.sexes == 2
    return Aims(no_tables, no_keys, guides.gap_cells, guides.birth_cells, has_sexes, False, False, targets, weights)


@helper
def _add_expected(chances: Floats, cells: Codes, count: float, targets: Floats) -> None:
    if count > 0:
        for years in range(len(cells)):
            targets[cells[years]] += count * chances[years]


# Gives the heads of couples their partners.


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
