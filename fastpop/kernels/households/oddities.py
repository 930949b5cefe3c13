"""Marks the members that a demographer would query."""

from fastpop.arrays import Codes
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.households.norms import (
    OUTSIDE_RECIPE,
    TWIN,
    Norms,
    age_bit,
    elders_of,
    oddities_of,
    years_outside_recipe,
)
from fastpop.kernels.households.seats import CHILD, HEAD, People, Seating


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
