"""Days: the right donor, the right places, and diaries as surveys publish them."""

import html

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError

D = pd.DataFrame
HOUR = 3600
GRID = D([(x, y) for x in range(-6000, 6001, 100) for y in range(-6000, 6001, 100)], columns=["x", "y"])
PLACES = GRID.assign(kind=np.where(GRID.x % 200 == 0, "shop", "work"))


def diary(donor, *trips):
    """A trip is its hour, purpose, mode and distance. It takes a quarter of an hour."""
    rows = D(trips, columns=["start", "purpose", "mode", "distance"])
    return rows.assign(donor_id=donor, end=rows.start + 0.25)


def there_and_back(donor, purpose, mode, distance, leaves=8):
    return diary(donor, (leaves, purpose, mode, distance), (17, "home", mode, distance))


def scheduled(persons, *diaries, **keys):
    persons = D(persons)
    persons = persons.assign(**{axis: 0.0 for axis in "xy" if axis not in persons})
    keys = {"times": "hours", "places": PLACES, "seed": 1} | keys
    return fastpop.schedule(persons=persons, trips=pd.concat(diaries, ignore_index=True), **keys)


def test_every_leg_has_about_its_length_and_the_last_too():
    lengths = [3000, 1500, 2000, 2500]
    day = diary(1, *zip([8, 10, 12, 14], ["shop", "shop", "shop", "home"], ["car"] * 4, lengths, strict=True))
    trips = scheduled({"donor_id": [1] * 300}, day).trips
    for order, length in enumerate(lengths, 1):
        assert np.median(np.abs(trips.distance[trips.order == order] / length - 1)) < 0.12
    assert (trips.x[trips.purpose == "shop"] % 200 == 0).all()
    np.testing.assert_allclose(trips.distance, np.hypot(trips.x.diff().fillna(trips.x), trips.y.diff().fillna(trips.y)))


def test_places_are_visited_by_their_weight_and_in_every_direction():
    angles = np.arange(40) * np.pi / 20
    ring = D({"x": 2000 * np.cos(angles), "y": 2000 * np.sin(angles), "kind": "shop", "weight": [1, 3] * 20})
    trips = scheduled({"donor_id": [1] * 6000}, there_and_back(1, "shop", "car", 2000), places=ring).trips
    shops = trips[trips.purpose == "shop"].merge(ring)
    assert (shops.weight == 3).mean() == pytest.approx(0.75, abs=0.04)
    assert shops.groupby([shops.x > 1, shops.y > 1]).size().div(6000).between(0.2, 0.3).all()


def test_a_work_stop_away_from_the_workplace_is_elsewhere():
    day = diary(
        1, (8, "work", "car", 1000), (10, "work", "car", 4000), (12, "work", "car", 4000), (17, "home", "car", 1000)
    )
    trips = scheduled({"donor_id": [1], "workplace": 1, "workplace_x": 1000, "workplace_y": 0}, day).trips
    assert trips.distance.tolist() == pytest.approx([1000, 4000, 4000, 1000], rel=0.25)
    assert trips.x[[0, 2]].tolist() == [1000, 1000]


def test_the_commute_chooses_the_donor_or_else_the_mode_gives_way():
    ids = np.arange(40)
    diaries = [there_and_back(i, "work", *(("walk", 800 + i) if i % 2 else ("car", 25_000 + i))) for i in ids]
    persons = D({"workplace": 1, "workplace_x": [800, 25_000] * 50, "workplace_y": 0, "age": 40})
    chosen = scheduled(persons, *diaries, donors=D({"donor_id": ids, "age": 40}), match=["age"])
    given = scheduled(persons.assign(donor_id=1), *diaries)
    for trips in (chosen.trips, given.trips):
        assert (trips["mode"] == np.where(trips.distance > 800, "car", "walk")).all()
    assert (chosen.persons.donor_id % 2 == (persons.workplace_x == 800)).mean() > 0.9


def test_no_leg_is_too_fast_and_later_trips_wait():
    day = diary(1, (8, "work", "bike", 3000), (8.5, "home", "bike", 3000))
    home = {"x": 500_000, "y": 4e6, "donor_id": [1], "workplace": 1, "workplace_x": 530_000, "workplace_y": 4e6}
    trips = scheduled(home, day, crs="EPSG:32610", places=None).trips
    assert (trips.distance / (trips.end - trips.start) * 3.6).tolist() == pytest.approx([12, 12])
    assert trips.start[1] > trips.end[0]


def test_one_who_works_at_home_does_not_commute():
    persons = {
        "donor_id": 1,
        "JWTRNS": [11, 1],
        "workplace": [None, 1],
        "workplace_x": [None, 900],
        "workplace_y": [None, 0],
    }
    assert scheduled(persons, there_and_back(1, "work", "car", 900)).trips.person_id.tolist() == [2, 2]


def test_children_get_childrens_days_and_never_drive():
    ages = np.repeat([8, 14, 17, 40, 80], 60)
    diaries = [there_and_back(i, "shop", "car" if age > 16 or i == 0 else "ride", 900) for i, age in enumerate(ages)]
    made = scheduled(
        {"age": np.tile(ages, 5)}, *diaries, donors=D({"donor_id": range(300), "age": ages}), match=["age"]
    )
    assert ((made.persons.age < 16) == (ages[made.persons.donor_id] < 16)).all()
    trips = made.trips.merge(made.persons[["person_id", "age"]])
    assert (trips["mode"] == np.where(trips.age < 16, "ride", "car")).all()


@pytest.fixture
def families():
    """In each, a parent takes a child to school and fetches it, at hours of their own."""
    diaries = []
    for home, hour in enumerate(np.arange(6, 9, 0.3)):
        legs = [(hour, "escort"), (hour + 1, "home"), (hour + 6, "escort"), (hour + 7, "shop"), (hour + 8, "home")]
        diaries.append(diary(2 * home, *((*leg, "car", 1500) for leg in legs)))
        diaries.append(diary(2 * home + 1, *((*leg, "ride", 1500) for leg in [(hour, "school"), *legs[3:]])))
    donors = D({"donor_id": range(20), "home": np.arange(20) // 2, "age": [40, 8] * 10})
    persons = D({"household_id": np.arange(400) // 2, "age": [40, 8] * 200, "school": [None, 1] * 200})
    persons = persons.assign(school_x=1234 * persons.school, school_y=567 * persons.school)
    places = pd.concat([PLACES, GRID.assign(kind="escort")])
    keys = {"donors": donors, "donor_household": "home", "match": ["age"], "places": places}
    return lambda **more: scheduled(persons, *diaries, **keys | more)


def test_a_household_travels_together_where_its_donors_did(families):
    made = families()
    assert (made.persons.donor_id // 2).groupby(made.persons.household_id).nunique().eq(1).all()
    assert made.persons.donor_id.nunique() == 20
    drives, rides = (made.trips[made.trips["mode"] == mode] for mode in ("car", "ride"))
    assert len(rides.merge(drives, on=["household_id", "start", "x", "y"])) == len(rides) == 600
    assert (drives.x[drives.purpose == "escort"] == 1234).all()


def test_any_number_of_workers_gives_the_same_days(families, monkeypatch):
    monkeypatch.setattr("fastpop.population.roster.PART_ROWS", 50)
    pd.testing.assert_frame_equal(families(workers=1).trips, families(workers=3).trips)
    assert not families(seed=2).trips.equals(families().trips)


def test_a_later_step_keeps_the_trips_of_its_persons(families):
    made = families()
    keys = {
        "donors": D({"age": [8, 40], "n": 1, "other": [1, 2]}),
        "match": ["age"],
        "donate": ["n"],
        "donor_id": "other",
    }
    pd.testing.assert_frame_equal(fastpop.fuse(persons=made, **keys).trips, made.trips)
    adults = fastpop.fuse(persons={"file": made, "where": "age > 20"}, **keys)
    assert adults.trips.person_id.tolist() == made.trips.person_id[made.trips["mode"] == "car"].tolist()


def test_homes_cannot_change_under_their_trips():
    persons = D({"person_id": [1], "household_id": 1, "x": 1000.0, "y": 1000.0, "donor_id": 1})
    trips = D({"donor_id": 1, "start": ["8:00", "9:00"], "purpose": ["shop", "home"], "mode": "walk", "distance": 500})
    places = D({"kind": ["shop"], "x": 1500.0, "y": 1000.0})
    made = fastpop.schedule(households=persons[["household_id", "x", "y"]], persons=persons, trips=trips, places=places)
    with pytest.raises(InputError, match="Run place before schedule"):
        fastpop.place(households=made, buildings=D({"building_id": [1]}))


def test_the_report_sets_the_days_beside_the_survey(families, tmp_path):
    families().write(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("by age", "by hour", "Modes by distance", "What had to give way"))
    assert "100% / 100%" in html.unescape(page)  # the shopping trips are all joint


DAY = diary(1, (8, "shop", "car", 3000), (17, "home", "car", 3000))
SURVEY = pd.concat([DAY.assign(donor_id=donor) for donor in range(1, 6)], ignore_index=True)


def starts(survey, **keys):
    return (scheduled({"donor_id": [1]}, survey, **keys).trips.start / HOUR).tolist()


@pytest.mark.parametrize(
    ("times", "keys", "hours"),
    [
        (["12:00", "1:00"], {}, [12, 25]),
        (["13:00", "3:30"], {}, [13, 27.5]),
        (["2024-03-05 07:30", "2024-03-06 08:00"], {}, [7.5, 32]),
        (["3/5/2024 7:30 AM", "3/6/2024 2:00 AM"], {}, [7.5, 26]),
        (["05/03/2024 07:30", "06/03/2024 02:00"], {}, [7.5, 26]),
        (["2024-03-05T13:00:00-07:00", "2024-03-06T02:00:00-07:00"], {}, [13, 26]),
        (["2024-03-05T15:00:00Z", "2024-03-06T01:00:00Z"], {"time_zone": "America/Denver"}, [8, 18]),
    ],
)
def test_times_go_on_past_midnight(times, keys, hours):
    assert starts(SURVEY.drop(columns="end").assign(start=times * 5), times=None, **keys) == hours


def test_rows_out_of_order_are_sorted_by_their_times():
    assert starts(SURVEY[::-1]) == starts(SURVEY.sample(frac=1, random_state=1)) == [8, 17]


def test_each_day_of_a_donor_is_a_donor():
    week = pd.concat(
        [SURVEY.assign(travel_day=1), SURVEY.assign(travel_day=2, start=SURVEY.start + 1, end=SURVEY.end + 1)]
    )
    for survey in (week, week.assign(order=[1, 2] * 10)):
        with pytest.raises(InputError, match='day = "travel_day"'):
            starts(survey)
    made = scheduled(
        {"age": [30] * 200}, week, day="travel_day", donors=D({"donor_id": range(1, 6), "age": 30}), match=["age"]
    )
    assert (made.trips.start[::2].to_numpy() / HOUR == 7 + made.persons.donor_travel_day.astype(int)).all()
    assert made.persons.donor_travel_day.value_counts().tolist() == [100, 100]


def test_padded_codes_and_codes_for_no_answer():
    survey = SURVEY.assign(purpose=["11", "01"] * 5, mode=["-9", "99", *["03"] * 8])
    trips = {"file": survey, "relabel": {"purpose": {"1": "home", "11": "shop"}, "mode": {"3": "car"}}}
    made = fastpop.schedule(persons=D({"donor_id": [1], "x": 0, "y": 0}), trips=trips, times="hours", places=PLACES)
    assert made.trips[["purpose", "mode"]].to_numpy().tolist() == [["shop", "car"], ["home", "car"]]


@pytest.mark.parametrize(
    ("survey", "keys", "words"),
    [
        (SURVEY.assign(distance=3), {}, "Give the trips a distance in"),
        (SURVEY.assign(distance=3e6), {}, "Give the trips a distance in"),
        (SURVEY.assign(purpose=["home", "shop"] * 5, order=[1, 2] * 5), {}, "Most diaries .* end away from home"),
        (SURVEY.assign(order=[1, 2] * 5, start=[9, 8] * 5), {}, "Most diaries .* out of order"),
        (SURVEY.drop(columns="end").assign(start=["2024-03-05T02:00Z", "2024-03-05T09:00Z"] * 5), {}, "time_zone"),
        (SURVEY, {"donors": D({"donor_id": range(1, 99), "x": 0}), "match": ["x"]}, "Only 5 of the 98 donors"),
    ],
)
def test_a_fault_of_most_diaries_stops_the_run(survey, keys, words):
    with pytest.raises(InputError, match=words):
        scheduled({"k": [1]} if "donors" in keys else {"donor_id": [1], "x": 50.0}, survey, **keys)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_any_diaries_give_days_that_can_be_lived(seed):
    rng = np.random.default_rng(seed)
    diaries = []
    for donor in range(60):
        purposes = [*rng.choice(["work", "school", "shop", "home"], rng.integers(1, 6)), "home"]
        hours = np.sort(rng.choice(np.arange(6, 22, 0.5), len(purposes), replace=False))
        modes, lengths = rng.choice(["car", "walk"], len(hours)), rng.lognormal(7, 0.7, len(hours))
        diaries.append(diary(donor, *zip(hours, purposes, modes, lengths, strict=True)))
    persons = D(rng.uniform(-4000, 4000, (500, 4)), columns=["x", "y", "workplace_x", "workplace_y"])
    persons = persons.assign(workplace=1, household_id=np.arange(500) // 3, age=rng.choice([0, 9, 30, 70], 500))
    donors = D({"donor_id": range(60), "home": np.arange(60) // 3, "age": rng.choice([0, 9, 30, 70], 60)})
    made = scheduled(persons, *diaries, donors=donors, donor_household="home", match=["age"], seed=seed)
    trips = made.trips.merge(made.persons, on="person_id", suffixes=("", "_home"))
    before = trips.groupby("person_id")[["end", "x", "y", "purpose"]].shift()
    assert not (trips.start < before.end).any() and (trips.end >= trips.start).all()
    assert (trips.origin.astype(str) == before.purpose.astype(object).fillna("home")).all()
    assert (trips.x == trips.x_home)[trips.purpose == "home"].all()
    steps = trips.x - before.x.fillna(trips.x_home), trips.y - before.y.fillna(trips.y_home)
    np.testing.assert_allclose(trips.distance, np.hypot(*steps))


LEAVES = 7 * 60 + 7 * np.arange(30)  # minutes
MINUTES = np.column_stack([LEAVES, LEAVES + 6 * 60 + 1]).ravel()
HHMM = MINUTES // 60 * 100 + MINUTES % 60


def departures(starts, **keys):
    trips = D({"donor_id": np.arange(60) // 2, "start": starts, "purpose": ["shop", "home"] * 30, "mode": "walk"})
    return scheduled({"donor_id": range(30)}, trips.assign(distance=500), **keys).trips.start


@pytest.mark.parametrize(
    ("starts", "unit"),
    [
        (MINUTES, "minutes"),
        (MINUTES / 60, "hours"),
        (HHMM, "hhmm"),
        (MINUTES / 1440, "days"),
        (45366 + MINUTES / 1440, "days"),
    ],
)
def test_times_in_each_unit(starts, unit):
    assert departures(starts, times=unit).tolist() == (60 * MINUTES).tolist()


@pytest.mark.parametrize(
    ("starts", "unit", "cause"),
    [
        (HHMM, "minutes", "times of the clock"),
        (HHMM / 100, "hours", "times of the clock"),
        (MINUTES, "seconds", "within one hour"),
        (MINUTES / 1440, "hours", "within one hour"),
        ([f"{(each // 60 - 1) % 12 + 1}:{each % 60:02}" for each in MINUTES], None, "Add am and pm"),
    ],
)
def test_times_in_another_unit_stop_the_run(starts, unit, cause):
    with pytest.raises(InputError, match=cause):
        departures(starts, times=unit)


def test_a_child_does_not_drive_where_only_the_name_of_the_mode_says_so():
    diaries = [there_and_back(i, "shop", mode, 3000) for i, mode in enumerate(["Drive alone", "Car, driven by other"])]
    trips = scheduled({"donor_id": 0, "age": [8, 40]}, *diaries).trips
    assert trips["mode"].tolist() == ["Car, driven by other"] * 2 + ["Drive alone"] * 2
