"""Builds one household at a time, member by member, as Barthélemy and Dumont (2016) describe."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined
from fastpop.kernels.core.random import pick, pick_count
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, PARTNER
from fastpop.kernels.pools.draws import Classes
from fastpop.kernels.pools.selection import rise

NO_GAP = -2 * AGES


class Rules(NamedTuple):
    limits: Ints  # (recipes, roles, 2)
    may: Flags  # (recipes, roles, pools)
    odds: Floats  # (roles, kinds, kinds) of the member's category given the head; with no table, 1 if preferred
    categories: Codes  # (roles, kinds) the member's category in the role's table; -1 with no table
    min_parent_gap: int
    borrows: bool  # choose by chi-square and borrow from earlier households; else choose at random
    pearson: bool


class Site(NamedTuple):
    """The work in progress. Seats are in the order in which they were filled."""

    classes: Classes
    rules: Rules
    rng: Seeds
    wanted: Ints  # (classes) persons
    left: Ints
    in_pool: Ints  # (pools) those left
    used: Ints  # (2) households and seats so far
    seats: Codes  # (persons, 3) household, role, class
    homes: Codes  # (persons, 9) members by role, and the columns named below
    lenders: Codes  # (classes) the top of a stack of seats that hold the class
    next_lender: Codes  # (persons)
    weights: Floats  # scratch: (classes), (categories), (roles)
    by_category: Ints
    by_role: Ints


RECIPE, HEAD_CLASS, PARTNER_CLASS, ELDEST_CHILD, SIZE = range(4, 9)


def open_site(classes: Classes, rules: Rules, wanted: Ints, rng: Seeds) -> Site:
    persons, in_pool = wanted.sum(), np.add.reduceat(wanted, classes.starts[:-1])
    return Site(
        classes, rules, rng, wanted, wanted.copy(), in_pool, np.zeros(2, np.int64), np.empty((persons, 3), np.int32),
        np.empty((persons + 1, 9), np.int32), np.full(len(wanted), -1, np.int32), np.empty(persons, np.int32),
        np.empty(len(wanted)), np.empty(rules.categories.max() + 1, np.int64), np.empty(4, np.int64),
    )  # fmt: skip


@inlined
def _ages_allowed(site: Site, h: int, role: int) -> tuple[int, int]:
    """Return the least value of a newcomer's greatest age, and the greatest value of their least."""
    home, oldest, gap = site.homes[h], site.classes.oldest, site.rules.min_parent_gap
    head = oldest[home[HEAD_CLASS]] if role != HEAD else -AGES
    partner = oldest[home[PARTNER_CLASS]] if role != PARTNER and home[PARTNER_CLASS] >= 0 else -AGES
    if role <= PARTNER and home[CHILD] and max(head, partner) < home[ELDEST_CHILD] + gap:
        return home[ELDEST_CHILD] + gap, AGES
    return 0, max(head, partner) - gap if role == CHILD else AGES


@helper
def _choose(site: Site, counts: Ints, h: int, role: int, first: int, end: int) -> int:
    """Return a class that suits the seat, from the pools ``first`` to ``end``, among those with ``counts``; or -1."""
    classes, rules, weights = site.classes, site.rules, site.weights
    may, (least, most) = rules.may[site.homes[h, RECIPE], role], _ages_allowed(site, h, role)
    odds, categories = rules.odds[role, classes.kind[site.homes[h, HEAD_CLASS]]], rules.categories[role]
    tabled, n, best, lowest = categories[0] >= 0, 0, -1, np.inf
    for i in range(len(site.by_category) if tabled else 0):
        site.by_category[i] = 0
    for pool in range(first, end):
        for c in range(classes.starts[pool], classes.starts[pool + 1] if may[pool] else 0):
            suits = counts[c] > 0 and classes.oldest[c] >= least and classes.youngest[c] <= most
            weights[n], n = counts[c] * odds[classes.kind[c]] * suits, n + 1
            if suits and tabled:
                site.by_category[categories[classes.kind[c]]] += counts[c]
            elif suits and rules.borrows:
                key = rise(site.wanted[c] - site.left[c], site.wanted[c], rules.pearson) - 8 * odds[classes.kind[c]]
                if key < lowest:
                    best, lowest = c, key
    if rules.borrows and not tabled:
        return best
    n, total = 0, 0.0
    for pool in range(first, end):
        for c in range(classes.starts[pool], classes.starts[pool + 1] if may[pool] else 0):
            if tabled and weights[n] > 0:
                weights[n] /= site.by_category[categories[classes.kind[c]]]
            total, n = total + weights[n], n + 1
    n = pick(site.rng, weights[:n], total)
    for pool in range(first, end if n >= 0 else 0):
        length = (classes.starts[pool + 1] - classes.starts[pool]) * may[pool]
        if n < length:
            return classes.starts[pool] + n
        n -= length
    return -1


@inlined
def _sit(site: Site, seat: int, h: int, role: int, c: int) -> None:
    site.seats[seat, 0], site.seats[seat, 1], site.seats[seat, 2] = h, role, c
    if role <= PARTNER:
        site.homes[h, HEAD_CLASS + role] = c
    elif role == CHILD:
        site.homes[h, ELDEST_CHILD] = max(site.homes[h, ELDEST_CHILD], site.classes.youngest[c])
    _restock(site, c, -1)


@inlined
def _restock(site: Site, c: int, step: int) -> None:
    site.left[c] += step
    site.in_pool[site.classes.pool[c]] += step


@inlined
def _offer(site: Site, seat: int) -> None:
    site.next_lender[seat], site.lenders[site.seats[seat, 2]] = site.lenders[site.seats[seat, 2]], seat


@helper
def _borrow(site: Site, c: int) -> bool:
    """Free a person of class c from a finished household, by seating another there. A seat that nobody left can
    take is not tried again."""
    while site.lenders[c] >= 0:
        seat = site.lenders[c]
        site.lenders[c], h, role = site.next_lender[seat], site.seats[seat, 0], site.seats[seat, 1]
        other = _choose(site, site.left, h, role, 0, len(site.in_pool))
        if other >= 0:
            _sit(site, seat, h, role, other)
            _offer(site, seat)
            _restock(site, c, 1)
            return True
    return False


@inlined
def _find(site: Site, h: int, role: int, first: int, end: int, borrowing: bool) -> int:
    classes, rules = site.classes, site.rules
    if borrowing and rules.categories[role, 0] >= 0:  # the table may ask for a class that has run out
        c = _choose(site, site.wanted, h, role, first, end)
        if c >= 0 and (site.left[c] or _borrow(site, c)):
            return c
    c = _choose(site, site.left, h, role, first, end)
    if c >= 0 or not borrowing:
        return c
    may, (least, most) = rules.may[site.homes[h, RECIPE], role], _ages_allowed(site, h, role)
    for c in range(classes.starts[first], classes.starts[end]):
        suits = may[classes.pool[c]] and classes.oldest[c] >= least and classes.youngest[c] <= most
        if suits and (site.left[c] or _borrow(site, c)):
            return c
    return -1


@helper
def add_member(site: Site, h: int, first: int, end: int, borrowing: bool) -> bool:
    """Fill the first role that is under its least, or else any that has room, in proportion to the persons left."""
    home, by_role = site.homes[h], site.by_role
    limits, may = site.rules.limits[home[RECIPE]], site.rules.may[home[RECIPE]]
    role = 0
    while role < 4 and home[role] >= limits[role, 0]:
        role += 1
    for r in range(4):
        by_role[r] = borrowing and role == 4 and home[r] < limits[r, 1]
        for pool in range(first, end if role == 4 and home[r] < limits[r, 1] else 0):
            by_role[r] += site.in_pool[pool] * may[r, pool]
    role = role if role < 4 else pick_count(site.rng, by_role)
    while role >= 0:
        c = _find(site, h, role, first, end, borrowing)
        if c >= 0:
            _sit(site, site.used[1], h, role, c)
            site.used[1] += 1
            home[role] += 1
            home[SIZE] += 1
            return True
        by_role[role] = 0
        role = pick_count(site.rng, by_role)
    return False


@helper
def add_household(site: Site, recipe: int, size: int, first: int, end: int, borrowing: bool) -> bool:
    """If a member cannot be found, everyone drawn goes back."""
    h, start = site.used[0], site.used[1]
    site.homes[h, :] = 0
    site.homes[h, RECIPE], site.homes[h, PARTNER_CLASS] = recipe, -1
    while site.homes[h, SIZE] < size and add_member(site, h, first, end, borrowing):
        pass
    whole = site.homes[h, SIZE] == size
    for seat in range(start, site.used[1]):
        if whole:
            _offer(site, seat)
        else:
            _restock(site, site.seats[seat, 2], 1)
    site.used[0], site.used[1] = h + whole, site.used[1] if whole else start
    return whole
