"""Whole ages within bands, household by household."""

import math
from typing import NamedTuple

from fastpop.arrays import Codes, Flags, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.households.norms import NONE_ABOVE, NONE_BELOW, Norms, as_sibling, may_be_woman
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, PARTNER, People, Seating, partner_of

PARTNER_SPREAD = 8.0  # years: how far a partner's place in their band may lie from the head's place in theirs
SHORT_OF_END = 1e-9  # keeps the place 1 within the band
DRAWS = 12  # of a child's age; if none is accepted for its spacing, the likeliest is taken
ROOM_FOR_SIBLINGS = 4  # years
TWINS_WITHIN_BAND = 0.7  # a band cuts off some of the other spacings that twins compete with


class _Draw(NamedTuple):
    seating: Seating
    people: People
    norms: Norms
    tapers: Flags
    rng: Seeds
    ages: Codes


@kernel
def draw_ages(seating: Seating, people: People, norms: Norms, tapers: Flags, rng: Seeds, ages: Codes) -> None:
    """Ages are uniform in a band, or taper to 0 in an open one, as far as the norms allow. Roles are in order."""
    _draw_all(_Draw(seating, people, norms, tapers, rng, ages))


@helper
def _draw_all(draw: _Draw) -> None:
    seating = draw.seating
    for household in range(len(seating.starts) - 1):
        place = 0.0  # within the band, from 0 to 1
        for seat in range(seating.starts[household], seating.starts[household + 1]):
            person = seating.person[seat]
            role = seating.role[seat]
            low = int(draw.people.youngest[person])
            high = int(draw.people.oldest[person])
            place = _near(place, high - low + 1, draw.rng) if role == PARTNER else uniform(draw.rng)
            if role > HEAD and len(draw.norms.age_bounds):
                head_age = draw.ages[seating.person[seating.starts[household]]]
                least, most = _recipe_bounds(draw, seat)
                low, high = _narrowed(low, high, head_age + least, head_age + most)
            if role == CHILD:
                draw.ages[person] = _child_age(draw, seat, low, high)
                continue
            if role >= HEAD and role <= PARTNER:
                low, high = _as_parent(draw, seat, low, high)
            draw.ages[person] = _age_at(place, low, high, draw.tapers[person])


@inlined
def _narrowed(low: int, high: int, least: int, most: int) -> tuple[int, int]:
    """Return the part of a band that lies between two limits, or else its nearest age."""
    low = min(max(low, least), high)
    return low, max(min(high, most), low)


@inlined
def _recipe_bounds(draw: _Draw, seat: int) -> tuple[int, int]:
    seating = draw.seating
    recipe = seating.recipe[seating.household[seat]]
    bounds = draw.norms.age_bounds[recipe, seating.role[seat], draw.people.profile[seating.person[seat]]]
    return bounds[0], bounds[1]


@inlined
def _as_parent(draw: _Draw, seat: int, low: int, high: int) -> tuple[int, int]:
    """Narrow the band of a head or partner to the ages that leave room for the other members."""
    seating = draw.seating
    people = draw.people
    norms = draw.norms
    household = seating.household[seat]
    head_seat = seating.starts[household]
    person = seating.person[seat]
    spouse = partner_of(seating, household) if seat == head_seat else seating.person[head_seat]
    is_mother = may_be_woman(people, norms, person)
    is_older = spouse < 0 or people.oldest[person] >= people.oldest[spouse]
    is_younger = spouse < 0 or people.youngest[person] <= people.youngest[spouse]
    eldest = second_eldest = NONE_BELOW
    youngest = NONE_ABOVE
    for member in range(head_seat + 1, seating.starts[household + 1]):
        if seating.role[member] == CHILD:
            least_age = people.youngest[seating.person[member]]
            second_eldest = max(second_eldest, min(eldest, least_age))
            eldest = max(eldest, least_age)
            youngest = min(youngest, people.oldest[seating.person[member]])
    least = eldest + norms.min_parent_gap if is_mother or is_older else 0
    low, high = _narrowed(low, high, max(least, norms.min_head_age), AGES)
    low, high = _narrowed(low, high, 0, youngest + norms.max_parent_gap if is_younger else AGES)
    if seat == head_seat and len(norms.age_bounds):
        for member in range(head_seat + 1, seating.starts[household + 1]):
            least, most = _recipe_bounds(draw, member)
            relative = seating.person[member]
            low, high = _narrowed(low, high, people.youngest[relative] - most, people.oldest[relative] - least)
    if is_mother and is_younger:
        low, high = _narrowed(low, high, 0, youngest + norms.max_mother_gap)
    if second_eldest == eldest and (is_mother or is_older):  # or the two would have to be twins
        low, high = _narrowed(low, high, eldest + norms.min_parent_gap + ROOM_FOR_SIBLINGS, AGES)
    return low, high


@inlined
def _child_age(draw: _Draw, seat: int, low: int, high: int) -> int:
    seating = draw.seating
    norms = draw.norms
    first_child = seating.starts[seating.household[seat]]
    older_parent = 0
    younger_parent = mother = NONE_ABOVE
    while seating.role[first_child] != CHILD:
        parent = seating.person[first_child]
        older_parent = max(older_parent, draw.ages[parent])
        younger_parent = min(younger_parent, draw.ages[parent])
        if may_be_woman(draw.people, norms, parent):
            mother = min(mother, draw.ages[parent])
        first_child += 1
    low, high = _narrowed(low, high, 0, min(older_parent, mother) - norms.min_parent_gap)
    low, high = _narrowed(low, high, younger_parent - norms.max_parent_gap, AGES)
    if mother != NONE_ABOVE:
        low, high = _narrowed(low, high, mother - norms.max_mother_gap, AGES)
    best = low
    highest = -1.0
    for _ in range(DRAWS):
        age = _age_at(uniform(draw.rng), low, high, draw.tapers[seating.person[seat]])
        if seat == first_child:
            return age
        nearest = AGES
        for sibling in range(first_child, seat):
            nearest = min(nearest, abs(age - draw.ages[seating.person[sibling]]))
        odds = as_sibling(norms, nearest, seat - first_child)
        if nearest == 0:
            odds *= TWINS_WITHIN_BAND
        if uniform(draw.rng) < odds:
            return age
        if nearest > 0 and odds > highest:
            best = age
            highest = odds
    return best if highest >= 0 else age


@inlined
def _near(place: float, width: int, rng: Seeds) -> float:
    """Step from a place in a band. The step is reflected at the ends, which keeps the result uniform."""
    place = abs(place + (2 * uniform(rng) - 1) * min(PARTNER_SPREAD / width, 1.0))
    return min(place, 2 - place)


@helper
def _age_at(place: float, low: int, high: int, tapers: bool) -> int:
    if tapers:
        place = 1 - math.sqrt(1 - place)
    return low + int(place * (high - low + 1 - SHORT_OF_END))
