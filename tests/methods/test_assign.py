import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

import fastpop
from fastpop import InputError
from fastpop.methods.assign import gravity, nearest
from tests.helpers import assert_drawn_from, assert_same_tables, misses, warned
from tests.report.test_maps import squares

D = pd.DataFrame
FLOWS = D({"zone": list("aaabb"), "work": ["a", "b", "far", "a", "b"], "mode": ["car", "bus", "car", "car", "car"]})
FLOWS["count"] = [3, 2, 1, 4, 2]
COMMUTERS = FLOWS.loc[FLOWS.index.repeat(FLOWS["count"]), ["zone", "mode"]].reset_index(drop=True)
ZONES = D({"zone": ["a", "b"], "x": [0, 30], "y": [0, 40]})


def by_flows(**keys):
    return fastpop.assign(**{"persons": COMMUTERS, "zone": "zone", "location": "work", "flows": FLOWS} | keys)


def town(persons=400, places=20, spare=1.0, seed=0, **keys):
    rng = np.random.default_rng(seed)
    people = D(rng.uniform(0, 9000, (persons, 2)), columns=["x", "y"])
    people = people.assign(person_id=range(persons), mode=rng.choice(["car", "foot"], persons), zone=people.x // 3000)
    jobs = D(rng.uniform(0, 9000, (places, 2)), columns=["x", "y"]).assign(work=range(places))
    jobs["jobs"] = rng.multinomial(round(spare * persons), np.ones(places) / places)
    return {"persons": people, "destinations": jobs, "location": "work", "capacity": "jobs", "seed": seed} | keys


def apart(given):
    return cdist(given["persons"][["x", "y"]], given["destinations"][["x", "y"]])


def assert_sound(given, made):
    """Capacities hold, no seat is wasted, and the distances are the true ones."""
    persons, jobs = made.persons, given["destinations"].jobs
    pd.testing.assert_frame_equal(persons[list(given["persons"])], given["persons"], check_dtype=False)
    went = persons.dropna(subset="work").astype({"work": int})
    assert (np.bincount(went.work, minlength=len(jobs)) <= jobs).all() and len(went) == min(jobs.sum(), len(persons))
    np.testing.assert_allclose(went.work_distance, apart(given)[went.index, went.work])
    assert made.tables["destinations"].assigned.tolist() == np.bincount(went.work, minlength=len(jobs)).tolist()


def test_flows_that_add_up_are_met_exactly():
    made = by_flows(zones=ZONES)
    counts = made.persons.groupby(["zone", "work", "mode"]).size()
    assert counts.to_dict() == FLOWS.set_index(["zone", "work", "mode"])["count"].to_dict()
    distances = made.persons.groupby(["zone", "work"]).work_distance.first()
    np.testing.assert_array_equal(distances, [25, 50, np.nan, 50, 25])
    assert len(made.warnings) == 1 and warned(made, "no coordinates", "far") and not len(misses(made))


def test_flows_between_zones_are_mapped_by_their_boundaries(tmp_path):
    by_flows(boundaries=squares(["a", "b"])).write(tmp_path / "out")
    lines = re.findall(r'class="flow"><title>(\d+) persons', (tmp_path / "out" / "report.html").read_text())
    assert lines == ["4", "3", "2", "2"]


def test_other_flows_are_shares_that_favour_no_row():
    persons = D({"zone": "a", "mode": "car", "person_id": range(3)})
    draws = [by_flows(persons=persons, seed=seed) for seed in range(150)]
    assert warned(draws[0], "followed as shares", "zone a, car has 3 for 4") and warned(draws[0], "not used", "b")
    far = np.array([made.persons.work == "far" for made in draws])
    assert far.sum(axis=1).max() == 1
    assert_drawn_from([*far.sum(axis=0), (~far.any(axis=1)).sum()], [1, 1, 1, 1])


@pytest.mark.parametrize("way", ["flows", "gravity", "nearest", "random"])
def test_the_order_of_the_rows_has_no_say(way):
    given = town(spare=0.9, zone="zone") | {"gravity": {"mean_distance": 3000}, "random": {"coordinates": []}}.get(
        way, {}
    )
    if way == "flows":
        flows = D({"zone": np.arange(9) // 3, "work": np.arange(9) % 4, "count": np.arange(1, 10)})
        given = {"persons": given["persons"], "flows": flows, "zone": "zone", "location": "work", "seed": 1}
    shuffled = {key: value.sample(frac=1, random_state=1) for key, value in given.items() if isinstance(value, D)}
    first, second = (fastpop.assign(**keys).persons.set_index("person_id").work for keys in (given, given | shuffled))
    pd.testing.assert_series_equal(first, second.sort_index())


def test_a_kind_without_flows_follows_its_zone_and_bands_hold_ages():
    made = by_flows(persons=D({"zone": "b", "mode": ["bus"] * 3 + [None] * 3}))
    assert made.persons.work.value_counts().to_dict() == {"a": 4, "b": 2} and warned(made, "follow all flows", "bus")
    flows = D({"zone": "a", "work": ["p", "q"], "age": ["16-29", "30+"], "count": 1})
    assert by_flows(persons=D({"zone": "a", "age": [44, 17]}), flows=flows).persons.work.tolist() == ["q", "p"]


def test_published_flows_are_shaped_like_controls(tmp_path):
    (tmp_path / "od.csv").write_text(
        "w_geocode,h_geocode,S000,SA01,createdate\n060014001001001,060014002001001,2,1,20230321\n"
        "060014001001002,060014002001001,1,1,20230321\n060750101001000,060014002002005,1,0,20230321\n"
    )
    derive = {"tract": "zfill(str(h_geocode), 15)[:11]", "work_tract": "zfill(str(w_geocode), 15)[:11]"}
    flows = {"file": tmp_path / "od.csv", "rename": {"S000": "count"}, "derive": derive}
    made = fastpop.assign(persons=D({"tract": [6001400200] * 4}), zone="tract", location="work_tract", flows=flows)
    assert made.persons.work_tract.value_counts().to_dict() == {"06001400100": 3, "06075010100": 1}
    assert made.warnings == []
    (tmp_path / "uk.csv").write_text(
        "Area of residence,Area of workplace,All categories,Bus,Car\na,b,3,1,2\na,a,1,1,0\n"
    )
    names = {"Area of residence": "zone", "Area of workplace": "work"}
    flows = {"file": tmp_path / "uk.csv", "rename": names, "melt": {"rows": ["zone", "work"], "columns": "mode"}}
    made = by_flows(persons=D({"zone": "a", "mode": ["car", "car", "bus", "bus"]}), flows=flows)
    assert sorted(made.persons["mode"] + made.persons.work) == ["busa", "busb", "carb", "carb"]


def test_a_second_step_finds_a_building_in_the_zone():
    buildings = D({"site": [1, 2, 3], "zone": ["a", "a", "b"], "floor": [600, 100, 5], "x": [1, 2, 3], "y": 0})
    keys = {"destinations": buildings, "location": "site", "match": [["work", "zone"]], "weight": "floor"}
    persons = by_flows().persons
    made = fastpop.assign(persons=persons, who="work != 'far'", carry=["x"], coordinates=[], **keys)
    assert made.persons.site.value_counts().to_dict() == {1: 6, 3: 4, 2: 1} and made.warnings == []
    assert made.persons.site_x.equals(made.persons.site)
    assert warned(fastpop.assign(persons=persons, who="work != 'far'", **keys), "at random")


@pytest.mark.parametrize("spare", [1, 1.4, 0.7])
@pytest.mark.parametrize("exact", [True, False])
def test_the_nearest_seats_have_the_least_total(monkeypatch, spare, exact):
    given = town(900, 60, spare)
    if not exact:
        for name, value in {"EXACT_PAIRS": 100, "FIRST_CELLS": 20, "SMALLEST_BLOCK": 100, "BLOCK_CELLS": 60}.items():
            monkeypatch.setattr(nearest, name, value)
    made = fastpop.assign(**given, zone="zone")
    assert_sound(given, made)
    seats = apart(given).repeat(given["destinations"].jobs, axis=1)
    least = seats[optimize.linear_sum_assignment(seats)].sum()
    assert made.persons.work_distance.sum() == pytest.approx(least, rel=1e-6 if exact else 0.03)
    without = made.persons.work.isna().groupby(made.persons.zone).sum()
    assert made.tables["zones"].no_seat.tolist() == without.tolist()
    assert set(misses(made).cause) == ({"no seat is free"} if spare < 1 else set())
    assert bool(fastpop.check(given | {"method": "assign"}).warnings) == (spare < 1)


def test_without_capacities_all_take_the_nearest_and_weights_are_shares(monkeypatch):
    given = town(capacity=None)
    assert fastpop.assign(**given).persons.work.tolist() == apart(given).argmin(axis=1).tolist()
    monkeypatch.setattr(nearest, "EXACT_PAIRS", 10)
    assert fastpop.assign(**given).persons.work.tolist() == apart(given).argmin(axis=1).tolist()
    given = town(capacity=None, weight="jobs", spare=7)
    for more in ({}, {"mean_distance": 3000}, {"coordinates": []}):
        loads = fastpop.assign(**given | more).tables["destinations"].assigned
        assert loads.sum() == 400 and (loads - given["destinations"].jobs / 7).abs().max() < 1


@pytest.mark.uncompiled
@pytest.mark.parametrize("spare", [1, 1.5, 0.8])
def test_gravity_meets_each_mean_within_the_capacities(spare):
    given = town(150, 8, spare, by="mode", mean_distance={"car": 4500, "foot": 3000})
    made = fastpop.assign(**given)
    assert_sound(given, made)
    np.testing.assert_allclose(made.persons.groupby("mode").work_distance.mean(), [4500, 3000], rtol=0.01)


def test_gravity_is_the_doubly_constrained_model_on_coordinates_or_a_skim():
    given = town(12, 9, 1000, zone="zone")
    zones, jobs, distances = (
        given["persons"].assign(zone=range(12)),
        given["destinations"].jobs.to_numpy(),
        apart(given),
    )

    def furness(beta):
        trips = np.exp(-beta * np.sqrt(distances))
        for _ in range(300):
            trips *= jobs / trips.sum(axis=0)
            trips *= 1000 / trips.sum(axis=1, keepdims=True)
        return trips

    target = (furness(0.05) * distances).sum() / 12_000
    given |= {"persons": D({"zone": np.arange(12).repeat(1000)}), "mean_distance": target}
    skim = D(distances).rename_axis(index="zone", columns="work").stack().rename("distance").reset_index()
    for space in ({"zones": zones}, {"distances": skim}):
        persons = fastpop.assign(**given | space).persons
        assert np.abs(pd.crosstab(persons.zone, persons.work) - furness(0.05)).to_numpy().sum() / 24_000 < 0.006


def test_cells_and_nodes_keep_the_distribution_of_distances(monkeypatch):
    given = town(5000, 190, 1.2, mean_distance=1500)
    exact = fastpop.assign(**given).persons.work_distance
    monkeypatch.setattr(gravity, "CELLS", 200)
    monkeypatch.setattr(gravity, "EXACT_PAIRS", 0)
    made = fastpop.assign(**given)
    assert_sound(given, made)
    assert made.persons.work_distance.mean() == pytest.approx(1500, rel=0.01)
    np.testing.assert_allclose(*(side.quantile([0.25, 0.5, 0.9]) for side in (made.persons.work_distance, exact)), 0.08)


def test_cells_are_cut_until_short_trips_can_be_seen(monkeypatch):
    monkeypatch.setattr(gravity, "CELLS", 10)
    made = fastpop.assign(**town(3000, 400, 2, mean_distance=450))
    assert made.persons.work_distance.mean() == pytest.approx(450, rel=0.01)


@pytest.mark.parametrize("mean", [5, 90_000])
def test_an_unreachable_mean_is_told_the_range(mean):
    given = town()
    with pytest.raises(InputError, match="No gravity model") as refusal:
        fastpop.assign(**given, mean_distance=mean)
    low, high = (
        float(end.replace(",", "")) for end in re.search(r"about (\S+) to (\S+)\.", str(refusal.value)).groups()
    )
    seats = apart(given).repeat(given["destinations"].jobs, axis=1)
    ends = [seats[optimize.linear_sum_assignment(seats, maximize=side)].mean() for side in (False, True)]
    np.testing.assert_allclose([low, high], ends, rtol=0.1)
    assert warned(fastpop.assign(**given, mean_distance=0.95 * high), "prefers destinations far off")
    assert not len(misses(fastpop.assign(**given, mean_distance=1.05 * low)))


@pytest.mark.parametrize("more", [{}, {"mean_distance": 3500}, {"coordinates": []}], ids=str)
def test_match_holds_and_a_missing_value_is_reported(more):
    given = town(spare=2, match=["mode"]) | more
    given["destinations"]["mode"] = ["car", "foot"] * 10
    given["persons"].loc[:4, "mode"] = None
    made = fastpop.assign(**given, carry=["mode"])
    assert made.persons.work_mode.equals(made.persons["mode"]) and made.tables["zones"].no_value.sum() == 5
    assert misses(made).cause.tolist() == ["a value to match is missing"]


def test_degrees_give_kilometres_and_one_point_counts_as_half_the_way():
    places = D({"work": ["Paris", "London"], "lon": [2.3522, -0.1276], "lat": [48.8566, 51.5072], "n": [1, 1]})
    persons = places.iloc[[0, 0], 1:3]
    made = fastpop.assign(
        persons=persons, destinations=places, location="work", capacity="n", coordinates=["lon", "lat"]
    )
    np.testing.assert_allclose(sorted(made.persons.work_distance), [171.77, 343.53], atol=0.02)


def test_a_chain_keeps_households_and_columns_on_any_number_of_workers(example, small_areas, tmp_path):
    project = example("assign")
    made = fastpop.run(project, workers=1)
    assert_same_tables(fastpop.run(project, tmp_path / "out", workers=3), made)
    persons = made.persons
    assert len(made.households) == 3000 and made.warnings == []
    assert persons.workplace.notna().equals((persons.ESR == 1).fillna(False).astype(bool))
    assert persons.school.notna().equals(persons.AGEP.between(5, 17))
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(
        words in page for words in ("to the nearest, full or not", "How full", "left out by who", 'class="flow"')
    )


def test_persons_use_their_households_columns_in_any_order(small_areas):
    households = D({"household_id": range(500), "x": np.arange(500) % 2 * 100, "y": 0, "cars": np.arange(500) % 3})
    persons = D({"household_id": np.random.default_rng(0).integers(0, 500, 900), "person_id": range(900)})
    places = D({"shop": [0, 1], "x": [1, 99], "y": 0})
    made = fastpop.assign(persons=persons, households=households, destinations=places, location="shop", who="cars > 0")
    ids = made.persons.household_id
    assert sorted(made.persons.person_id) == list(range(900))
    np.testing.assert_array_equal(made.persons.shop.astype(float), (ids % 2).where(ids % 3 > 0))


SKIM = D({"zone": list("aabb"), "work": list("abab"), "distance": [1, 5, 5, 1]})
JOBS = ZONES.rename(columns={"zone": "work"}).assign(jobs=9, mode="car")
NEAR = {"flows": None, "destinations": JOBS, "capacity": "jobs", "zones": ZONES}
IN_METRES = JOBS.assign(x=[431_000, 432_000], y=5_400_000)
BAD = [
    ({"flows": FLOWS[:3]}, "no flows from a zone: b, with 6 persons"),
    ({"flows": pd.concat([FLOWS, FLOWS[:1]])}, "a flow twice"),
    ({"flows": FLOWS.assign(count=-1)}, "0 or more"),
    ({"persons": COMMUTERS.assign(mode="ship")}, "values that .* lacks: ship"),
    ({"persons": COMMUTERS.assign(work=1)}, "second column 'work'"),
    ({"capacity": "jobs"}, "capacity has no part"),
    ({"who": "zone == 'c'"}, "No row"),
    (NEAR | {"zones": ZONES[:1]}, "no coordinates for a zone: b"),
    (NEAR | {"zones": None}, "no columns 'x' and 'y'"),
    (NEAR | {"destinations": JOBS.assign(x=[None, 1])}, "has no coordinates: a"),
    (NEAR | {"destinations": JOBS.assign(jobs=[5, -1])}, "'jobs'.*-1 in row 2"),
    (NEAR | {"destinations": pd.concat([JOBS, JOBS])}, "has a work twice"),
    (NEAR | {"match": ["mode"]}, "no destination .* has: mode bus"),
    (NEAR | {"destinations": IN_METRES, "zones": ZONES.assign(x=[-1.5, -1.6], y=53.8)}, "Degrees seem to be mixed"),
    (
        NEAR
        | {"coordinates": ["lon", "lat"], "zones": ZONES.assign(lon=1, lat=2)}
        | {"destinations": IN_METRES.rename(columns={"x": "lon", "y": "lat"})},
        "the destinations table has .431000, 5400000., which may be metres",
    ),
    (NEAR | {"zones": None, "distances": SKIM.assign(zone=list("xxyy"))}, "no distance at all for: a"),
    (NEAR | {"max_distance": 0}, "above 0"),
    (NEAR | {"together": True}, "together needs a household_id"),
    (NEAR | {"crs": "EPSG:1"}, "no reference system"),
    ({"rank": "1"}, "no columns 'x' and 'y'"),
    (NEAR | {"zones": None, "distances": pd.concat([SKIM, SKIM])}, "a pair twice"),
    (NEAR | {"mean_distance": {"car": 30}, "by": "mode"}, "no number for a mode .*: bus"),
    (NEAR | {"mean_distance": 0}, "above 0"),
]


@pytest.mark.parametrize(("keys", "words"), BAD, ids=range(len(BAD)))
def test_bad_input_is_named_by_a_check(keys, words):
    given = {"method": "assign", "persons": COMMUTERS, "zone": "zone", "location": "work", "flows": FLOWS} | keys
    assert re.search(words, str(fastpop.check(given).errors[0]))


@pytest.mark.parametrize(
    "more", [{}, {"coordinates": [], "zones": None}, {"zones": None, "distances": SKIM}], ids=range(3)
)
def test_without_any_seat_nobody_is_dropped(more):
    made = by_flows(**NEAR | {"destinations": JOBS.assign(jobs=0)} | more)
    assert made.persons.work.isna().sum() == 12 and warned(made, "no seat is free")
