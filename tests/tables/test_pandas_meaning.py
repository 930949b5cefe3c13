"""Columns of any type come through and serve as labels, and results keep their shape."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fastpop
from fastpop import Control
from fastpop.methods.fit import CAUSES, Cause, FitBlock, fit_table
from tests.helpers import one_zone, warned

DAYS = pd.to_datetime(pd.Series(["2020-01-01", "2021-06-01", None]))
COLUMNS = {
    "cut": pd.cut(pd.Series([10, 50, None]), [0, 40, 100]),
    "intervals": pd.Series(pd.interval_range(0, 3)),
    "ordered": pd.Series(pd.Categorical(["b", "a", None], ["b", "a"], ordered=True)),
    "dates": DAYS,
    "zoned dates": DAYS.dt.tz_localize("Europe/Paris"),
    "plain dates": pd.Series([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1), None]),
    "times": pd.Series([datetime.time(7), datetime.time(8), None]),
    "periods": DAYS.dt.to_period("M"),
    "periods as categories": DAYS.dt.to_period("M").astype("category"),
    "durations": DAYS - DAYS[0],
    "float16": pd.Series([0.5, 1.5, None], dtype="float16"),
    "boolean": pd.Series([True, False, None], dtype="boolean"),
    "uint64": pd.Series([2**63 + 1, 1, 2], dtype="uint64"),
    "decimals": pd.Series([Decimal("1.5"), Decimal("2.5"), None]),
    "arrow": pd.Series(["a", "b", None], dtype=pd.ArrowDtype(pa.large_string())),
    "sparse": pd.Series([0, 3, 1], dtype="Sparse[int]"),
    "complex": pd.Series([1j, 2j, 3j]),
    "lists": pd.Series([[1, 2], [3], None]),
    "dicts": pd.Series([{"a": 1}, {"a": 2}, None]),
    "bytes": pd.Series([b"\xff", b"a", None]),
    "mixed": pd.Series([1, "a", None]),
}


def spelt(column):
    values = (value.tolist() if isinstance(value, np.ndarray) else value for value in column.dropna().astype(object))
    return {str(value).replace(".0", "") for value in values}


@pytest.mark.parametrize("kind", COLUMNS)
def test_any_column_comes_through(kind, tmp_path):
    sample = pd.DataFrame({"x": COLUMNS[kind], "age": COLUMNS[kind], "n": 0, "k": "a"})
    totals = pd.DataFrame({"year": [2030], "total_number_of_households": [30]})
    results = [
        one_zone(sample, [], total=30),
        fastpop.transition(households=sample, control_totals=totals, year=2030),
        fastpop.allocate(households=sample, persons=sample, members={"k": {"a": "n"}}),
    ]
    for result in results:
        assert spelt(result.households.x) == spelt(sample.x)
        result.write(tmp_path)
        assert spelt(fastpop.Population.read(tmp_path).households.x) == spelt(sample.x)
        result.write(tmp_path, format="csv")
        assert fastpop.Population.read(tmp_path).households.x.nunique() == len(spelt(sample.x))


@pytest.mark.parametrize("kind", COLUMNS)
def test_any_column_serves_as_a_label_or_a_zone(kind):
    labels = COLUMNS[kind][:2]
    table = pd.DataFrame({"x": labels, "count": [3, 7]})[::-1]
    result = fastpop.synthesize(households=labels.to_frame("x"), controls=[Control(table=table, by="x")])
    assert sorted(result.fit.result) == [3, 7]
    assert result.fit.cause.isna().all()
    zoned = fastpop.synthesize(
        households=pd.DataFrame({"y": [1]}), levels=["x"], controls=[Control(table=table, level="x", total="count")]
    )
    assert (len(zoned.households), zoned.fit.zone.nunique()) == (10, 2)
    assert fastpop.count_bins(labels.to_frame("x"), ["x"]).tolist() == [1, 1]


def test_intervals_hold_decimals_as_their_brackets_say():
    incomes = pd.Series([0.5, 40, 40.5, 100])
    for right in (True, False):
        bands = pd.cut(incomes, [0, 40, 101], right=right)
        counted = fastpop.count_bins(incomes.to_frame("x"), {"x": bands.cat.categories})
        assert counted.tolist() == bands.value_counts(sort=False).tolist()


def test_series_are_aligned_by_label():
    rows = pd.DataFrame({"x": ["a", "b"]}, [5, 9])
    assert fastpop.count_bins(rows, ["x"], weights=pd.Series({9: 1.0, 7: 50, 5: 2})).tolist() == [2, 1]
    low = pd.Series({"a": 1, "b": 7})
    assert fastpop.sample_within(low, low[::-1]).to_dict() == low.to_dict()
    assert fastpop.compare(pd.Series({1: 5, 2: 9}), pd.Series({"2": 9, "1": 5})).absolute_error.item() == 0
    assert fastpop.compare(low, low[::-1].rename("other")).absolute_error.item() == 0
    with pytest.raises(fastpop.InputError, match="'b' is missing"):
        fastpop.sample_within(low, low.rename({"b": "c"}))


@pytest.mark.parametrize("zones", [["A", "B", "C"], [1, 2, 10]])
def test_the_matrix_keeps_empty_zones_and_rows(zones, tmp_path):
    control = Control(table=pd.DataFrame({"zone": zones, "all": [4, 0, 6]}), level="zone", total="all")
    fitted = fastpop.fit_weights(
        persons=pd.DataFrame({"w": [1, 1, 0]}), weight="w", levels=["zone"], controls=[control]
    )
    fitted.write(tmp_path, format="csv")
    for result in (fitted, fastpop.Population.read(tmp_path)):
        assert result.matrix().to_dict("list") == dict(zip(zones, [[2, 2, 0], [0, 0, 0], [3, 3, 0]], strict=True))


def test_the_households_of_a_flat_file_stay_whole():
    flat = pd.DataFrame({"home": [1, 1, 1, 2, 2], "age": [40, 38, 5, 70, 71], "car": [1, 1, 1, 0, 0]})
    zones = pd.DataFrame({"zone": ["A"], "people": [10], "young": [2]})
    controls = [
        Control(table=zones, level="zone", total="people"),
        Control(table=zones, level="zone", columns={"young": "age < 18"}),
    ]
    result = fastpop.synthesize(persons=flat, household_id="home", levels=["zone"], controls=controls, seed=1)
    assert sorted(result.persons.groupby("household_id").age.agg(tuple)) == [(40, 38, 5)] * 2 + [(70, 71)] * 2
    assert list(result.households) == ["household_id", "zone", "home", "car"]
    assert warned(fastpop.fit_weights(persons=flat, household_id="home", levels=["zone"], controls=controls), "part")


def test_arguments_that_have_no_use_are_named(tmp_path):
    zones = pd.DataFrame({"all": [3]})
    zones.to_parquet(tmp_path / "zones.parquet")
    control = Control(table={"file": tmp_path / "zones.parquet", "sheet": "a"}, total="all", count="n")
    result = fastpop.synthesize(households=zones, controls=[control])
    assert (warned(result, "no use for sheet"), warned(result, "has count")) == (True, True)


@pytest.mark.parametrize("cause", Cause)
def test_the_fit_table_names_each_cause(cause):
    block = FitBlock("c", "zone", pa.array(["z"]), ["k"], np.array([[5.0]]), np.array([[1.0]]), cause)
    assert fit_table([block])["cause"].to_pylist() == [CAUSES[cause][0]]
