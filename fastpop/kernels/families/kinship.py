"""The chances of partners and of children. A person is a *code*: sex times the number of ages, plus age. 1 is male."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.households.costs import SMALL_TARGET, Aims
from fastpop.kernels.households.seats import AGES, ORDERS, PARTNER, Seating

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
