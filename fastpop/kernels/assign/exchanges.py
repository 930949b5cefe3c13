"""Closes the gap that rounding leaves between each group's mean distance and its target."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.assign.metric import Metric, distance
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, uniform

NEAR_ENOUGH = 0.001  # of the target: a tenth of what is promised
PATIENCE = 20_000  # proposals in a row that fail, after which a group is left as it is


class Trips(NamedTuple):
    """Persons are in order of market, and within it neighbours stand near each other."""

    homes: Floats  # (persons, axes)
    markets: Codes
    groups: Codes
    chosen: Codes
    lengths: Floats
    room: Ints  # (destinations) the seats that are free


class Means(NamedTuple):
    """By group."""

    members: Codes  # (persons) group by group
    starts: Ints
    betas: Floats
    totals: Floats  # the distance that its members should travel in all
    gaps: Floats  # by how much they exceed that, as a share of it


@kernel
def close_gaps(metric: Metric, trips: Trips, means: Means, proposals: int, rng: Seeds) -> None:
    """The groups take turns. A member's partner stands a log-uniform number of places off, so that all scales occur."""
    count = len(trips.chosen)
    failures = np.zeros(len(means.gaps), np.int64)
    for _ in range(proposals):
        is_done = True
        for group in range(len(means.gaps)):
            if abs(means.gaps[group]) > NEAR_ENOUGH and failures[group] < PATIENCE:
                is_done = False
                person = means.members[means.starts[group] + below(rng, means.starts[group + 1] - means.starts[group])]
                partner = person + int(count ** uniform(rng)) * (2 * below(rng, 2) - 1)
                failures[group] += 1
                if 0 <= partner < count and _try_exchange(metric, trips, means, person, partner, rng):
                    failures[group] = 0
        if is_done:
            return


@helper
def _try_exchange(metric: Metric, trips: Trips, means: Means, person: int, partner: int, rng: Seeds) -> bool:
    """A person takes a partner's destination, in exchange or on a free seat there.

    That must lower the sum of the squared gaps, and pass Metropolis's test, which keeps the trips likely in the model.
    """
    left, taken = trips.chosen[person], trips.chosen[partner]
    if trips.markets[person] != trips.markets[partner] or left == taken:
        return False
    is_move = trips.room[taken] > 0 and below(rng, 2) == 0
    length = distance(metric, trips.homes, person, taken)
    other_length = trips.lengths[partner] if is_move else distance(metric, trips.homes, partner, left)
    group, other = trips.groups[person], trips.groups[partner]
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
