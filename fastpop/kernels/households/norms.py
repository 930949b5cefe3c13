"""What is plausible in a household, and what is likely: the one account that generate, assemble and group share.

A person whose age is a band is given the benefit of the doubt.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, OTHER, PARTNER, People, Seating, middle_age

# A member's oddities, as bits.
YOUNG_HEAD = 1  # a head or partner under min_head_age
YOUNG_PARENTS = 2  # a child within min_parent_gap of the older parent
YOUNG_MOTHER = 4  # likewise of the mother
OLD_PARENTS = 8  # a child more than max_parent_gap from the younger parent
OUTSIDE_RECIPE = 16  # a member whose age against the head's is not as the recipe says
OLD_MOTHER = 32  # a child more than max_mother_gap from the mother
MOTHERLESS = 64  # an infant with no woman in the household who could be the mother
STRAY = 128  # likewise a minor who is nobody's child
TWIN = 256  # a child as old as a sibling in an earlier seat
BREAKS_A_LIMIT = YOUNG_HEAD | YOUNG_PARENTS | YOUNG_MOTHER | OLD_PARENTS | OUTSIDE_RECIPE

INFANT = 5  # years, under which a child nearly always lives with its mother
MINOR = 15  # and under which it lives with some parent
OLDEST_CARER = 54  # the mother of an infant is at most this old
NONE_ABOVE = 2 * AGES  # the age of an absent mother, where the youngest counts
NONE_BELOW = -2 * AGES  # and where the oldest does


class Norms(NamedTuple):
    min_head_age: int
    min_parent_gap: int
    max_parent_gap: int
    max_mother_gap: int
    twins: float  # the share of children who are as old as an earlier sibling
    woman: int  # the code of that sex; -1 if it is not known, and anybody may be a mother
    age_bounds: Codes  # (recipes, roles, profiles, 2) on a member's age less the head's; empty if there are none


class Elders(NamedTuple):
    """The ages in a household that its children are held against. The mother is the younger woman of the parents."""

    older_parent: int  # at most
    younger_parent: int  # at least
    mother_at_most: int
    mother_at_least: int
    carer: int  # the oldest woman, in any role, who could have an infant


@inlined
def may_be_woman(people: People, norms: Norms, person: int) -> bool:
    return norms.woman < 0 or people.sex[person] < 0 or people.sex[person] == norms.woman


@inlined
def _as_carer(people: People, norms: Norms, person: int) -> int:
    if may_be_woman(people, norms, person) and people.youngest[person] <= OLDEST_CARER:
        return min(people.oldest[person], OLDEST_CARER)
    return NONE_BELOW


@inlined
def with_member(people: People, norms: Norms, elders: Elders, person: int) -> Elders:
    """Return the elders of a household that one more person has joined, but not as a parent."""
    carer = max(elders.carer, _as_carer(people, norms, person))
    return Elders(elders.older_parent, elders.younger_parent, elders.mother_at_most, elders.mother_at_least, carer)


@inlined
def elders_of(seating: Seating, people: People, norms: Norms, first: int, end: int) -> Elders:
    """Look at the seats from a head's up to ``end``."""
    older_parent = carer = NONE_BELOW
    younger_parent = mother_at_most = mother_at_least = NONE_ABOVE
    for seat in range(first, end):
        person = seating.person[seat]
        carer = max(carer, _as_carer(people, norms, person))
        if seating.role[seat] > PARTNER:
            continue
        older_parent = max(older_parent, people.oldest[person])
        younger_parent = min(younger_parent, people.youngest[person])
        if may_be_woman(people, norms, person):
            mother_at_most = min(mother_at_most, people.oldest[person])
            mother_at_least = min(mother_at_least, people.youngest[person])
    if mother_at_least == NONE_ABOVE:
        mother_at_least = NONE_BELOW
    return Elders(older_parent, younger_parent, mother_at_most, mother_at_least, carer)


@inlined
def years_outside_recipe(seating: Seating, people: People, norms: Norms, seat: int, person: int) -> int:
    if not len(norms.age_bounds):
        return 0
    household = seating.household[seat]
    head = seating.person[seating.starts[household]]
    bounds = norms.age_bounds[seating.recipe[household], seating.role[seat], people.profile[person]]
    too_young = bounds[0] - (people.oldest[person] - people.youngest[head])
    too_old = people.youngest[person] - people.oldest[head] - bounds[1]
    return max(too_young, too_old, 0)


@inlined
def oddities_of(people: People, norms: Norms, elders: Elders, person: int, role: int) -> int:
    """Return the oddities that a person would have in a role, apart from TWIN and OUTSIDE_RECIPE."""
    youngest = people.youngest[person]
    oldest = people.oldest[person]
    if role <= PARTNER:
        return YOUNG_HEAD if oldest < norms.min_head_age else 0
    found = 0
    if oldest < MINOR and elders.carer - youngest < max(norms.min_parent_gap, MINOR - youngest):
        if oldest < INFANT:
            found |= MOTHERLESS
        if role == OTHER:
            found |= STRAY
    if role == CHILD:
        if elders.older_parent - youngest < norms.min_parent_gap:
            found |= YOUNG_PARENTS
        if elders.mother_at_most - youngest < norms.min_parent_gap:
            found |= YOUNG_MOTHER
        if elders.younger_parent - oldest > norms.max_parent_gap:
            found |= OLD_PARENTS
        if elders.mother_at_least - oldest > norms.max_mother_gap:
            found |= OLD_MOTHER
    return found


@inlined
def age_bit(people: People, person: int) -> int:
    """Return a bit for the person's age, or 0 for a band. No siblings are so far apart as to share one by chance."""
    if people.youngest[person] < people.oldest[person]:
        return 0
    return 1 << (int(people.youngest[person]) % 62)


@kernel
def mark_oddities(seating: Seating, people: People, norms: Norms, marks: Codes) -> None:
    """Set ``marks`` (seats) to the bits of each member's oddities."""
    marks[:] = 0
    for household in range(len(seating.starts) - 1):
        first = seating.starts[household]
        end = seating.starts[household + 1]
        if seating.role[first] != HEAD:
            continue
        elders = elders_of(seating, people, norms, first, end)
        sibling_ages = 0
        for seat in range(first, end):
            person = seating.person[seat]
            marks[seat] = oddities_of(people, norms, elders, person, seating.role[seat])
            if seat > first and years_outside_recipe(seating, people, norms, seat, person) > 0:
                marks[seat] |= OUTSIDE_RECIPE
            if seating.role[seat] == CHILD:
                if sibling_ages & age_bit(people, person):
                    marks[seat] |= TWIN
                sibling_ages |= age_bit(people, person)


# How likely a person is as the next child or other member of a household, from 0 to 1.
#
# The figures are round ones. They only rank the persons who are there to be seated.


# By the years to the nearest sibling. Birth intervals peak at two years, and have a long tail.
SPACING = np.array([0.0, 0.4, 1.0, 0.65, 0.4, 0.24, 0.15, 0.09, 0.06, 0.04, 0.03, 0.02, 0.012, 0.008, 0.005])
USUAL_SPACING = 2  # years, for siblings whose bands overlap
TWINS_TO_ODDS = 12.0  # SPACING sums to about 6 over both sides, and about half of all children are not the first
GENERATION = 18, 42  # the usual years between a mother and her child
GROWN_UP = 20  # an age from which brothers and sisters seldom all live at home
PEERS = 10  # years, within which two persons are of one generation
SPOUSES = -3, 10  # the usual range of a husband's age less his wife's
LIKELY = 1.0
POSSIBLE = 0.35
UNLIKELY = 0.06


@inlined
def years_apart(people: People, one: int, another: int) -> int:
    between_bands = max(people.youngest[one] - people.oldest[another], people.youngest[another] - people.oldest[one])
    if people.youngest[one] < people.oldest[one] or people.youngest[another] < people.oldest[another]:
        return max(between_bands, USUAL_SPACING)
    return between_bands


@inlined
def as_sibling(norms: Norms, years: int, siblings: int) -> float:
    """``years`` are those to the nearest of the ``siblings`` so far. Each of them could be the twin."""
    if years == 0:
        return min(TWINS_TO_ODDS * norms.twins / siblings, LIKELY)
    return SPACING[min(years, len(SPACING) - 1)]


@inlined
def as_one_of_several(age: int, children: int) -> float:
    """The more children live at home, the younger they are."""
    years_grown = max(age - GROWN_UP, 0)
    return LIKELY / (1 + (children - 1) * years_grown / PEERS)


@inlined
def as_born_to(elders: Elders, youngest: int, oldest: int) -> float:
    is_usual = elders.mother_at_most - youngest >= GENERATION[0] and elders.mother_at_least - oldest <= GENERATION[1]
    return LIKELY if is_usual else POSSIBLE


@inlined
def _a_generation_older(elder: int, younger: int) -> bool:
    return GENERATION[0] <= elder - younger <= GENERATION[1]


@inlined
def as_relative_of_head(age: int, head_age: int, has_family: bool, others: int) -> float:
    """For the first of a household's ``others``. One or two are mostly the head's parents, and more a young family."""
    if age < MINOR:
        return POSSIBLE if head_age - age > GENERATION[1] else UNLIKELY  # a grandchild
    if abs(age - head_age) <= PEERS:
        return POSSIBLE if has_family else LIKELY
    if _a_generation_older(age, head_age):
        return LIKELY if has_family and others <= 2 else POSSIBLE
    if _a_generation_older(head_age, age):
        return POSSIBLE if others == 1 else LIKELY
    return UNLIKELY


@inlined
def are_spouses(people: People, norms: Norms, one: int, another: int) -> bool:
    """Tell whether two adults would pass for a couple."""
    gap = middle_age(people, one) - middle_age(people, another)
    if norms.woman < 0:
        return abs(gap) <= SPOUSES[1]
    is_wife = may_be_woman(people, norms, one)
    husband_older_by = -gap if is_wife else gap
    return is_wife != may_be_woman(people, norms, another) and SPOUSES[0] <= husband_older_by <= SPOUSES[1]


@inlined
def as_child_of(people: People, mother: int, age: int) -> float:
    """For a minor among the other members. ``mother`` is the last woman among them, or -1."""
    if mother >= 0 and _a_generation_older(middle_age(people, mother), age):
        return LIKELY
    return UNLIKELY
