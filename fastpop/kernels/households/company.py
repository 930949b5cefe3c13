"""Deals children, or other members, again among their seats, so that they come together as relatives do.

It is Fisher and Yates's shuffle, in which a candidate for a seat is accepted by their likelihood.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel, wide
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.households.norms import (
    BREAKS_A_LIMIT,
    LIKELY,
    MINOR,
    MOTHERLESS,
    OLD_MOTHER,
    STRAY,
    UNLIKELY,
    Elders,
    Norms,
    are_spouses,
    as_born_to,
    as_child_of,
    as_one_of_several,
    as_relative_of_head,
    as_sibling,
    elders_of,
    may_be_woman,
    oddities_of,
    with_member,
    years_apart,
    years_outside_recipe,
)
from fastpop.kernels.households.seats import (
    AGES,
    CHILD,
    People,
    Seating,
    Sets,
    in_order_of,
    make_sets,
    middle_age,
    swap_persons,
)

CANDIDATES = 20  # for a seat; if none is accepted, the likeliest takes it
LONGEST_RUN = 24  # members of one role: more are dealt as if they were this many, and only so many siblings count
RULED_OUT = 1e-6


class Deal(NamedTuple):
    role: int  # CHILD or OTHER
    set_of: Codes  # (seats) persons move only within a set
    heeds_parents: bool  # not if the children are yet to be given parents


class _Company(NamedTuple):
    """Those who are seated before a seat."""

    elders: Elders
    first: int  # the first seat of the role
    seats: int  # of the role
    unpaired: int  # the last adult of the role, unless they have a spouse; or -1
    mother: int  # its last adult woman, or -1


class _Queue(NamedTuple):
    seats: Codes  # in the order of dealing
    sets: Sets  # of those
    fronts: Ints  # (sets) where the seats start that are still waiting


@kernel
def deal_company(seating: Seating, people: People, norms: Norms, deal: Deal, rng: Seeds) -> None:
    """Households with the most such seats go first, since those who are left over suit each other least."""
    households = len(seating.starts) - 1
    fewer = np.full(households, LONGEST_RUN, np.int32)
    for seat in range(len(seating.role)):
        if seating.role[seat] == deal.role:
            fewer[seating.household[seat]] = max(fewer[seating.household[seat]] - 1, 0)
    seats = np.empty(len(seating.role), np.int32)
    count = 0
    for household in in_order_of(fewer):
        if fewer[household] == LONGEST_RUN:
            break
        for seat in range(seating.starts[household], seating.starts[household + 1]):
            if seating.role[seat] == deal.role:
                seats[count] = seat
                count += 1
    sets = make_sets(seats[:count], deal.set_of)
    _deal(seating, people, norms, deal, _Queue(seats[:count], sets, sets.starts.copy()), rng)


@helper
def _deal(seating: Seating, people: People, norms: Norms, deal: Deal, queue: _Queue, rng: Seeds) -> None:
    at = 0
    while at < len(queue.seats):
        first = wide(queue.seats[at])
        household = seating.household[first]
        end = first
        while end < seating.starts[household + 1] and seating.role[end] == deal.role:
            end += 1
        elders = elders_of(seating, people, norms, seating.starts[household], first)
        company = _Company(elders, first, end - first, -1, -1)
        for seat in range(first, end):
            seat_set = deal.set_of[seat]
            waiting = queue.sets.items[queue.fronts[seat_set] : queue.sets.starts[seat_set + 1]]
            queue.fronts[seat_set] += 1
            swap_persons(seating, seat, _choose(seating, people, norms, deal, company, waiting, rng), 1)
            if deal.role != CHILD:
                company = _joined(people, norms, company, wide(seating.person[seat]))
        at += end - first


@inlined
def _choose(
    seating: Seating, people: People, norms: Norms, deal: Deal, company: _Company, waiting: Codes, rng: Seeds
) -> int:
    """Return the seat, among those ``waiting``, whose person is to take the first of them."""
    seat = best = waiting[0]
    highest = 0.0
    for _ in range(min(CANDIDATES, 2 * (len(waiting) - 1))):
        candidate = waiting[below(rng, len(waiting))]
        person = seating.person[candidate]
        if deal.role == CHILD:
            odds = _as_sibling(seating, people, norms, company, seat, person)
        else:
            odds = _as_relative(seating, people, norms, company, seat, person)
        if deal.heeds_parents:
            odds *= _with_elders(people, norms, company.elders, person, deal.role)
            odds *= RULED_OUT if years_outside_recipe(seating, people, norms, seat, person) else LIKELY
        if uniform(rng) < odds:
            return candidate
        if odds > highest:
            best = candidate
            highest = odds
    return best


@inlined
def _as_sibling(seating: Seating, people: People, norms: Norms, company: _Company, seat: int, person: int) -> float:
    if seat == company.first:
        return as_one_of_several(people.youngest[person], company.seats)
    nearest = AGES
    for sibling in range(max(company.first, seat - LONGEST_RUN), seat):
        nearest = min(nearest, years_apart(people, person, seating.person[sibling]))
    return as_sibling(norms, nearest, seat - company.first)


@inlined
def _as_relative(seating: Seating, people: People, norms: Norms, company: _Company, seat: int, person: int) -> float:
    """Other members come as a chain: a relative of the head, their spouse, and then the woman's children."""
    age = middle_age(people, person)
    head_seat = seating.starts[seating.household[seat]]
    head_age = middle_age(people, seating.person[head_seat])
    to_head = as_relative_of_head(age, head_age, company.first > head_seat + 1, company.seats)
    if seat == company.first:
        return to_head
    if age >= MINOR:
        is_spouse = company.unpaired >= 0 and are_spouses(people, norms, person, company.unpaired)
        return LIKELY if is_spouse else to_head * UNLIKELY
    previous = seating.person[seat - 1]
    if middle_age(people, previous) >= MINOR:
        return as_child_of(people, company.mother, age)
    return as_child_of(people, company.mother, age) * _as_sibling(seating, people, norms, company, seat, person)


@inlined
def _with_elders(people: People, norms: Norms, elders: Elders, person: int, role: int) -> float:
    oddities = oddities_of(people, norms, elders, person, role)
    if oddities & BREAKS_A_LIMIT:
        return RULED_OUT
    if oddities & (OLD_MOTHER | MOTHERLESS | STRAY):
        return UNLIKELY
    return as_born_to(elders, people.youngest[person], people.oldest[person]) if role == CHILD else LIKELY


@inlined
def _joined(people: People, norms: Norms, company: _Company, person: int) -> _Company:
    """Return the company with one more other member."""
    if middle_age(people, person) < MINOR:
        return company
    is_spouse = company.unpaired >= 0 and are_spouses(people, norms, person, company.unpaired)
    unpaired = -1 if is_spouse else person
    mother = person if may_be_woman(people, norms, person) else company.mother
    elders = with_member(people, norms, company.elders, person)
    return _Company(elders, company.first, company.seats, unpaired, mother)
