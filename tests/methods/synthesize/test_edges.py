"""Inputs that break other synthesizers."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError
from tests.helpers import misses, one_zone, warned

SAMPLE = pd.DataFrame({"id": [1, 2, 3, 4], "a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "area": 1})
ZONES = pd.DataFrame({"area": 1, "zone": [1, 2], "n": [60, 60]})


def run(*controls, zones=ZONES, **options):
    options = {"households": SAMPLE, "levels": ["area", "zone"], "seed": 1} | options
    return fastpop.synthesize(controls=[Control(table=zones, level="zone", total="n"), *controls], **options)


def test_classes_that_exceed_the_total():
    with pytest.warns(fastpop.FastpopWarning):
        result = one_zone(SAMPLE, [{"a == 0": 60, "a == 1": 50}], 100)
    assert len(result.households) == 100
    assert warned(result, "z1", "control 'a == 0..a == 1'", "110", "100")
    assert set(misses(result).cause) == {"tables disagree"}


def test_a_total_that_disagrees_with_its_zones():
    result = run(Control(table=pd.DataFrame({"area": [1], "all": [100]}), level="area", total="all"))
    assert len(result.households) == 120
    assert warned(result, "area 1 has 100 against 120")


@pytest.mark.uncompiled
def test_tables_one_apart():
    fit = misses(one_zone(SAMPLE, [{"a == 0": 500, "a == 1": 473}, {"b == 0": 600, "b == 1": 374}]))
    assert (fit.target - fit.result).tolist() == [1]


def test_decimal_totals_keep_the_regions_total():
    assert len(run(zones=pd.DataFrame({"area": 1, "zone": range(11), "n": [3310.995] + [0.4] * 10})).households) == 3315


def test_shares_are_rescaled():
    assert one_zone(SAMPLE, [{"a == 0": 0.25, "a == 1": 0.75, "rescale": True}], 200).households.a.sum() == 150


def test_a_target_of_zero():
    assert one_zone(SAMPLE, [{"a == 0": 0, "a == 1": 10}]).households.a.tolist() == [1] * 10


def test_a_target_without_sample_rows():
    result = one_zone(SAMPLE, [{"a <= 1": 7, "a == 2": 3}], 10)
    assert len(result.households) == 10
    assert warned(result, "a == 2", "no sample row")
    assert set(misses(result).cause) == {"no such sample row"}


def test_an_area_without_sample_borrows():
    result = run(zones=ZONES.assign(area=[1, 2]), sample_level="area")
    assert len(result.households) == 120
    assert warned(result, "borrow", "area 2")


def test_one_household_and_ten_controls():
    sample = pd.DataFrame(np.tril(np.ones((8, 10), int)), columns=list("abcdefghij"))
    result = one_zone(sample, [{f"{name} == 1": 1} for name in sample], 1)
    assert result.households[list(sample)].sum(axis=1).tolist() == [8]
    assert misses(result).category.tolist() == ["i == 1", "j == 1"]


@pytest.mark.uncompiled
@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
def test_a_cap_holds(method):
    result = one_zone({"a": [1, 0], "w": [1, 100]}, [{"a == 1": 50}], 100, method, weight="w", max_weight=5)
    assert misses(result)[["result", "cause"]].to_numpy().tolist() == [[pytest.approx(5), "weight bound"]]
    alone = one_zone({"a": [1]}, [], 50, method, max_weight=5)
    assert alone.fit.result.tolist() == [5]
    assert warned(alone, "gets 5 of 50")


def test_a_missing_attribute_counts_nowhere():
    result = one_zone({"a": [0, 1, None]}, [{"a == 0": 4, "a != 0": 4}], 10)
    assert result.households.a.isna().sum() == 2
    assert warned(result, "missing values", "row 3")


@pytest.mark.parametrize("value", [np.nan, -1, np.inf])
def test_bad_weights_and_counts(value):
    with pytest.raises(InputError, match=r"column 'w'.*row 2"):
        run(households=SAMPLE.assign(w=[1, value, 1, 1]), weight="w")
    with pytest.raises(InputError, match=r"(?=.*'n')(?=.*(row|zone) 2)"):
        run(zones=ZONES.assign(n=[1, value]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geography": pd.DataFrame({"area": [1, 2, 1], "zone": [1, 1, 2]})}, "not a tree.*1 in"),
        ({"geography": ZONES[:1]}, "not in the geography table: 2"),
        ({"geography": ZONES, "zones": ZONES[:1]}, "no row for a zone.*: 2"),
        ({"zones": pd.concat([ZONES, ZONES[1:]])}, "twice: 2"),
        ({"persons": pd.DataFrame({"id": [1, 77]}), "household_id": "id"}, "not in the households table: 77"),
        ({"households": SAMPLE.assign(id=[1, 8, 8, 3]), "household_id": "id"}, "repeats an identifier: 8"),
        ({"zones": ZONES.assign(n=10**12)}, "the limit is"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_identifiers_come_out_as_typed(tmp_path):
    (tmp_path / "h.csv").write_text("id,code\n12345678901234567890123,007\n2019GQ01,010\n")
    (tmp_path / "p.csv").write_text("id\n2019GQ01\n12345678901234567890123\n")
    (tmp_path / "g.csv").write_text("area,zone\n95.,07511\n95.,00002\n")
    zones = pd.DataFrame({"zone": [7511.0, 2.0], "n": 2})
    result = run(
        zones=zones,
        households=tmp_path / "h.csv",
        persons=tmp_path / "p.csv",
        household_id="id",
        geography=tmp_path / "g.csv",
    )
    assert set(result.persons.zone) == {"07511", "00002"}
    assert set(result.persons.area) == {"95."}
    assert set(result.persons.id) == {"12345678901234567890123", "2019GQ01"}
    assert set(result.households.code) == {"007", "010"}


@pytest.mark.parametrize("sizes", [[0, 5], [0, 0]])
def test_empty_zones_and_areas(sizes, tmp_path):
    zones = ZONES.assign(area=[1, 2], n=sizes, a=sizes)
    control = Control(table=zones, level="zone", columns={"a": "a == 1"})
    result = run(
        control,
        zones=zones,
        households=SAMPLE.assign(area=2),
        sample_level="area",
        persons=SAMPLE[["id"]],
        household_id="id",
    )
    result.write(tmp_path)
    assert len(pd.read_parquet(tmp_path / "persons.parquet")) == sum(sizes)
    assert not result.warnings
