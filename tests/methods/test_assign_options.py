"""Spans that overlap, barred pairs, zones without flows, rank and together."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

import fastpop
from fastpop import InputError
from fastpop.methods.assign import nearest
from tests.helpers import assert_same_tables, misses, warned

D = pd.DataFrame
SPANS = {"5-10": (5, 10), "5-13": (5, 13), "11-13": (11, 13), "11-18": (11, 18), "14-18": (14, 18)}
WAYS = {"nearest": {}, "gravity": {"mean_distance": 3500}, "at random": {"coordinates": []}}


def town(persons=300, places=15, spare=1.1, seed=0):
    rng = np.random.default_rng(seed)
    homes = np.repeat(rng.uniform(0, 9000, (persons // 2, 2)), 2, axis=0)
    people = D(homes, columns=["x", "y"]).assign(person_id=range(persons), household_id=np.arange(persons) // 2)
    people = people.assign(
        age=rng.integers(5, 19, persons), zone=(people.x // 3000).astype(int), minutes=rng.gamma(2, 9, persons)
    )
    schools = D(rng.uniform(0, 9000, (places, 2)), columns=["x", "y"]).assign(school=range(places))
    schools = schools.assign(ages=np.resize(list(SPANS), places), seats=int(spare * persons / places))
    return {"persons": people, "destinations": schools, "location": "school", "capacity": "seats", "seed": seed}


def costs_of(keys):
    people, schools = keys["persons"], keys["destinations"]
    lows, highs = np.array([SPANS[span] for span in schools.ages]).T
    suits = (lows <= people.age.to_numpy()[:, None]) & (people.age.to_numpy()[:, None] <= highs)
    return cdist(people[["x", "y"]], schools[["x", "y"]]), suits


def least_total(distances, allowed, seats):
    """Seat as many as can be, and then go the least distance."""
    costs = np.repeat(np.where(allowed, distances, 1e9), seats, axis=1)
    taken = costs[optimize.linear_sum_assignment(costs)]
    return (taken < 1e9).sum(), taken[taken < 1e9].sum()


def assert_within_seats(made, keys):
    assert (made.persons.school.value_counts() <= keys["destinations"].seats[0]).all()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("spare", [0.8, 1.0, 1.3])
def test_spans_that_overlap_share_their_seats(way, spare):
    keys = town(spare=spare)
    made = fastpop.assign(**keys, match=[["age", "ages"]], **WAYS[way])
    distances, suits = costs_of(keys)
    seated = made.persons.dropna(subset="school")
    most, least = least_total(distances, suits, keys["destinations"].seats)
    assert suits[seated.index, seated.school.astype(int)].all() and len(seated) == most
    assert_within_seats(made, keys)
    assert way != "nearest" or seated.school_distance.sum() == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_nearest_seat_within_a_limit_is_that_of_a_plain_assignment(monkeypatch, in_blocks):
    keys = town(1200, 30)
    monkeypatch.setattr(nearest, "EXACT_PAIRS", 10 if in_blocks else 10**7)
    made = fastpop.assign(**keys, match=[["age", "ages"]], max_distance=2000)
    distances, suits = costs_of(keys)
    most, least = least_total(distances, suits & (distances <= 2000), keys["destinations"].seats)
    seated = made.persons.dropna(subset="school")
    assert seated.school_distance.max() <= 2000 and suits[seated.index, seated.school.astype(int)].all()
    assert (len(seated), seated.school_distance.sum()) == pytest.approx((most, least), rel=0.03 if in_blocks else 1e-5)
    assert made.tables["zones"].out_of_reach.sum() == (~(suits & (distances <= 2000)).any(axis=1)).sum() > 0


def test_a_gravity_model_meets_its_mean_within_a_limit():
    keys = town(2000, 40, spare=1.0)
    made = fastpop.assign(**keys, mean_distance=2600, max_distance=4500)
    assert made.persons.school_distance.max() <= 4500 and misses(made).empty
    assert_within_seats(made, keys)


@pytest.mark.parametrize("mark", [None, np.inf, "Inf", 1e6, 1e15])
@pytest.mark.parametrize("mean", [None, 2.0])
def test_a_pair_that_a_skim_bars_is_never_chosen(mark, mean):
    skim = D([(a, b, 1.0 + abs(a - b)) for a in range(8) for b in range(8)], columns=["zone", "work", "distance"])
    is_barred = skim.distance > 4
    given = (
        skim[~is_barred]
        if mark is None
        else skim.assign(distance=skim.distance.astype(type(mark)).mask(is_barred, mark))
    )
    keys = {"destinations": D({"work": range(8), "jobs": [1, 2] * 4}), "weight": "jobs", "mean_distance": mean}
    made = fastpop.assign(
        persons=D({"zone": np.arange(1200) % 8}), zone="zone", location="work", distances=given, **keys
    )
    assert made.persons.work_distance.max() <= 4 and misses(made).empty


def test_a_zone_without_flows_follows_the_nearest_and_is_counted():
    persons = D({"zone": np.repeat(range(8), 30), "x": np.repeat(1000 * np.arange(8), 30), "y": 0})
    flows = D({"zone": range(1, 8), "work": list("wwwweee"), "count": 30})
    made = fastpop.assign(persons=persons, zone="zone", location="work", flows=flows)
    assert set(made.persons.work[:30]) == {"w"} and warned(made, "nearest", "30 in zone 0")
    assert made.tables["zones"].with_borrowed_flows.tolist() == [30] + [0] * 7
    with pytest.raises(InputError, match="give the persons coordinates"):
        fastpop.assign(persons=persons[["zone"]], zone="zone", location="work", flows=flows)


def with_flows(keys):
    flows = fastpop.assign(**keys, mean_distance=3500).persons.value_counts(["zone", "school"]).reset_index()
    return keys | {"capacity": None, "flows": flows, "zone": "zone"}


@pytest.mark.parametrize("way", ["flows", "gravity"])
def test_a_higher_rank_goes_further_and_the_flows_and_means_stay(way):
    keys = town(2000, 40)
    keys = with_flows(keys) if way == "flows" else keys | WAYS[way]
    plain, ranked = (fastpop.assign(**keys, rank=rank) for rank in (None, "minutes"))
    correlations = [made.persons.minutes.corr(made.persons.school_distance, "spearman") for made in (plain, ranked)]
    assert abs(correlations[0]) < 0.1 and correlations[1] > 0.85 and misses(ranked).empty
    assert ranked.persons.school_distance.mean() == pytest.approx(plain.persons.school_distance.mean(), rel=0.05)
    shuffled = fastpop.assign(**keys | {"persons": keys["persons"].sample(frac=1, random_state=1)}, rank="minutes")
    assert shuffled.persons.sort_values("person_id").school.tolist() == ranked.persons.school.tolist()


def test_flows_beyond_the_limit_give_their_persons_to_the_others():
    keys = with_flows(town(2000, 40))
    made = fastpop.assign(**keys, max_distance=6000)
    assert sorted(made.fit.target[made.fit.control == "flows"]) == sorted(keys["flows"]["count"])
    assert made.persons.school_distance.max() <= 6000 and made.persons.school.notna().mean() > 0.99
    assert "no destination is within reach" in set(made.fit.cause)


@pytest.mark.parametrize("way", [*WAYS, "flows"])
def test_siblings_go_together_within_the_seats(way):
    keys = town(900, spare=1.0)
    homes = np.arange(900) * 2 // 3
    keys["persons"] = keys["persons"].assign(household_id=homes, zone=homes % 3, x=3000 * (homes % 3) + 1500, y=4500)
    keys = with_flows(keys) if way == "flows" else keys | WAYS[way]
    apart, together = (fastpop.assign(**keys, together=is_on) for is_on in (False, True))
    parted = [(made.persons.groupby("household_id").school.nunique() > 1).sum() for made in (apart, together)]
    assert parted[0] > 100 and parted[1] <= 3
    fit = together.fit.query("control == 'households together'")
    assert (fit.target - fit.result).sum() == parted[1] and set(misses(together).control) <= {"households together"}
    assert_within_seats(together, keys)
    assert_same_tables(together, fastpop.assign(**keys, together=True, workers=1))
    if way == "nearest":
        assert together.persons.school_distance.sum() <= 1.01 * apart.persons.school_distance.sum()


def test_a_second_step_is_for_those_whom_the_first_gave_a_zone():
    flows = D({"zone": "a", "work_zone": ["a", "beyond"], "count": [7, 1]})
    first = fastpop.assign(
        persons=D({"zone": "a", "age": [30] * 8 + [5]}), who="age > 9", zone="zone", location="work_zone", flows=flows
    )
    buildings = D({"workplace": [1, 2], "zone": "a", "floor_area": [3, 4]})
    keys = {"location": "workplace", "match": [["work_zone", "zone"]], "weight": "floor_area", "coordinates": []}
    second = fastpop.assign(persons=first, destinations=buildings, **keys)
    assert second.persons.workplace.value_counts().to_dict() == {1: 3, 2: 4} and misses(second).empty
    assert warned(second, "1 persons go where there are no destinations", "beyond")


def test_a_rounded_centre_is_still_the_centre():
    zones = D({"zone": range(9), "x": 2000 * (np.arange(9) % 3) + 0.4, "y": 2000 * (np.arange(9) // 3)})
    keys = {"persons": D({"zone": np.arange(900) % 9}), "zone": "zone", "zones": zones, "location": "work"}
    for shift in (0.4, 10):
        made = fastpop.assign(**keys, destinations=zones.rename(columns={"zone": "work"}).assign(x=zones.x - shift))
        np.testing.assert_allclose(made.persons.work_distance, 1000)
