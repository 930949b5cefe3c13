from collections import Counter

import numpy as np
import pandas as pd
import pytest

from fastpop import FastpopWarning, InputError, count_bins


def slow_band(value, bands):
    for band in bands:
        low, _, high = band.rstrip("+").partition("-")
        if int(low) <= value < (np.inf if band.endswith("+") else int(high or low) + 1):
            return band
    return None


@pytest.mark.uncompiled
@pytest.mark.parametrize(
    "bands", [["0-9", "10-64", "65+"], ["50-59", "3", "10-19"], [f"{i}-{i + 1}" for i in range(0, 120, 2)]]
)
@pytest.mark.parametrize("dtype", ["int64", "int16", "float64", "Int64"])
def test_matches_a_plain_loop(bands, dtype):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"age": rng.uniform(-3, 110, 5000), "sex": rng.choice(["f", "m", None], 5000), "w": rng.random(5000)}
    )
    rows["age"] = rows.age if dtype == "float64" else rows.age.round().astype(dtype)
    counts, sums = Counter(), Counter()
    for age, sex, weight in rows.itertuples(index=False):
        counts[slow_band(age, bands), sex] += 1
        sums[slow_band(age, bands), sex] += weight
    with pytest.warns(FastpopWarning, match="in no bin"):
        got = count_bins(rows, {"age": bands, "sex": None})
    assert got.index.tolist() == [(band, sex) for band in bands for sex in "fm"]
    assert got.tolist() == [counts[key] for key in got.index]
    weighted = count_bins(rows, {"age": bands, "sex": ["m", "f"]}, weights="w")
    np.testing.assert_allclose(weighted, [sums[key] for key in weighted.index])


def test_an_array_longer_than_one_run():
    rows = np.random.default_rng(1).integers(0, 10, (200_001, 2))
    expected = np.histogramdd(rows, [[0, 5, 10], np.arange(11)])[0]
    np.testing.assert_array_equal(count_bins(rows, {0: ["0-4", "5+"], 1: None}), expected)


def test_no_rows():
    assert count_bins(pd.DataFrame({"a": np.zeros(0)}), {"a": ["0-4", "5+"]}).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("bins", "weights", "message"),
    [
        ({"agee": None}, None, "Did you mean 'age'"),
        ({"age": ["0-5", "5-10"]}, None, "overlap"),
        ({"age": None}, [1, -1], r"-1.0 at \[1\]"),
        ({"age": None}, [1], "2 rows"),
        ({}, None, "at least one"),
    ],
)
def test_bad_input(bins, weights, message):
    with pytest.raises(InputError, match=message):
        count_bins(pd.DataFrame({"age": [1, 2]}), bins, weights=weights)
