import pandas as pd
import pytest

from fastpop import FastpopWarning, InputError, make_crosswalk


def strips(name, **spans):
    features = [
        {
            "type": "Feature",
            "properties": {name: zone},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[west, 0], [east, 0], [east, 500], [west, 500], [west, 0]]],
            },
        }
        for zone, (west, east) in spans.items()
    ]
    return {"type": "FeatureCollection", "features": features}


ZONES = strips("zone", a=(0, 1000), b=(1000, 2000), c=(2000, 3000))
CITIES = strips("city", x=(0, 1004), y=(1004, 1600), village=(1700, 1705), far=(9000, 9100))


def rows(table):
    return [(zone, city, round(share, 3)) for zone, city, share in table.itertuples(index=False)]


def test_by_area_slivers_go_and_a_small_village_stays():
    with pytest.warns(FastpopWarning) as said:
        table, slivers = make_crosswalk(ZONES, CITIES, zone="zone", level="city")
    assert rows(table) == [
        ("a", "x", 1),
        ("b", "village", 0.005),
        ("b", "y", 0.598),
        ("b", "outside", 0.397),
        ("c", "outside", 1),
    ]
    assert rows(slivers) == [("b", "x", 0.004)]
    assert all(words in " ".join(str(one.message) for one in said) for words in ("b in x (0.40%)", "touches", "far"))


def test_by_points_a_part_without_any_goes_and_a_zone_without_any_goes_by_area():
    points = pd.DataFrame({"x": [5, 1002, 1300, 1400, 5000], "y": 9, "homes": [1, 1, 4, 5, 7]})
    with pytest.warns(FastpopWarning) as said:
        table, slivers = make_crosswalk(ZONES, CITIES, zone="zone", level="city", points=points, weight="homes")
    assert rows(table) == [("a", "x", 1), ("b", "x", 0.1), ("b", "y", 0.9), ("c", "outside", 1)]
    assert slivers.city.tolist() == ["village", "outside"]
    assert all(
        words in " ".join(str(one.message) for one in said) for words in ("go by area: c", "do not count: row 5")
    )


def with_system(collection, code):
    return collection | {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"others": strips("city", x=(7000, 8000))}, "do not overlap"),
        ({"zones": with_system(ZONES, 26912), "others": with_system(CITIES, 3857)}, "one reference system"),
        ({"level": "town"}, "no column 'town'"),
        ({"outside": "y"}, "another name"),
        ({"weight": "homes"}, "column of the points"),
        ({"points": pd.DataFrame({"x": [-5], "y": [-5]})}, "No point"),
    ],
)
def test_bad_input_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        make_crosswalk(**{"zones": ZONES, "others": CITIES, "zone": "zone", "level": "city"} | keys)
