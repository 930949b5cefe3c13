"""Households as runs of seats, and the persons in them."""

from typing import NamedTuple

from fastpop.arrays import Codes, Ints
from fastpop.kernels.core.jit import inlined

HEAD, PARTNER, CHILD, OTHER = range(4)  # roles; -1 is a person with no household, who has a run to themself
ROLE_COUNT = 4
AGES = 151  # ages are 0 to 150, so a difference plus AGES is a position
ORDERS = 12  # of birth; later children count as the last


class Seating(NamedTuple):
    starts: Ints  # (households + 1) the head has the first seat, and a partner the second
    household: Codes  # (seats)
    person: Codes  # (seats)
    role: Codes  # (seats)
    recipe: Codes  # (households)


class People(NamedTuple):
    youngest: Codes  # (persons) the least age that the person may have
    oldest: Codes  # and the greatest
    sex: Codes  # a code, or -1; the same for all where the persons have none
    profile: Codes  # the person's row in the lookups of tables and recipes


@inlined
def partner_of(seating: Seating, household: int) -> int:
    """Return the person who is the head's partner, or -1."""
    second = seating.starts[household] + 1
    if second < seating.starts[household + 1] and seating.role[second] == PARTNER:
        return seating.person[second]
    return -1


@inlined
def swap_persons(seating: Seating, one: int, another: int, seats: int) -> None:
    """Exchange the persons in two runs of seats."""
    for k in range(seats):
        person = seating.person[one + k]
        seating.person[one + k] = seating.person[another + k]
        seating.person[another + k] = person


@inlined
def middle_age(people: People, person: int) -> int:
    return (people.youngest[person] + people.oldest[person]) // 2
