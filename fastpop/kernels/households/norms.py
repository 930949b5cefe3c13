"""What is plausible in a household: the one account that generate, assemble and group go by.

A person whose age is a band is given the benefit of the doubt.
"""

from typing import NamedTuple

from fastpop.arrays import Codes
from fastpop.kernels.core.jit import inlined, kernel
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, OTHER, PARTNER, People, Seating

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
