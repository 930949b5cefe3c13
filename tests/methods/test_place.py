import json
import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import fastpop
from fastpop import InputError
from fastpop.arrays import stable_order
from fastpop.tables.labels.encoding import find_rows
from tests.helpers import assert_drawn_from, assert_same_tables, misses, warned
from tests.twins import placing as twin


def town(seed, households=600, buildings=150):
    rng = np.random.default_rng(seed)
    stock = pd.DataFrame(
        {
            "building_id": rng.permutation(buildings) + 1,
            "zone": rng.integers(0, 6, buildings),
            "units": rng.integers(0, 9, buildings),
            "kind": rng.choice(["house", "flat"], buildings),
            "let": rng.integers(0, 3, buildings),
            "value": rng.integers(1, 50, buildings),
            "x": rng.random(buildings),
        }
    )
    homes = pd.DataFrame(
        {
            "household_id": rng.permutation(households) + 1,
            "zone": rng.integers(0, 7, households),
            "building_id": -1,
            "dwelling": rng.choice(["house", "flat"], households),
            "tenure": rng.integers(0, 3, households),
            "income": rng.integers(0, 1000, households),
        }
    )
    settled = stock[stock.units > 0].head(60)
    homes.loc[: len(settled) - 1, ["zone", "building_id"]] = settled[["zone", "building_id"]].to_numpy()
    return homes, stock


def place(households, buildings, **options):
    return fastpop.place(households=households, buildings=buildings, **{"zone": "zone", "seed": 1} | options)


def repeated(zones, households, **buildings):
    """The same small zone many times."""
    stock = (
        pd.DataFrame(buildings).rename_axis("number").reset_index().merge(pd.Series(range(zones), name="zone"), "cross")
    )
    homes = pd.DataFrame(households).merge(pd.Series(range(zones), name="zone"), "cross")
    return homes, stock.assign(building_id=np.arange(len(stock)) + 1)


@pytest.mark.uncompiled
@pytest.mark.parametrize("ranked", [{}, {"rank": ["income", "value"], "correlation": 0.5}])
@pytest.mark.parametrize("seed", range(4))
def test_invariants(seed, ranked):
    before, stock = town(seed)
    persons = before.loc[before.index.repeat(before.tenure), ["household_id"]].sample(frac=1, random_state=1)
    pairs = [["dwelling", "kind"], ["tenure", "let"]]
    result = place(before, stock, persons=persons, units="units", match=pairs, carry=["x", "kind", "let"], **ranked)
    after = result.households.set_index("household_id").loc[before.household_id].reset_index()
    kept = before.columns.drop("building_id")
    pd.testing.assert_frame_equal(after[kept], before[kept])
    moves = before.building_id < 0
    assert after.building_id[~moves].equals(before.building_id[~moves])
    housed = after.merge(stock, on="building_id", suffixes=("", "_there"))
    assert housed.zone.equals(housed.zone_there) and housed.x.equals(housed.x_there)
    assert after.x.isna().equals(after.building_id == -1)
    occupied = housed.building_id.value_counts().reindex(stock.building_id, fill_value=0)
    assert (occupied.to_numpy() <= stock.units).all()
    free = stock.loc[stock.index.repeat(stock.units - stock.building_id.isin(before.building_id))]
    for zone, own in after[moves].groupby("zone"):
        offered = free[free.zone == zone]
        best = twin.most_matches(
            list(zip(own.dwelling, own.tenure, strict=True)), list(zip(offered.kind, offered.let, strict=True))
        )
        alike = own.dwelling == own.kind
        assert [(alike & (own.tenure == own.let)).sum(), alike.sum(), (own.building_id > 0).sum()] == best
    unplaced = (after.building_id == -1).groupby(after.zone).sum()
    assert result.tables["zones"].unplaced.tolist() == unplaced.tolist()
    assert len(misses(result)) == (unplaced > 0).sum() and warned(result, "no dwelling is free", "zone 6")
    linked = result.persons.merge(after[["household_id", "building_id", "x"]])
    assert len(linked) == len(result.persons) == len(persons)


@pytest.mark.parametrize("wanted", [2, 5])
def test_dwellings_are_taken_as_the_twin_takes_them(wanted):
    free = [1, 0, 4, 2]
    result = place(*repeated(3000, {"n": range(wanted)}, units=free), units="units", carry=["number"])
    counts = pd.crosstab(result.households.zone, result.households.number).reindex(columns=range(4), fill_value=0)
    rng = random.Random(1)
    both = Counter(map(tuple, counts.to_numpy())), Counter(twin.take_dwellings(free, wanted, rng) for _ in range(3000))
    assert set(both[0]) == set(both[1])
    assert stats.chi2_contingency([[own[key] for key in both[0]] for own in both]).pvalue > 1e-4


def test_every_household_has_the_same_chances():
    homes, stock = repeated(3000, {"n": range(4)}, units=[1, 2])
    after = place(homes, stock, units="units", carry=["number"]).households
    assert_drawn_from(pd.crosstab(after.n, after.number.fillna(2)), [[1, 2, 1]] * 4)


@pytest.mark.parametrize(("options", "shares"), [({"weight": "area"}, [0.5, 0, 3, 6.5]), ({}, [1, 1, 1, 1])])
def test_without_units_the_weights_give_the_shares(options, shares):
    homes, stock = repeated(2000, {"n": range(5)}, area=[0.5, 0, 3, 6.5])
    after = place(homes, stock, carry=["number"], **options).households
    assert_drawn_from(np.bincount(after.number[after.n == 0], minlength=4), shares)
    counts = pd.crosstab(after.zone, after.number).reindex(columns=range(4), fill_value=0)
    assert (np.abs(counts - 5 * np.array(shares) / sum(shares)) < 1).all(axis=None)


@pytest.mark.parametrize("correlation", [-0.6, 0, 0.3, 0.9, 1])
@pytest.mark.parametrize("units", [1, 100])
def test_ranks_are_correlated_as_asked(correlation, units):
    rng = np.random.default_rng(1)
    homes, stock = repeated(20, {"income": rng.lognormal(size=500)}, value=rng.random(500 // units), units=units)
    options = {"units": "units", "rank": ["income", "value"], "correlation": correlation, "carry": ["value"]}
    result = place(homes, stock, **options)
    reached = result.households.income.corr(result.households.value, "spearman")
    assert abs(reached - correlation) < 0.03
    assert result.tables["zones"].rank_correlation.mean() == pytest.approx(reached)


def test_a_correlation_that_ties_rule_out_is_reported():
    homes, stock = repeated(10, {"income": range(300)}, value=[5, 5], units=200)
    assert warned(place(homes, stock, units="units", rank=["income", "value"], correlation=0.5), "0.00, not 0.5")


@pytest.mark.uncompiled
def test_bands_can_be_matched_and_ranked():
    homes = pd.DataFrame({"zone": 1, "size": [1, 5, 2, 3], "income": ["100+", "20-99", "0-19", "20-99"]})
    stock = pd.DataFrame({"building_id": [0, 1, 2], "zone": 1, "fits": ["3+", "1-2", "1-2"], "units": [2, 1, 1]})
    options = {"match": [["size", "fits"]], "rank": ["income", "building_id"], "correlation": 1}
    assert place(homes, stock, units="units", **options).households.building_id.tolist() == [2, 0, 1, 0]


def test_a_vast_capacity_and_identifiers_as_text(tmp_path):
    (tmp_path / "h.csv").write_text("household_id,zone,building_id\n1,01,007\n2,01,-1\n3,01,\n4,02,0\n")
    (tmp_path / "b.csv").write_text("building_id,zone,units\n007,01,0\nA,01,1e15\nB,02,0\n")
    result = place(tmp_path / "h.csv", tmp_path / "b.csv", units="units")
    assert result.households.building_id.fillna("none").tolist() == ["007", "A", "A", "none"]
    assert result.households.zone.tolist() == ["01", "01", "01", "02"]
    assert warned(result, "more households than units", "007")


def test_the_result_depends_on_neither_threads_nor_areas(request):
    homes, stock = town(1, 2000, 500)
    options = {"units": "units", "match": [["dwelling", "kind"]], "rank": ["income", "value"], "correlation": 0.4}
    whole = place(homes, stock, workers=1, **options)
    request.getfixturevalue("small_areas")
    assert_same_tables(whole, place(homes, stock, workers=3, **options))


def test_a_year_of_transition_can_be_placed(tmp_path):
    pd.DataFrame({"household_id": [1, 2], "zone": 1, "building_id": [5, 5], "x": 1}).to_csv(tmp_path / "h.csv")
    pd.DataFrame({"household_id": [1, 2, 2]}).to_csv(tmp_path / "p.csv", index=False)
    pd.DataFrame({"year": [2030], "total_number_of_households": 6}).to_csv(tmp_path / "t.csv", index=False)
    keys = 'households = "h.csv"\npersons = "p.csv"\ncontrol_totals = "t.csv"\nlocation = "building_id"\nyear = 2030'
    (tmp_path / "year.toml").write_text(f'method = "transition"\n{keys}')
    stock = pd.DataFrame({"building_id": [5, 6], "zone": 1, "units": [2, 4], "x": [1, 2]})
    result = place(tmp_path / "year.toml", stock, units="units", carry=["x"])
    assert result.households.x.tolist() == [1, 1, 2, 2, 2, 2]
    assert result.persons.x.tolist() == [1 + (own > 2) for own in result.persons.household_id]


@pytest.mark.uncompiled
def test_a_person_without_a_household_is_kept():
    homes, stock = town(1)
    result = place(homes, stock, persons=pd.DataFrame({"household_id": [3, None], "age": [30, 9]}))
    assert result.persons.building_id.isna().tolist() == [False, True] and warned(result, "without a household")


def test_check_foresees_the_lack_of_room():
    homes, stock = town(1)
    found = fastpop.check({"method": "place", "households": homes, "buildings": stock, "zone": "zone"})
    assert f"{(homes.zone == 6).sum()} in zone 6" in str(found.warnings[0])


@pytest.mark.parametrize(
    ("homes", "stock", "options", "message"),
    [
        ({}, {"building_id": [7, 7]}, {}, "repeats an identifier: 7 in row 2"),
        ({}, {"units": [1, -2]}, {"units": "units"}, "-2 in row 2"),
        ({"building_id": [9]}, {}, {}, "building_id that is not in the buildings table: 9"),
        ({}, {"building_id": [7, -1]}, {}, "means unplaced"),
        ({}, {}, {"units": "units", "weight": "units"}, "weight has no part"),
        ({}, {}, {"rank": ["zone", "units"]}, "go together"),
        ({}, {}, {"rank": ["zone", "units"], "correlation": 2}, "from -1 to 1"),
        ({}, {}, {"match": [["zone"]]}, "pairs of a household column"),
        ({}, {}, {"carry": ["unit"]}, "Did you mean 'units'"),
        ({}, {}, {"carry": ["zone"]}, "cannot name 'zone'"),
        ({}, {}, {"persons": pd.DataFrame({"household_id": [2]})}, "not in the households table: 2"),
        ({}, {}, {"buildings": None}, "nowhere"),
        ({}, {}, {"buildings": None, "boundaries": "b.json", "units": "units"}, "units needs buildings"),
    ],
)
def test_bad_input(homes, stock, options, message):
    households = pd.DataFrame({"household_id": [1], "zone": 1} | homes)
    buildings = pd.DataFrame({"building_id": [7, 8], "zone": 1, "units": 1} | stock)
    with pytest.raises(InputError, match=message):
        fastpop.place(**{"households": households, "buildings": buildings, "zone": "zone"} | options)


def collection(**shapes):
    features = [
        {"type": "Feature", "properties": {"zone": zone}, "geometry": json.loads(shapely.to_geojson(shape))}
        for zone, shape in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.mark.uncompiled
def test_points_are_uniform_in_their_zones():
    holed = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 2, 3) | shapely.box(6, 0, 7, 1)
    crossed = shapely.Polygon([(0, 5), (2, 7), (2, 5), (0, 7)])
    homes = pd.DataFrame({"zone": ["a"] * 9000 + ["b"] * 500 + ["c"]})
    result = fastpop.place(households=homes, zone="zone", boundaries=collection(a=holed, b=crossed), seed=1)
    a, b, c = (own for _, own in result.households.groupby("zone"))
    areas = [[(shapely.box(x, y, x + 1, y + 1) & holed).area for y in range(4)] for x in range(7)]
    assert_drawn_from(np.histogram2d(a.x, a.y, [range(8), range(5)])[0], areas)
    assert shapely.contains_xy(shapely.make_valid(crossed), b.x, b.y).all()
    assert c.x.isna().all() and warned(result, "no boundary", "zone c")


def test_points_in_degrees_are_uniform_on_the_globe():
    homes = pd.DataFrame({"x": [5.0] + [None] * 20_000, "y": 5.0})
    after = fastpop.place(households=homes, boundaries=collection(a=shapely.box(10.5, 50, 12, 80)), seed=1).households
    edges = np.arange(50, 81, 10)
    assert_drawn_from(np.histogram(after.y, edges)[0], np.diff(np.sin(np.radians(edges))))
    assert (after.x[0], after.y[0]) == (5, 5)


@pytest.mark.parametrize("step", [1, 1000, -3])
def test_the_quick_look_up_and_sort_equal_the_plain_ones(step):
    rng = np.random.default_rng(1)
    identifiers, values = step * rng.permutation(100)[:60], step * rng.integers(-5, 110, 500)
    rows = {identifier: row for row, identifier in enumerate(identifiers)}
    assert find_rows(pd.Series(identifiers), pd.Series(values)).tolist() == [rows.get(own, -1) for own in values]
    assert stable_order(values / 7).tolist() == np.argsort(values / 7, kind="stable").tolist()
