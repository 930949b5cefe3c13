"""The exchanges of assign, beside slow twins that try everything."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fastpop.kernels.assign.exchanges import Commuters, TakenSeats, approach_lengths, bring_together
from fastpop.kernels.assign.metric import Metric
from fastpop.tables.labels.encoding import numbered_streams

pytestmark = pytest.mark.uncompiled


def commuting(rng, persons, destinations, room):
    homes, points = rng.random((persons, 2)), rng.random((destinations, 2))
    metric = Metric(points, np.zeros(destinations), 0.0, np.empty((0, 0)), np.inf, False)
    chosen = rng.permutation(np.arange(persons, dtype=np.int32) % destinations)
    distances = cdist(homes, points)
    lengths = distances[np.arange(persons), chosen]
    markets, is_fixed = np.zeros(persons, np.int32), np.zeros(persons, bool)
    return metric, Commuters(homes, markets, chosen, lengths, is_fixed, np.full(destinations, room)), distances


@pytest.mark.parametrize("seed", range(5))
def test_no_exchange_is_left_that_brings_two_trips_nearer_their_lengths(seed):
    rng = np.random.default_rng(seed)
    metric, trips, distances = commuting(rng, 8, 5, 0)
    before, wanted = trips.chosen.copy(), rng.random(8)
    approach_lengths(metric, trips, np.array([0, 8]), wanted, 400, numbered_streams(seed, "test", 1))
    misfits = (np.sqrt(distances[:, trips.chosen]) - np.sqrt(wanted)[:, None]) ** 2  # of each at the other's place
    for one in range(8):
        for other in range(one):
            assert misfits[one, one] + misfits[other, other] <= misfits[one, other] + misfits[other, one] + 1e-12
    assert sorted(trips.chosen) == sorted(before)
    np.testing.assert_allclose(trips.lengths, distances[np.arange(8), trips.chosen])


@pytest.mark.parametrize("room", [0, 1])
@pytest.mark.parametrize("seed", range(8))
def test_two_siblings_meet_where_it_adds_least_distance(seed, room):
    """Each destination has two persons, so only one can give way there."""
    metric, trips, distances = commuting(np.random.default_rng(seed), 6, 3, room)
    siblings = np.array([0, np.flatnonzero(trips.chosen != trips.chosen[0])[0]], np.int32)
    ways = []
    for stays, moves in (siblings, siblings[::-1]):
        chosen = trips.chosen.copy()
        if not room:
            (other,) = (person for person in range(6) if chosen[person] == chosen[stays] and person != stays)
            chosen[other] = chosen[moves]
        chosen[moves] = chosen[stays]
        ways.append((distances[np.arange(6), chosen].sum(), chosen.tolist()))

    keys = trips.chosen * np.int64(6) + np.arange(6)
    holders = np.argsort(keys).astype(np.int32)
    seats = TakenSeats(keys[holders], holders, np.argsort(holders).astype(np.int32))
    bring_together(metric, trips, seats, siblings, np.array([0, 2]), numbered_streams(seed, "test", 1))
    assert trips.chosen.tolist() == min(ways)[1]
    assert trips.lengths.sum() == pytest.approx(min(ways)[0])
    assert (np.bincount(trips.chosen, minlength=3) + trips.room == 2 + room).all()
