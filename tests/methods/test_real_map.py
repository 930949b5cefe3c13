"""Distances are true in every reference system, and no household inherits a home."""

import gzip
import json
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet
import pyproj
import pytest
import shapely

import fastpop
from fastpop import Control, InputError

D = pd.DataFrame
RNG = np.random.default_rng(0)
HOMES, SCHOOLS = (np.array([-122.3, 47.6]) + RNG.uniform(-0.1, 0.1, (count, 2)) for count in (40, 6))
METRES = {4326: 1000, 4269: 1000, 3857: 1, 32610: 1, 2285: 1200 / 3937, 5070: 1}  # in the unit of the distances
ENDS = (
    np.repeat(HOMES, len(SCHOOLS), axis=0).T,
    np.tile(SCHOOLS, (len(HOMES), 1)).T,
)
GEODESIC = pyproj.Geod(ellps="WGS84").inv(*ENDS[0], *ENDS[1])[2].reshape(len(HOMES), -1)
SQUARES = gpd.GeoDataFrame(
    {"zone": ["a", "b"]}, geometry=shapely.box([5e5, 6e5], 4e6, [501e3, 601e3], 4001e3), crs=32610
)


def framed(points, code, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapely.points(points), crs=4326).to_crs(code)


def bare(frame):
    return D(frame.drop(columns="geometry")).assign(x=frame.geometry.x, y=frame.geometry.y)


def assert_true_distances(persons, metres):
    np.testing.assert_allclose(persons.school_distance * metres, GEODESIC[np.arange(40), persons.school], rtol=0.005)
    assert (GEODESIC[np.arange(40), persons.school] <= 1.01 * GEODESIC.min(axis=1)).all()


@pytest.mark.parametrize(("ours", "theirs"), list(product(METRES, repeat=2)))
def test_every_pair_of_systems_gives_geodesic_distances(ours, theirs):
    schools = framed(SCHOOLS, theirs, school=range(6))
    made = fastpop.assign(persons=framed(HOMES, ours), destinations=schools, location="school", carry=["x", "y"])
    assert_true_distances(made.persons, METRES[ours])
    expected = bare(schools.to_crs(ours)).loc[made.persons.school, ["x", "y"]]
    np.testing.assert_allclose(made.persons[["school_x", "school_y"]], expected, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "parquet", "geojson"])
def test_a_files_system_goes_through_a_chain_into_geoparquet_and_the_report(tmp_path, suffix):
    path, schools = tmp_path / f"schools.{suffix}", framed(SCHOOLS, 2285, school=range(6))
    schools.to_parquet(path) if suffix == "parquet" else schools.to_file(path)
    buildings = framed(HOMES, 32610, building_id=range(1, 41))
    ids = D({"household_id": range(40), "building_id": range(1, 41)})
    placed = fastpop.place(households=ids, persons=ids[["household_id"]], buildings=buildings, carry=["x", "y"])
    keys = {"method": "assign", "persons": placed, "destinations": path, "location": "school", "carry": ["geometry"]}
    assert_true_distances(fastpop.run(keys, tmp_path / "out").persons, 1)
    described = pyarrow.parquet.read_schema(next((tmp_path / "out/persons.parquet").iterdir())).metadata[b"geo"]
    assert pyproj.CRS(json.loads(described)["columns"]["school_geometry"]["crs"]).to_epsg() == 2285
    assert "by distance in m" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("theirs", [4326, 2285])
def test_bare_columns_that_lie_elsewhere_are_a_doubt_that_crs_settles(theirs):
    keys = {"persons": framed(HOMES, 32610), "destinations": bare(framed(SCHOOLS, theirs, school=range(6)))}
    with pytest.raises(InputError, match="states no reference system"):
        fastpop.assign(**keys, location="school")
    assert_true_distances(fastpop.assign(**keys, location="school", crs=f"EPSG:{theirs}").persons, 1)


def test_degrees_by_name_meet_a_projected_file():
    homes = D(HOMES, columns=["lon", "lat"])
    made = fastpop.assign(persons=homes, destinations=framed(SCHOOLS, 2285, school=range(6)), location="school")
    assert_true_distances(made.persons, 1000)


def test_a_crosswalk_takes_two_systems_and_refuses_zones_that_overlap():
    halves = gpd.GeoDataFrame({"city": ["w"]}, geometry=[shapely.box(5e5, 4e6, 500.25e3, 4001e3)], crs=32610)
    made = fastpop.make_crosswalk(SQUARES, halves.to_crs(4326), zone="zone", level="city")[0]
    np.testing.assert_allclose(made.share, [0.25, 0.75, 1], rtol=1e-3)
    with pytest.raises(InputError, match="overlap: e and w"):
        fastpop.make_crosswalk(SQUARES, pd.concat([halves, halves.assign(city="e")]), zone="zone", level="city")


@pytest.mark.parametrize("as_frames", [False, True])
@pytest.mark.parametrize("with_buildings", [False, True])
def test_a_respondents_home_is_neither_kept_nor_exported(tmp_path, as_frames, with_buildings):
    survey = D(
        {
            "id": [1, 2],
            "x": [500_123.0, 500_456],
            "y": 4_000_789.0,
            "building_id": 7,
            "work_lon": -77.25,
            "work_lat": 39.5,
        }
    )
    zones = Control(table=D({"zone": ["a", "b"], "n": 20}), level="zone", total="n")
    made = fastpop.synthesize(
        households=survey, persons=survey[["id"]], household_id="id", levels=["zone"], controls=[zones]
    )
    given = {"households": made.households, "persons": made.persons} if as_frames else {"households": made}
    buildings = D({"building_id": [7, 8], "zone": ["a", "b"], "x": [500_500.0, 600_500], "y": 4_000_500.0})
    where = {"buildings": buildings, "carry": ["x", "y"]} if with_buildings else {"boundaries": SQUARES}
    placed = fastpop.place(**given, zone="zone", **where)
    assert (placed.households.x // 1000).tolist() == [500] * 20 + [600] * 20
    written = b"".join(gzip.decompress(path.read_bytes()) for path in fastpop.export(placed, tmp_path, to="matsim")[:2])
    assert not any(figure in written for figure in (b"500123", b"4000789", b"77.25"))


def test_a_newcomer_does_not_live_where_its_model_does():
    households = D(
        {"household_id": [1, 2], "zone": "a", "building_id": [1, 2], "x": [500_100, 500_200], "y": 4_000_100}
    )
    totals = D({"year": 2040, "zone": ["a", "b"], "total_number_of_households": [2, 9]})
    grown = fastpop.transition(households=households, control_totals=totals, year=2040)
    assert grown.households.x.isna().tolist() == [False] * 2 + [True] * 9
    assert (fastpop.place(households=grown, zone="zone", boundaries=SQUARES).households.x[2:] >= 6e5).all()


def test_one_seed_gives_newcomers_points_of_their_own():
    keys = {"zone": "zone", "boundaries": SQUARES, "seed": 1}
    first = fastpop.place(households=D({"zone": ["a"] * 10}), **keys)
    totals = D({"year": [2040], "total_number_of_households": 25})
    grown = fastpop.transition(households=first, control_totals=totals, year=2040, seed=1)
    assert fastpop.place(households=grown, **keys).households.x.nunique() == 25


@pytest.mark.parametrize(
    "names",
    [
        "X_COORD Y_COORD",
        "xcoord ycoord",
        "homeX homeY",
        "hhlon hhlat",
        "lon_home lat_home",
        "Easting Northing",
        "lon lat",
    ],
)
@pytest.mark.parametrize("method", ["synthesize", "fuse"])
def test_a_respondents_coordinates_are_known_by_any_usual_names(tmp_path, method, names):
    east, north = names.split()
    survey = D({"id": [1, 2], "size": [1, 2], "max": 1, "may": 2, east: -77.25, north: 39.125})
    zones = Control(table=D({"zone": ["a"], "n": 4}), level="zone", total="n")
    sample = survey if method == "synthesize" else survey.drop(columns=[east, north])
    made = fastpop.synthesize(households=sample, persons=sample, household_id="id", levels=["zone"], controls=[zones])
    if method == "fuse":
        made = fastpop.fuse(persons=made, donors=survey, match=["size"], donate=[east, north])
    assert {f"source_{east}", f"source_{north}", "max", "may"} <= set(made.persons)
    paths = fastpop.export(fastpop.place(households=made, zone="zone", boundaries=SQUARES), tmp_path, to="matsim")
    written = b"".join(gzip.decompress(path.read_bytes()) for path in paths[:2])
    assert b'"max"' in written and b"-77.25" not in written and b"39.125" not in written


@pytest.mark.parametrize(("columns", "expected"), [({"x": 9.0, "y": 9.0}, 9), ({}, -1)])
def test_a_household_that_moves_leaves_its_old_coordinates(columns, expected):
    households = D({"household_id": [1, 2], "building_id": [1, -1], "x": [3, 4], "y": 5})
    made = fastpop.place(households=households, persons=households, buildings=D({"building_id": [1], **columns}))
    assert made.households.x.fillna(-1).tolist() == made.persons.x.fillna(-1).tolist() == [3, expected]


def test_points_that_lie_outside_their_zones_stop_the_run():
    with pytest.raises(InputError, match="lie outside their zone"):
        fastpop.place(households=D({"zone": ["b"] * 9, "x": 500_100, "y": 4_000_100}), zone="zone", boundaries=SQUARES)


def nearest_school(schools):
    homes = D(HOMES, columns=["lon", "lat"])
    return fastpop.assign(persons=homes, destinations=schools.assign(school=range(len(schools))), location="school")


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (SCHOOLS * [-1, 1], "the longitude changes its sign"),
        (SCHOOLS * [1, -1], "the latitude changes its sign"),
        (SCHOOLS[:, ::-1], "wrong way round"),
        (np.vstack([SCHOOLS, [0, 0]]), r"at \(0, 0\), far from all its others: row 7"),
    ],
)
def test_a_slip_in_degrees_is_named(points, cause):
    with pytest.raises(InputError, match=cause):
        nearest_school(D(points, columns=["lon", "lat"]))


def test_no_household_is_placed_at_a_geocoders_origin():
    buildings = D(np.vstack([SCHOOLS, [0, 0]]), columns=["lon", "lat"]).assign(building_id=range(1, 8))
    with pytest.raises(InputError, match=r"at \(0, 0\), far from all its others: row 7"):
        fastpop.place(households=D({"household_id": range(9)}), buildings=buildings, carry=["lon", "lat"])


@pytest.mark.parametrize(
    ("names", "copies"), [("hhlon hhlat", 0), ("home_x home_y", 0), ("xcoord ycoord", 0), ("income_x income_y", 2)]
)
def test_a_new_household_has_no_coordinates_by_any_usual_names(names, copies):
    households = D({"household_id": [1], **dict.fromkeys(names.split(), 39.125)})
    totals = D({"year": [2030], "total_number_of_households": 3})
    made = fastpop.transition(households=households, control_totals=totals, year=2030)
    assert made.households[names.split()].count().tolist() == [1 + copies] * 2


def test_axes_that_change_places_are_named_where_both_could_be_latitudes():
    homes, schools = (
        D(np.add(HOMES, [50, 0]), columns=["lon", "lat"]),
        D(np.add(SCHOOLS, [50, 0]), columns=["lat", "lon"]),
    )
    with pytest.raises(InputError, match="longitude and latitude change places"):
        fastpop.assign(persons=homes, destinations=schools.assign(school=range(6)), location="school")


def test_some_destinations_may_well_be_far_away():
    schools = D(np.vstack([np.add(SCHOOLS, [40, -10]), [-100, 40]]), columns=["lon", "lat"])
    assert nearest_school(schools).persons.school_distance.between(1900, 2100).all()


@pytest.mark.parametrize(
    ("homes", "change", "keys"),
    [
        (framed(HOMES, 4326), lambda xy: xy, {"crs": "EPSG:32611"}),
        (bare(framed(HOMES, 32610)), lambda xy: xy[:, ::-1], {}),
        (bare(framed(HOMES, 32610)), lambda xy: xy / 0.3048, {}),
    ],
    ids=["the next zone of UTM", "axes", "feet"],
)
def test_destinations_that_all_lie_far_off_are_a_doubt(homes, change, keys):
    schools = D(change(bare(framed(SCHOOLS, 32610)).to_numpy()), columns=["x", "y"]).assign(school=range(6))
    with pytest.raises(InputError, match="lies far from all of"):
        fastpop.assign(persons=homes, destinations=schools, location="school", **keys)


def test_buildings_in_degrees_must_lie_in_their_zones():
    middles = SQUARES.centroid.to_crs(4326)
    buildings = D({"building_id": [1, 2], "zone": ["a", "b"], "lon": middles.x, "lat": middles.y})
    keys = {"households": D({"zone": ["a", "b"]}), "zone": "zone", "boundaries": SQUARES}
    assert not fastpop.place(buildings=buildings, **keys).warnings
    with pytest.raises(InputError, match="outside their zone's boundary"):
        fastpop.place(buildings=buildings.assign(zone=["b", "a"]), **keys)


def test_spans_of_grades_start_at_kindergarten():
    pupils = D({"grade": [-1, 0, 5, 8, 12], "x": 0, "y": 0})
    schools = D({"school": list("abcd"), "grades": ["K-5", "PK-04", "KG-8", "6-12"], "x": [100, 200, 300, 400], "y": 0})
    made = fastpop.assign(persons=pupils, destinations=schools, location="school", match=[["grade", "grades"]])
    assert made.persons.school.tolist() == list("baacd")
    with pytest.raises(InputError, match="has text among its numbers: K"):
        pupils["grade"] = ["K", "1", "2", "3", "4"]
        fastpop.assign(persons=pupils, destinations=schools, location="school", match=[["grade", "grades"]])


def test_one_large_zone_without_flows_follows_its_neighbour():
    persons = D({"zone": ["a"] * 2 + ["b"] * 8, "x": [0] * 2 + [1000] * 8, "y": 0})
    flows = D({"zone": ["a"], "work": "c", "count": 2})
    made = fastpop.assign(persons=persons, flows=flows, zone="zone", location="work")
    assert made.persons.work.tolist() == ["c"] * 10
    assert any("8 in zone b" in warning for warning in made.warnings)
