import warnings

import matsim
import numpy as np
import pandas as pd
import pytest
from lxml import etree

import fastpop
from fastpop import InputError
from fastpop.cli import invoke
from tests.interop.exports.test_export import definition, parsed

D = pd.DataFrame
GRID = D([(x, y) for x in range(-3000, 3001, 100) for y in range(-3000, 3001, 100)], columns=["x", "y"])
PLACES = GRID.assign(kind=np.where(GRID.x % 200 == 0, "shop", "park"))
TRIPS = D({"donor_id": 7, "start": ["7:30", "17:00", "18:15"], "end": ["7:50", "17:10", "18:20"]})
TRIPS = TRIPS.assign(purpose=["work", "shop", "Home"], mode=["car", "car", "<walk>"], distance=[1500, 1000, 1000])


def exported(folder, workplace_x=1500.0, **plans):
    """Return the first person's plan, and the warnings. The second has no trips, and the third no donor."""
    persons = D(
        {"x": [10.0, 20, 30], "y": 5, "workplace": 1, "workplace_x": workplace_x, "workplace_y": 0, "k": list("abc")}
    )
    population = fastpop.fuse(
        persons=persons, donors=D({"k": ["a", "b"], "donor_id": [7, 8], "n": 1}), exact=["k"], donate=["n"]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = fastpop.export(population, folder, to="matsim", plans={"trips": TRIPS, "places": PLACES} | plans)[0]
    first, *others = parsed(path).iter("plan")
    assert [[dict(step.attrib) for step in plan] for plan in others] == [
        [{"type": "home", "x": x, "y": "5"}] for x in ("20", "30")
    ]
    return [dict(step.attrib) for step in first], " ".join(str(warning.message) for warning in caught)


def point(step):
    return np.array([float(step["x"]), float(step["y"])])


def test_a_day_follows_the_diary_at_the_persons_own_places(tmp_path):
    (home, drive, work, _, shop, walk, back), said = exported(tmp_path)
    assert home == {"type": "home", "x": "10", "y": "5", "end_time": "07:30:00"} and back == {
        "type": "home",
        "x": "10",
        "y": "5",
    }
    assert drive == {"mode": "car", "dep_time": "07:30:00", "trav_time": "00:20:00"} and walk["mode"] == "<walk>"
    assert work == {"type": "work", "x": "1500", "y": "0", "end_time": "17:00:00"}
    assert point(shop)[0] % 200 == 0 and np.linalg.norm(point(shop) - point(work)) == pytest.approx(1000, abs=300)
    assert np.linalg.norm(point(shop) - point(home)) == pytest.approx(1000, abs=420)
    assert said == ""


def test_activities_and_every_way_to_write_a_time_give_the_same_day(tmp_path):
    day = exported(tmp_path)[0]
    stays = D(
        {
            "donor_id": 7,
            "activity": ["home", *TRIPS.purpose],
            "start": ["0:00", *TRIPS.end],
            "end": [*TRIPS.start, "24:00"],
        }
    )
    stays = stays.assign(mode=[None, *TRIPS["mode"]], distance=[None, *TRIPS.distance], order=range(4))
    assert exported(tmp_path, trips=None, activities=stays[::-1])[0] == day
    forms = {"hhmm": ["0730", "1700", "1815"], "minutes": [450, 1020, 1095], "hours": [7.5, 17, 18.25]}
    for times, start in {**forms, None: ["7:30 AM", "5:00 pm", "2020-05-01 18:15:00"]}.items():
        assert exported(tmp_path, trips=TRIPS.assign(start=start), times=times)[0] == day


@pytest.mark.parametrize(
    ("change", "words", "ends"),
    [
        ({"start": ["7:30", "23:00", "0:15"], "end": None}, "", ["07:30:00", "23:00:00", "24:15:00"]),
        ({"start": ["7:30", "17:00", "16:00"]}, "out of order: 7", ["07:30:00", "17:00:00", "17:10:00"]),
        ({"start": ["7:30", None, "18:15"]}, "no departure: 7", ["07:30:00", "07:50:00", "18:15:00"]),
        ({"origin": ["park", "work", "shop"]}, "start away from home", ["07:30:00", "17:00:00", "18:15:00"]),
        ({"origin": ["home", "park", "shop"]}, "where the last did not end", ["07:30:00", "17:00:00", "18:15:00"]),
        ({"mode": ["car", None, "car"], "distance": -9}, "commonest, car", ["07:30:00", "17:00:00", "18:15:00"]),
        ({"purpose": ["home", None, "shop"]}, "end away from home", ["07:30:00", "17:00:00", "18:15:00"]),
    ],
)
def test_a_broken_diary_is_mended_and_reported(tmp_path, change, words, ends):
    steps, said = exported(tmp_path, trips=TRIPS.assign(**change))
    assert words in said and [step.get("end_time") for step in steps[::2]] == [*ends, None]
    assert all(np.isfinite(point(step)).all() for step in steps[::2])


def test_one_without_a_workplace_gets_one_for_the_day(tmp_path):
    trips = pd.concat([TRIPS[:2], TRIPS[:1].assign(start="17:20", end=None), TRIPS[2:]]).assign(distance=800)
    steps, said = exported(tmp_path, np.nan, trips=trips)
    assert (point(steps[2]) == point(steps[6])).all() and "1 persons go to work but have no such place" in said


@pytest.mark.parametrize(
    ("plans", "words"),
    [
        ({"trips": TRIPS.assign(start=[730, 1700, 1815])}, "Say what they are"),
        ({"trips": TRIPS.assign(start=[775, 1700, 1815]), "times": "hhmm"}, "no times: 775"),
        ({"trips": TRIPS.assign(purpose=[3, 11, 1])}, "It has 3, 11, 1.*relabel"),
        ({"trips": TRIPS.assign(purpose=["gym", "shop", "home"])}, "no kind in .*: gym"),
        ({"trips": TRIPS.assign(donor_id=99)}, "No person's donor_id has a diary"),
        ({"trips": TRIPS.assign(start=None, end=None)}, "No diary .* has any time"),
        ({"places": None}, "nowhere for the purpose 'shop'"),
        ({"donor_id": "respondent"}, "Run fuse first"),
        ({"trips": None}, "one of the two"),
        ({"trip": TRIPS}, "Did you mean 'trips'"),
    ],
)
def test_bad_plans_are_refused_and_nothing_is_written(tmp_path, plans, words):
    with pytest.raises(InputError, match=words):
        exported(tmp_path / "m", **plans)
    assert not list(tmp_path.rglob("*.gz"))


def test_the_whole_chain_is_read_by_matsim_tools_and_activitysim_gets_the_zones(example, tmp_path):
    folder = example("fuse", 1500).parent
    assert invoke(["demo", "fuse", "-o", str(folder)]) == 0
    persons = fastpop.Population.read(folder / "output").persons.set_index("person_id")
    read = matsim.plan_reader_dataframe(folder / "matsim" / "population.xml.gz")
    stops = read.activities.assign(person=read.activities.plan_id.map(read.plans.set_index("id").person_id).astype(int))
    assert (stops.groupby("person").size() - 1).tolist() == persons.trips.fillna(0).tolist()
    assert len(read.legs) == persons.trips.sum()
    for purpose, column in {"home": "x", "work": "workplace_x", "school": "school_x"}.items():
        at = stops[stops.type == purpose]
        assert len(at) and at.x.astype(float).tolist() == persons[column][at.person].tolist()
    written = pd.read_csv(fastpop.export(folder / "output", tmp_path / "a", to="activitysim")[1])
    assert written.workplace_zone_id.tolist() == persons.workplace_tract.fillna(-1).tolist()
    assert written.school_zone_id.tolist() == persons.school_tract.fillna(-1).tolist()


def test_plans_follow_matsims_definition(tmp_path):
    exported(tmp_path)
    etree.DTD(definition("population_v6.dtd")).assertValid(parsed(tmp_path / "population.xml.gz"))


@pytest.mark.parametrize(("zone", "written"), [(12, [12, -1]), ("E02", ["E02", "-1"])])
def test_a_location_that_is_a_zone_goes_to_activitysim(example, tmp_path, zone, written):
    placed = fastpop.run(example("place", 100))
    flows = D({"tract": placed.households.tract.unique(), "work_zone": zone, "count": 1})
    tables = {"households": placed.households, "persons": placed.persons}
    made = fastpop.assign(**tables, who="person_id == 1", zone="tract", location="work_zone", flows=flows)
    assert (
        pd.read_csv(fastpop.export(made, tmp_path / "a", to="activitysim")[1]).workplace_zone_id[:2].tolist() == written
    )
