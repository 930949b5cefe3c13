"""Gives each household a head, and then its other members."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, shuffle

MAX_SWEEPS = 60
IDLE_SWEEPS = 6  # in a row, after which the seats that nobody fits are left to the fall-back
IDLE_SHARE = 0.99  # a sweep is idle if it leaves this much of the surplus
# As the surplus falls, a good exchange gets harder to find and fewer seats look for one, so each gets more tries.
LEAST_TRIES = 2
MOST_EXTRA_TRIES = 16
SMALL_SURPLUS = 8  # keeps the extra tries few in a zone of a few persons
ALLOWANCE_STEPS = 4  # the fall-back's allowance grows by a quarter, so that its rounds are few


@kernel
def match_heads(wanted: Codes, offered: Codes, adult: Flags, rng: Seeds, heads: Codes, dropped: Codes) -> None:
    """Fill ``heads`` (households; -1 for none) with persons, and ``dropped`` with the attributes given up.

    Row k of ``wanted`` (rows, households) and ``offered`` (rows, persons) is a key for all attributes but the last k;
    -1 matches nothing. Adults are tried at every row before anybody else.
    """
    households = np.arange(len(heads))
    persons = np.arange(len(adult))
    shuffle(rng, households)
    shuffle(rng, persons)
    keys = 1
    for key in wanted.ravel():
        keys = max(keys, int(key) + 1)

    # The free persons of each key are a stack.
    top = np.empty(keys, np.int64)
    under = np.empty(len(adult), np.int64)
    is_free = np.ones(len(adult), np.bool_)
    heads[:] = -1
    waiting = len(heads)
    for of_adults in (True, False):
        for given_up in range(len(wanted)):
            if waiting == 0:
                return
            top[:] = -1
            for person in persons:
                key = offered[given_up, person]
                if is_free[person] and adult[person] == of_adults and 0 <= key < keys:
                    under[person] = top[key]
                    top[key] = person
            still_waiting = 0
            for household in households[:waiting]:
                key = wanted[given_up, household]
                if key >= 0 and top[key] >= 0:
                    head = top[key]
                    top[key] = under[head]
                    is_free[head] = False
                    heads[household] = head
                    dropped[household] = given_up
                else:
                    households[still_waiting] = household
                    still_waiting += 1
            waiting = still_waiting


# Fills the adjusted households with the persons who are not heads.
#
# A *seat* is a place for one member, with a category in each group; a *kind* is such a combination. Exchanging a
# category between two seats keeps every total, so the seats can be planned until their kinds are the persons' kinds.
# Between households, only exchanges that keep the adjustment optimal are made.


class Seats(NamedTuple):
    starts: Ints  # (households + 1)
    household: Codes  # (seats)
    categories: Codes  # (seats, groups)
    kinds: Ints  # (seats)
    strides: Ints  # (groups) what a category adds to a kind
    surplus: Codes  # (kinds) seats less persons


@kernel
def fill_seats(
    declared: Codes, adjustments: Codes, group_starts: Ints, limit: int, persons: Codes, rng: Seeds, household_of: Codes
) -> int:
    """Fill ``household_of`` (persons), and return how many persons took a seat of another kind.

    ``persons`` (persons, groups) holds categories. ``adjustments`` ends as the true members less the ``declared``.
    """
    count, groups = persons.shape
    strides = np.ones(groups + 1, np.int64)
    for group in range(groups):
        strides[group + 1] = strides[group] * (group_starts[group + 1] - group_starts[group])
    seats = Seats(
        starts=np.zeros(len(declared) + 1, np.int64),
        household=np.empty(count, np.int32),
        categories=np.empty((count, groups), np.int32),
        kinds=np.zeros(count, np.int64),
        strides=strides,
        surplus=np.zeros(strides[groups], np.int32),
    )
    _lay_seats(seats, declared, adjustments, group_starts, rng)

    # The persons of each kind are a stack. There are as many seats as persons, so one order serves both.
    top = np.full(strides[groups], -1, np.int32)
    under = np.empty(count, np.int32)
    order = np.arange(count)
    shuffle(rng, order)
    for i in order:
        kind = 0
        for group in range(groups):
            kind += (persons[i, group] - group_starts[group]) * strides[group]
            seats.kinds[i] += (seats.categories[i, group] - group_starts[group]) * strides[group]
        under[i] = top[kind]
        top[kind] = i
        seats.surplus[kind] -= 1
        seats.surplus[seats.kinds[i]] += 1

    _plan(seats, adjustments, limit, order, rng)
    misfits = _fall_back(seats, adjustments, persons, top, order)
    for seat in range(count):
        person = top[seats.kinds[seat]]
        household_of[person] = seats.household[seat]
        top[seats.kinds[seat]] = under[person]
    return misfits


@helper
def _lay_seats(seats: Seats, declared: Codes, adjustments: Codes, group_starts: Ints, rng: Seeds) -> None:
    """Give each household's seats its categories of each group, in random order."""
    for household in range(len(declared)):
        first = seats.starts[household]
        for group in range(len(group_starts) - 1):
            end = first
            for category in range(group_starts[group], group_starts[group + 1]):
                for _ in range(declared[household, category] + adjustments[household, category]):
                    seats.categories[end, group] = category
                    seats.household[end] = household
                    end += 1
            shuffle(rng, seats.categories[first:end, group])
            seats.starts[household + 1] = end


@helper
def _shift(surplus: Codes, old: int, new: int) -> int:
    """Move one seat between kinds, and return half the change in the sum of squared surpluses."""
    surplus[old] -= 1
    surplus[new] += 1
    return surplus[new] - surplus[old] - 1


@helper
def _plan(seats: Seats, adjustments: Codes, limit: int, order: Ints, rng: Seeds) -> None:
    """Exchange categories between seats while that lowers the sum of squared surpluses."""
    squares = 0
    for surplus in seats.surplus:
        squares += surplus**2
    idle = 0
    for _ in range(MAX_SWEEPS):
        before = squares
        for seat in order:
            if squares == 0:
                return
            if seats.surplus[seats.kinds[seat]] > 0:
                tries = LEAST_TRIES + min(len(order) // (squares + SMALL_SURPLUS), MOST_EXTRA_TRIES)
                squares += _exchange(seats, adjustments, limit, seat, tries, rng)
        idle = idle + 1 if squares > IDLE_SHARE * before else 0
        if idle == IDLE_SWEEPS:
            return


@inlined
def _exchange(seats: Seats, adjustments: Codes, limit: int, seat: int, tries: int, rng: Seeds) -> int:
    """Make the first exchange that does no harm, and return the change in the sum of squared surpluses."""
    count, groups = seats.categories.shape
    household = seats.household[seat]
    first = seats.starts[household]
    size = seats.starts[household + 1] - first
    for turn in range(tries):
        at_home = turn % 2 == 0 and size > 1
        other = first + below(rng, size) if at_home else below(rng, count)
        group = below(rng, groups)
        given, taken = seats.categories[seat, group], seats.categories[other, group]
        adjustment = adjustments[household]
        theirs = adjustments[seats.household[other]]
        if given == taken:
            continue
        if seats.household[other] != household and not _keeps_optimal(adjustment, theirs, given, taken, limit):
            continue

        step = (taken - given) * seats.strides[group]
        kind, other_kind = seats.kinds[seat], seats.kinds[other]
        change = _shift(seats.surplus, kind, kind + step) + _shift(seats.surplus, other_kind, other_kind - step)
        if change > 0:
            _shift(seats.surplus, kind + step, kind)
            _shift(seats.surplus, other_kind - step, other_kind)
            continue
        seats.categories[seat, group] = taken
        seats.categories[other, group] = given
        seats.kinds[seat] = kind + step
        seats.kinds[other] = other_kind - step
        adjustment[given] -= 1
        adjustment[taken] += 1
        theirs[given] += 1
        theirs[taken] -= 1
        return 2 * change
    return 0


@helper
def _keeps_optimal(ours: Codes, theirs: Codes, given: int, taken: int, limit: int) -> bool:
    within_limit = max(ours[taken], -ours[given], theirs[given], -theirs[taken]) < limit
    half_change_in_squares = ours[taken] - ours[given] + theirs[given] - theirs[taken] + 2
    return within_limit and half_change_in_squares <= 0


@helper
def _fall_back(seats: Seats, adjustments: Codes, persons: Codes, top: Codes, order: Ints) -> int:
    """Give each seat that nobody fits a kind that is left over, those that add least to the squares first."""
    misfits = allowance = 0
    while True:
        passed_over = 0
        for seat in order:
            if seats.surplus[seats.kinds[seat]] <= 0:
                continue
            adjustment = adjustments[seats.household[seat]]
            kind = _cheapest_kind(seats, adjustment, persons, top, seat, allowance)
            if kind < 0:
                passed_over += 1
                continue
            for group in range(persons.shape[1]):
                adjustment[seats.categories[seat, group]] -= 1
                adjustment[persons[top[kind], group]] += 1
            _shift(seats.surplus, seats.kinds[seat], kind)
            seats.kinds[seat] = kind
            misfits += 1
        if passed_over == 0:
            return misfits
        allowance += 1 + allowance // ALLOWANCE_STEPS


@inlined
def _cheapest_kind(seats: Seats, adjustment: Codes, persons: Codes, top: Codes, seat: int, allowance: int) -> int:
    """Return the kind with too few seats that adds least to a household's squares; -1 if none is within allowance."""
    least = allowance + 1
    best = -1
    for kind in range(len(top)):
        if seats.surplus[kind] >= 0:
            continue
        cost = 0
        for group in range(persons.shape[1]):
            given = seats.categories[seat, group]
            taken = persons[top[kind], group]
            if given != taken:
                cost += adjustment[taken] - adjustment[given] + 1
        if cost < least:
            least = cost
            best = kind
    return best
