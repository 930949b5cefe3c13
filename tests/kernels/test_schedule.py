"""The kernels of schedule, beside slow twins."""

import numpy as np
import pytest

from fastpop.arrays import offsets
from fastpop.kernels.core.trees import grow
from fastpop.kernels.schedule.households import MatchedMembers, Offers, SurveyHouseholds, adopt_households
from fastpop.kernels.schedule.stops import UNPLACED, Sites, Stops, Timetable, keep_times, measure_legs, place_stops
from fastpop.tables.labels.encoding import numbered_streams


def codes(values):
    return np.array(values, np.int32)


@pytest.mark.parametrize("seed", range(5))
def test_stops_are_placed_nearly_as_well_as_by_trying_every_place(seed):
    rng, days = np.random.default_rng(seed), 200
    points, own = (
        np.column_stack([rng.uniform(-edge, edge, (n, 2)), np.zeros(n)]) for edge, n in ((9, 5000), (2, 2 * days))
    )
    tree = grow(points, 1, np.zeros(len(points), np.int32), 1)
    sites = Sites(tree, np.arange(len(points) + 1.0), own, 0.01, False)
    starts, ends = own[:days], own[days:]
    through = points[np.abs(points).max(axis=1) < 5][:days]
    wanted = np.column_stack([np.zeros(days), *(np.linalg.norm(through - side, axis=1) for side in (starts, ends))])
    places = codes(
        np.column_stack([-1 - np.arange(days), np.full(days, UNPLACED), -1 - days - np.arange(days)])
    ).ravel()
    stops = Stops(3 * np.arange(days + 1), places[::3].copy(), 0 * places, wanted.ravel(), 0 * places - 1, places)
    place_stops(sites, stops, codes([UNPLACED]), numbered_streams(seed, "test", days))
    lengths = np.zeros(3 * days)
    measure_legs(sites, stops, lengths)
    found = tree.points[places[1::3]]
    slowly = np.column_stack([np.linalg.norm(found - side, axis=1) for side in (starts, ends)])
    np.testing.assert_allclose(lengths.reshape(-1, 3)[:, 1:], slowly)
    assert np.median(np.abs(slowly / wanted[:, 1:] - 1)) < 0.08  # the best place would give 0


@pytest.mark.parametrize("seed", range(20))
def test_times_are_the_earliest_that_can_be_kept(seed):
    """Two persons, whose second and fourth trips are joint."""
    rng = np.random.default_rng(seed)
    parties = codes([-1, -1, 0, -1, 1, -1] * 2)
    times = Timetable(*(codes(rng.integers(0, most, 12)) for most in (500, 100, 20)))
    slowly = times.departures.copy()
    for _ in range(12):
        for stop in (stop for stop in range(12) if stop % 6 > 1):
            slowly[stop] = max(slowly[stop], slowly[stop - 1] + times.durations[stop - 1] + times.least_stays[stop])
            if parties[stop] >= 0:
                slowly[stop] = slowly[parties == parties[stop]].max()
    keep_times(np.array([0, 6, 12]), parties, times, codes([0, 0]))
    assert times.departures.tolist() == slowly.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_a_household_is_adopted_if_any_members_donor_has_one_that_fits_all(seed):
    """A kind is a point far from all others, so that fitting is having the same kind."""
    rng, homes = np.random.default_rng(seed), 30
    theirs, ours = (rng.integers(0, 3, (count, 2)) for count in (12, homes))
    theirs[:3, 0] = range(3)
    donors = codes(range(24))
    survey = SurveyHouseholds(
        10.0 * theirs.reshape(-1, 1), 0 * donors, donors < 0, 0 * donors - 1, donors // 2, donors, 2 * np.arange(13)
    )
    of_kind = [np.flatnonzero(theirs.ravel() == kind) for kind in range(3)]
    chosen = codes([rng.choice(of_kind[kind]) for kind in ours.ravel()])
    members = MatchedMembers(
        2 * np.arange(homes + 1), 10.0 * ours.reshape(-1, 1), 0 * chosen, codes(ours.ravel()), chosen.copy()
    )
    offers = Offers(offsets(list(map(len, of_kind))), codes(np.concatenate(of_kind)), np.arange(25.0))
    is_own = np.zeros(2 * homes, bool)
    adopt_households(members, survey, offers, numbered_streams(seed, "test", homes), is_own)
    assert (theirs.ravel()[members.chosen] == ours.ravel()).all()
    for kinds, before, after, own in zip(
        ours, *(each.reshape(-1, 2) for each in (chosen, members.chosen, is_own)), strict=True
    ):
        fitting = [donor // 2 for donor in before if sorted(theirs[donor // 2]) == sorted(kinds)]
        if fitting:
            assert sorted(after) == [2 * fitting[0], 2 * fitting[0] + 1] and not own.any()
        assert own.any() or after[0] // 2 == after[1] // 2
        assert (after == before)[own].all()
