"""With no key to say so, each method takes the right reading, or stops and names the cause."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w

import fastpop
from fastpop import Control, InputError
from fastpop.tables.labels.band_labels import read_band
from tests.helpers import doubts, one_zone

D = pd.DataFrame


@pytest.mark.parametrize(("young", "old", "how"), [("<=", ">=", "two categories"), ("<", ">", "no category")])
def test_ranges_that_meet_badly_are_doubted(young, old, how):
    targets = [{f"age {young} 40": 5, f"age {old} 40": 5}]
    assert how in doubts(one_zone, {"age": [10, 20, 30, 40, 50, 60]}, targets, 10)[0]


def test_a_long_table_may_omit_a_value_that_nobody_has():
    control = Control(table=D({"size": ["1", "2", "3", "5", "6+"], "count": 2}), by="size")
    result = fastpop.synthesize(households=D({"size": range(1, 8)}), controls=[control])
    assert len(result.households) == 10 and 4 not in set(result.households["size"])


def test_a_condition_matches_text_in_any_letter_case():
    result = one_zone({"kind": ["flat", "house"]}, [{"kind == 'Flat'": 7}], 10)
    assert (result.households.kind == "flat").sum() == 7 and result.warnings == []


@pytest.mark.parametrize("typed", ["FLAT", "flat.", "\uff46\uff4c\uff41\uff54"])
def test_a_label_that_is_typed_in_two_ways_is_one(typed):
    table = D({"zone": ["a", "a", "b"], "kind": [typed, "house", "flat"], "count": [5, 3, 2]})
    control = Control(table=table, level="zone", by="kind")
    result = fastpop.synthesize(households=D({"kind": ["flat", "house"]}), levels=["zone"], controls=[control])
    assert result.households.kind.value_counts().to_dict() == {"flat": 7, "house": 3}


def test_rows_of_weight_0_are_not_warned_of():
    result = one_zone({"size": [1, 2], "w": [0, 1]}, [], 10, weight="w")
    assert set(result.households["size"]) == {2} and result.warnings == []


@pytest.mark.parametrize(("label", "band"), [("1.000 bis unter 2.000", (1000, 1999)), ("$25-49,999", (25_000, 49_999))])
def test_bands_of_thousands(label, band):
    assert read_band(label) == band


def test_lon_and_lat_lead_to_the_nearest_destination():
    persons = D({"lon": [4.3, 5.1] * 10, "lat": 52.0})
    schools = D({"school": ["west", "east"], "lon": [4.31, 5.11], "lat": 52.0})
    result = fastpop.assign(persons=persons, destinations=schools, location="school", seed=1)
    assert result.persons.school.tolist() == ["west", "east"] * 10


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("zone,work,count\na,x,300\na,y,100\na,Total,400\nb,y,200\nb,Total,200\n", {}),
        ("zone,work,count\na,x,75%\na,y,25%\nb,y,100%\n", {}),
        ("zone,x,y\na,300,100\nb,,200\n", {"melt": {"rows": "zone", "columns": "work"}}),
    ],
)
def test_flows_with_totals_in_percent_or_with_blanks(tmp_path, text, keys):
    (tmp_path / "flows.csv").write_text(text)
    flows = {"file": tmp_path / "flows.csv"} | keys
    persons = D({"zone": ["a"] * 400 + ["b"] * 200})
    result = fastpop.assign(persons=persons, flows=flows, zone="zone", location="work", seed=1)
    counts = result.persons.groupby(["zone", "work"], observed=True).size()
    assert counts.to_dict() == {("a", "x"): 300, ("a", "y"): 100, ("b", "y"): 200}


def test_a_withheld_flow_is_not_taken_for_none(tmp_path):
    (tmp_path / "flows.csv").write_text("zone,x,y\na,5,X\nb,3,4\n")
    flows = {"file": tmp_path / "flows.csv", "melt": {"rows": "zone", "columns": "work"}}
    with pytest.raises(InputError, match="no value"):
        fastpop.assign(persons=D({"zone": ["a"] * 10}), flows=flows, zone="zone", location="work")


def test_couples_follow_a_table_of_sexes():
    persons = fastpop.generate(
        ages=D({"age": ["20-39", "40-59"], "count": [200, 200]}),
        sizes=D({"size": [2], "count": [200]}),
        attributes={"sex": D({"sex": ["female", "male"], "count": [200, 200]})},
        seed=1,
    ).persons
    couples = persons[persons.household_id.isin(persons.household_id[persons.role == "partner"])]
    assert persons.sex.value_counts().to_dict() == {"female": 200, "male": 200}
    assert (couples.groupby("household_id").sex.nunique() == 2).mean() > 0.9


def test_new_households_have_no_building():
    households = D({"household_id": [1, 2], "building_id": [7, 8]})
    totals = D({"year": [2030], "total_number_of_households": [5]})
    result = fastpop.transition(households=households, control_totals=totals, year=2030, seed=1)
    assert (result.households.building_id > 0).sum() == 2


def test_a_crosswalk_may_omit_a_zone_without_households():
    result = fastpop.synthesize(
        households=D({"size": [1, 2]}),
        levels=["zone"],
        crosswalks=[fastpop.Crosswalk(table=D({"zone": ["a", "a"], "city": ["p", "q"]}), level="city")],
        controls=[
            Control(table=D({"zone": ["a", "lake"], "n": [10, 0]}), level="zone", total="n"),
            Control(table=D({"city": ["p", "q"], "n": [3, 7]}), level="city", total="n"),
        ],
        seed=1,
    )
    assert result.households.city.value_counts().to_dict() == {"p": 3, "q": 7}


def test_an_estimate_stops_at_a_code():
    result = one_zone({"age": [20, 30, 40, 999]}, [], 8)
    assert "999" in doubts(fastpop.estimate, result, mean="age")[0]
    assert fastpop.estimate(result, mean="age", missing=["999"]).estimate.tolist() == [30]
    assert fastpop.estimate(result, mean="age", missing=[]).estimate.tolist() == [272.25]


def test_an_export_stops_at_a_code(tmp_path):
    persons = D({"id": range(4), "years": [20, 30, 40, 999]})
    result = one_zone({"id": range(4)}, [], 8, persons=persons, household_id="id")
    off = {"households": "num_workers income auto_ownership HHT", "persons": "sex pemploy pstudent ptype"}
    rules = {unit: dict.fromkeys(names.split(), "") for unit, names in off.items()}
    rules["persons"]["age"] = "years"
    (tmp_path / "rules.toml").write_text(tomli_w.dumps(rules))
    assert "999" in doubts(fastpop.export, result, tmp_path / "out", to="activitysim", rules=tmp_path / "rules.toml")[0]


def test_long_identifiers_beside_a_gap_keep_their_digits(tmp_path):
    (tmp_path / "t.json").write_text(json.dumps([{"id": 2**60 + 1}, {"id": None}, {"id": 2**60 + 3}]))
    assert list(map(int, fastpop.read_table(tmp_path / "t.json").id.dropna())) == [2**60 + 1, 2**60 + 3]


def test_missing_goes_before_the_label_of_a_code(tmp_path):
    labels = {"tenure": {1: "owner", 2: "renter", 9: "refused"}}
    D({"tenure": np.int8([1, 2, 9])}).to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    tenure = fastpop.read_table(tmp_path / "t.dta", missing=["9"]).tenure
    assert tenure.dropna().tolist() == ["owner", "renter"]


def test_a_percentage_among_counts_is_refused():
    control = Control(table=D({"size": [1, 2], "count": ["12%", "340"]}), by="size", rescale=True)
    with pytest.raises(InputError, match="percentages"):
        fastpop.synthesize(households=D({"size": [1, 2]}), controls=[Control(table=D({"n": [9]}), total="n"), control])
