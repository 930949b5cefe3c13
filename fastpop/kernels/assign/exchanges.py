"""Exchanges of destinations, which leave every destination's load within its seats.

They close the gap between each group's mean distance and its target, bring trips to the lengths that are wanted of
them, and bring the members of a household together.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.assign.metric import Metric, distance
from fastpop.kernels.core.jit import helper, inlined, kernel, wide
from fastpop.kernels.core.random import below, uniform

NEAR_ENOUGH = 0.001  # of the target: a tenth of what is promised
PATIENCE = 20_000  # proposals in a row that fail, after which a group is left as it is
PATIENCE_FOR_ONE = 500  # for each member, where that is less
OTHER_PLACES = 12  # that a household tries beside those of its members
LOOKED_AT = 400  # seats of a destination, among which somebody is sought who can give way
VACANT = -1


class Commuters(NamedTuple):
    """Persons are in order of market, and within it neighbours stand near each other."""

    homes: Floats  # (persons, axes)
    markets: Codes  # those of one may exchange their destinations
    chosen: Codes
    lengths: Floats
    is_fixed: Flags
    room: Ints  # (destinations) the seats that are free


class Means(NamedTuple):
    group_of: Codes  # (persons)
    members: Codes  # (persons) group by group
    starts: Ints  # (groups + 1)
    betas: Floats
    totals: Floats  # the distance that its members should travel in all
    gaps: Floats  # by how much they exceed that, as a share of it


@inlined
def _partner(trips: Commuters, person: int, reach: int, rng: Seeds) -> int:
    """A partner stands a log-uniform number of places off, so that all scales occur. Return -1 for none."""
    partner = person + int(reach ** uniform(rng)) * (2 * below(rng, 2) - 1)
    return partner if 0 <= partner < len(trips.chosen) and trips.markets[partner] == trips.markets[person] else -1


@kernel
def close_gaps(metric: Metric, trips: Commuters, means: Means, rounds: int, rng: Seeds) -> None:
    """The groups that are still off take turns."""
    failures = np.zeros(len(means.gaps), np.int64)
    for _ in range(rounds):
        is_done = True
        for group in range(len(means.gaps)):
            size = means.starts[group + 1] - means.starts[group]
            if abs(means.gaps[group]) > NEAR_ENOUGH and failures[group] < min(PATIENCE, PATIENCE_FOR_ONE * size):
                is_done = False
                person = means.members[means.starts[group] + below(rng, size)]
                partner = _partner(trips, person, len(trips.chosen), rng)
                failures[group] += 1
                if partner >= 0 and _try_exchange(metric, trips, means, person, partner, rng):
                    failures[group] = 0
        if is_done:
            return


@helper
def _try_exchange(metric: Metric, trips: Commuters, means: Means, person: int, partner: int, rng: Seeds) -> bool:
    """A person takes a partner's destination, in exchange or on a free seat there.

    That must lower the sum of the squared gaps, and pass Metropolis's test, which keeps the trips likely in the model.
    """
    left, taken = trips.chosen[person], trips.chosen[partner]
    if left == taken or trips.is_fixed[person] or trips.is_fixed[partner]:
        return False
    is_move = trips.room[taken] > 0 and below(rng, 2) == 0
    length = distance(metric, trips.homes, person, taken)
    other_length = trips.lengths[partner] if is_move else distance(metric, trips.homes, partner, left)
    if not length + other_length < math.inf:
        return False
    group, other = means.group_of[person], means.group_of[partner]
    change = (length - trips.lengths[person]) / means.totals[group]
    other_change = (other_length - trips.lengths[partner]) / means.totals[other]
    if group == other:
        change, other_change = change + other_change, 0.0
    if change * (2 * means.gaps[group] + change) + other_change * (2 * means.gaps[other] + other_change) >= 0:
        return False
    cost = means.betas[group] * (math.sqrt(length) - math.sqrt(trips.lengths[person]))
    cost += means.betas[other] * (math.sqrt(other_length) - math.sqrt(trips.lengths[partner]))
    if cost > 0 and uniform(rng) > math.exp(-cost):
        return False
    means.gaps[group] += change
    means.gaps[other] += other_change
    trips.lengths[person], trips.lengths[partner] = length, other_length
    trips.chosen[person] = taken
    if is_move:
        trips.room[taken] -= 1
        trips.room[left] += 1
    else:
        trips.chosen[partner] = left
    return True


@inlined
def _misfit(length: float, wanted: float) -> float:
    """(√d - √t)², so that a kilometre counts for more on a walk than on a drive."""
    return (math.sqrt(length) - math.sqrt(wanted)) ** 2


@kernel
def approach_lengths(metric: Metric, trips: Commuters, starts: Ints, wanted: Floats, sweeps: int, rng: Seeds) -> None:
    """In each sweep, every person offers an exchange, which is made if it lowers the sum of the two misfits."""
    for market in range(len(starts) - 1):
        size = starts[market + 1] - starts[market]
        for _ in range(sweeps):
            for person in range(starts[market], starts[market + 1]):
                partner = _partner(trips, person, size, rng)
                if partner < 0:
                    continue
                length = distance(metric, trips.homes, person, trips.chosen[partner])
                other_length = distance(metric, trips.homes, partner, trips.chosen[person])
                before = _misfit(trips.lengths[person], wanted[person]) + _misfit(
                    trips.lengths[partner], wanted[partner]
                )
                if _misfit(length, wanted[person]) + _misfit(other_length, wanted[partner]) < before:
                    trips.chosen[person], trips.chosen[partner] = trips.chosen[partner], trips.chosen[person]
                    trips.lengths[person], trips.lengths[partner] = length, other_length


class TakenSeats(NamedTuple):
    """The seats that are taken, in order of market, destination and first holder."""

    keys: Ints  # (seats) ascending: (market × destinations + destination) × persons + first holder
    holders: Codes
    seat_of: Codes  # (persons)


@kernel
def bring_together(
    metric: Metric, trips: Commuters, seats: TakenSeats, members: Codes, starts: Ints, rng: Seeds
) -> None:
    """Each family takes the destination that adds least distance, of those where others can give way. It is then fixed.

    ``members`` are family by family.
    """
    places = np.empty(np.diff(starts).max(), np.int64)
    for number in range(len(starts) - 1):
        family = members[starts[number] : starts[number + 1]]
        if trips.is_fixed[family[0]]:
            continue
        trips.is_fixed[family] = True
        best, least = wide(-1), math.inf
        for attempt in range(len(family) + OTHER_PLACES):
            if attempt == len(family) and best >= 0:
                break
            lender = wide(family[min(attempt, len(family) - 1)])
            if attempt >= len(family):
                lender = _partner(trips, lender, len(trips.chosen), rng)
            if lender >= 0:
                cost = _find_places(metric, trips, seats, family, wide(trips.chosen[lender]), places)
                if cost < least:
                    best, least = wide(trips.chosen[lender]), cost
        if best >= 0:
            _find_places(metric, trips, seats, family, best, places)
            for i in range(len(family)):
                _move(metric, trips, seats, wide(family[i]), best, places[i])


@helper
def _find_places(
    metric: Metric, trips: Commuters, seats: TakenSeats, family: Codes, destination: int, places: Ints
) -> float:
    """Find each member a seat there: one that is free, or whose holder can go where the member was. Return the cost."""
    free, cost = trips.room[destination], 0.0
    for i in range(len(family)):
        person = family[i]
        places[i] = VACANT
        if trips.chosen[person] == destination:
            continue
        cost += distance(metric, trips.homes, person, destination) - trips.lengths[person]
        if free > 0:
            free -= 1
            continue
        places[i] = _seat_given_up(metric, trips, seats, person, destination, places[:i])
        if places[i] == VACANT:
            return math.inf
        holder = seats.holders[places[i]]
        cost += distance(metric, trips.homes, holder, trips.chosen[person]) - trips.lengths[holder]
    return cost


@helper
def _seat_given_up(
    metric: Metric, trips: Commuters, seats: TakenSeats, person: int, destination: int, claimed: Ints
) -> int:
    """Look first among those who live nearest."""
    persons = len(trips.chosen)
    first_key = (np.int64(trips.markets[person]) * len(trips.room) + destination) * persons
    low, high = 0, persons
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if seats.keys[middle] < first_key + person else (low, middle)
    for step in range(LOOKED_AT):
        seat = low + (step // 2 if step % 2 == 0 else -1 - step // 2)
        if not (0 <= seat < persons and first_key <= seats.keys[seat] < first_key + persons):
            continue
        holder = seats.holders[seat]
        is_open = holder != VACANT and not trips.is_fixed[holder]
        for other in claimed:
            is_open = is_open and other != seat
        if is_open and distance(metric, trips.homes, holder, trips.chosen[person]) < math.inf:
            return seat
    return VACANT


@helper
def _move(metric: Metric, trips: Commuters, seats: TakenSeats, person: int, destination: int, seat: int) -> None:
    """A person who is fixed never gives a seat up again, so theirs need not be listed."""
    left = trips.chosen[person]
    if left == destination:
        return
    holder = VACANT
    if seat == VACANT:
        trips.room[destination] -= 1
        trips.room[left] += 1
    else:
        holder = seats.holders[seat]
        seats.holders[seat] = VACANT
        seats.seat_of[holder] = seats.seat_of[person]
        trips.chosen[holder] = left
        trips.lengths[holder] = distance(metric, trips.homes, holder, left)
    seats.holders[seats.seat_of[person]] = holder
    trips.chosen[person] = destination
    trips.lengths[person] = distance(metric, trips.homes, person, destination)
