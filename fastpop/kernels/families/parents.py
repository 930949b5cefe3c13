"""Brings parents and sets of siblings together, by the mother's age at the births.

Lone parents go first and choose their children, since a table often fixes their ages. The sets that are left choose
among the couples, of whom the rest have no children at home.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Seeds
from fastpop.kernels.core.jit import inlined, kernel, wide
from fastpop.kernels.core.random import uniform
from fastpop.kernels.families.kinship import match_ages, next_point, years_at
from fastpop.kernels.households.seats import (
    AGES,
    ORDERS,
    People,
    Seating,
    first_numbers,
    in_order_of,
    make_sets,
    partner_of,
    swap_persons,
)

FULLEST_NEST = 38  # the age of a parent at which the most children live at home
NEST_NOISE = 24  # years: how loosely the number of a lone parent's children follows from that


class Families(NamedTuple):
    seating: Seating
    people: People
    pool_of: Codes  # (persons) heads trade households only within their pool
    children: Codes  # (households)
    running_births: Floats  # (ORDERS, 2 * AGES) running totals of the chances of the mother's age
    sexes: int


@kernel
def find_parents(families: Families, rng: Seeds) -> None:
    seating = families.seating
    households = len(families.children)
    head_pools = np.empty(households, np.int32)
    for household in range(households):
        head_pools[household] = families.pool_of[seating.person[seating.starts[household]]]
        _eldest_first(families, household)
    everyone = first_numbers(households)
    by_pool = make_sets(everyone, head_pools)
    for pool in range(len(by_pool.starts) - 1):
        in_pool = by_pool.items[by_pool.starts[pool] : by_pool.starts[pool + 1]]
        if len(in_pool) and _is_lone_parent(families, in_pool[0]):
            _rank_lone_parents(families, in_pool, rng)
    by_children = make_sets(everyone, families.children)
    for children in range(1, len(by_children.starts) - 1):
        in_pool = by_children.items[by_children.starts[children] : by_children.starts[children + 1]]
        _give_to_lone_parents(families, in_pool, rng)
    for pool in range(len(by_pool.starts) - 1):
        in_pool = by_pool.items[by_pool.starts[pool] : by_pool.starts[pool + 1]]
        if len(in_pool) and partner_of(seating, in_pool[0]) >= 0:
            _choose_couples(families, in_pool, rng)


@inlined
def _is_lone_parent(families: Families, household: int) -> bool:
    return families.children[household] > 0 and partner_of(families.seating, household) < 0


@inlined
def _first_child(families: Families, household: int) -> int:
    """Return the seat."""
    return families.seating.starts[household] + (2 if partner_of(families.seating, household) >= 0 else 1)


@inlined
def _age_in(families: Families, seat: int) -> int:
    return families.people.oldest[families.seating.person[seat]]


@inlined
def _eldest_first(families: Families, household: int) -> None:
    first = _first_child(families, household)
    for seat in range(first + 1, first + families.children[household]):
        while seat > first and _age_in(families, seat) > _age_in(families, seat - 1):
            swap_persons(families.seating, seat, seat - 1, 1)
            seat -= 1


@inlined
def _mother_older_by(families: Families, household: int, point: float) -> float:
    """Return how much older than the eldest child a mother is who had each at the same quantile of its order."""
    first = _first_child(families, household)
    total = 0
    for order in range(families.children[household]):
        at_birth = years_at(families.running_births[min(order, ORDERS - 1)], point)
        total += at_birth - (_age_in(families, first) - _age_in(families, first + order))
    return total / families.children[household]


@inlined
def _as_age(years: float, rng: Seeds) -> int:
    return min(max(int(years + uniform(rng)), 0), AGES - 1)


@kernel
def _rank_lone_parents(families: Families, households: Codes, rng: Seeds) -> None:
    """Deal the lone parents again, so that the very young and the old have the fewest children."""
    seating = families.seating
    parents = np.empty(len(households), np.int32)
    emptiness = np.empty(len(households), np.int32)
    children = np.empty(len(households), np.int32)
    for at in range(len(households)):
        parents[at] = seating.person[seating.starts[households[at]]]
        emptiness[at] = abs(families.people.oldest[parents[at]] - FULLEST_NEST) + int(NEST_NOISE * uniform(rng))
        children[at] = families.children[households[at]]
    by_emptiness = in_order_of(emptiness)
    by_children = in_order_of(children)
    for at in range(len(households)):
        seating.person[seating.starts[households[by_children[at]]]] = parents[by_emptiness[len(households) - 1 - at]]


@kernel
def _give_to_lone_parents(families: Families, households: Codes, rng: Seeds) -> None:
    """Deal the sets of siblings again among households that have equally many."""
    if not len(households):
        return
    children = wide(families.children[households[0]])
    takers = np.empty(len(households), np.int32)  # the lone parents' households, and then the couples'
    wishes = np.empty(len(households), np.int32)
    offers = np.empty(len(households), np.int32)
    lone_parents = 0
    couples_from = len(households)
    point = uniform(rng)
    for at in range(len(households)):
        household = households[at]
        offers[at] = _age_in(families, _first_child(families, household))
        if _is_lone_parent(families, household):
            point = next_point(point)
            age = _age_in(families, families.seating.starts[household])
            wishes[lone_parents] = _as_age(age - _mother_older_by(families, household, point), rng)
            takers[lone_parents] = household
            lone_parents += 1
        else:
            couples_from -= 1
            takers[couples_from] = household
    sources = np.empty(len(households), np.int32)
    matched = match_ages(wishes[:lone_parents], offers)
    for at in range(len(households)):
        sources[at] = _first_child(families, households[matched[at]])
        takers[at] = _first_child(families, takers[at])
    _move_runs(families.seating, sources, takers, children)


@kernel
def _choose_couples(families: Families, households: Codes, rng: Seeds) -> None:
    """Deal the couples again among these households."""
    seating = families.seating
    takers = np.empty(len(households), np.int32)  # the heads' seats in households with children, and then the others
    wishes = np.empty(len(households), np.int32)
    offers = np.empty(len(households), np.int32)
    with_children = 0
    childless_from = len(households)
    point = uniform(rng)
    for at in range(len(households)):
        household = households[at]
        head_seat = seating.starts[household]
        head_sex = families.people.sex[seating.person[head_seat]]
        is_partner = families.sexes == 1 or families.people.sex[seating.person[head_seat + 1]] < head_sex
        offers[at] = _age_in(families, head_seat + 1 if is_partner else head_seat)
        if families.children[household] > 0:
            point = next_point(point)
            eldest = _age_in(families, _first_child(families, household))
            wishes[with_children] = _as_age(eldest + _mother_older_by(families, household, point), rng)
            takers[with_children] = head_seat
            with_children += 1
        else:
            childless_from -= 1
            takers[childless_from] = head_seat
    sources = match_ages(wishes[:with_children], offers)
    for at in range(len(households)):
        sources[at] = seating.starts[households[sources[at]]]
    _move_runs(seating, sources, takers, wide(2))


@kernel
def _move_runs(seating: Seating, sources: Codes, takers: Codes, length: int) -> None:
    """Move the persons in runs of seats, which start at ``sources``, to those that start at ``takers``."""
    moved = np.empty((len(sources), length), np.int32)
    for run in range(len(sources)):
        for k in range(length):
            moved[run, k] = seating.person[sources[run] + k]
    for run in range(len(sources)):
        for k in range(length):
            seating.person[takers[run] + k] = moved[run, k]
