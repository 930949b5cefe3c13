"""Households as runs of seats, the persons in them, and sets of either."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints
from fastpop.kernels.core.jit import inlined, kernel

HEAD, PARTNER, CHILD, OTHER = range(4)  # roles; -1 is a person with no household, who has a run to themself
ROLE_COUNT = 4
AGES = 151  # ages are 0 to 150, so a difference plus AGES is a position
ORDERS = 12  # of birth; later children count as the last


class Sets(NamedTuple):
    items: Codes  # in order of set
    starts: Ints  # (sets + 1)


@kernel
def make_sets(items: Codes, set_of: Codes) -> Sets:
    """Sort ``items`` by ``set_of[item]``, which is not negative, and otherwise keep their order."""
    sets = 0
    for item in items:
        sets = max(sets, set_of[item] + 1)
    starts = np.zeros(sets + 2, np.int64)
    for item in items:
        starts[set_of[item] + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    ordered = np.empty(len(items), np.int32)
    for item in items:
        ordered[starts[set_of[item] + 1]] = item
        starts[set_of[item] + 1] += 1
    return Sets(ordered, starts[:-1])


@kernel
def first_numbers(count: int) -> Codes:
    numbers = np.empty(count, np.int32)
    for i in range(count):
        numbers[i] = i
    return numbers


@kernel
def in_order_of(keys: Codes) -> Codes:
    """Return the positions of small keys that are not negative, in stable order."""
    return make_sets(first_numbers(len(keys)), keys).items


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
