"""Whole ages within bands, household by household."""

import math

from fastpop.arrays import Codes, Flags, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.households.seats import CHILD, HEAD, PARTNER, People, Seating

PARTNER_SPREAD = 8.0  # years: how far a partner's place in their band may lie from the head's place in theirs
SHORT_OF_END = 1e-9  # keeps the place 1 within the band


@kernel
def draw_ages(
    seating: Seating, people: People, tapers: Flags, min_head_age: int, min_parent_gap: int, rng: Seeds, ages: Codes
) -> None:
    """Ages are uniform in a band, or taper to 0 in an open one, as far as the limits allow. Roles are in order."""
    for household in range(len(seating.starts) - 1):
        first = seating.starts[household]
        end = seating.starts[household + 1]
        elder, least_parent_age = _older_parent(seating, people, first, end, min_parent_gap)
        place = 0.0  # within the band, from 0 to 1
        parent_age = 0
        for seat in range(first, end):
            person = seating.person[seat]
            role = seating.role[seat]
            low = people.youngest[person]
            high = people.oldest[person]
            place = _near(place, high - low + 1, rng) if role == PARTNER else uniform(rng)
            if HEAD <= role <= PARTNER:
                least = max(min_head_age, least_parent_age) if person == elder else min_head_age
                low = min(max(low, least), high)
            elif role == CHILD:
                high = max(min(high, parent_age - min_parent_gap), low)
            ages[person] = _age_at(place, low, high, tapers[person])
            if role <= PARTNER:
                parent_age = max(parent_age, ages[person])


@inlined
def _older_parent(seating: Seating, people: People, first: int, end: int, min_parent_gap: int) -> tuple[int, int]:
    """Return the head or partner who can be oldest, and the age that the children need them to have."""
    elder = seating.person[first]
    needed = 0
    for seat in range(first + 1, end):
        person = seating.person[seat]
        if seating.role[seat] == PARTNER and people.oldest[person] > people.oldest[elder]:
            elder = person
        elif seating.role[seat] == CHILD:
            needed = max(needed, people.youngest[person] + min_parent_gap)
    return elder, needed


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
