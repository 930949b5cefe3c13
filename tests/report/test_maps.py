"""Boundaries, and the report's maps."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from fastpop.cli import invoke
from tests.helpers import METHODS, in_browser, needs_browser, warned

MARKUP = '</title><img src=x onerror="document.title=1">'


def squares(zones, name="zone", corners=1):
    """Squares in rows, with ``corners`` ragged points on each side."""
    rng = np.random.default_rng(1)
    side = np.linspace(0, 1, corners, endpoint=False)
    ring = np.column_stack([[*side, *1 + 0 * side, *1 - side, *0 * side], [*0 * side, *side, *1 + 0 * side, *1 - side]])
    features = []
    for i, zone in enumerate(zones):
        points = ring + divmod(i, int(len(zones) ** 0.5))[::-1] + rng.uniform(0, 0.04, ring.shape) * (corners > 1)
        geometry = {"type": "Polygon", "coordinates": [(1000 * np.vstack([points, points[:1]])).round(1).tolist()]}
        features.append({"type": "Feature", "properties": {name: zone}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def project(zones, boundaries, totals=None):
    """Every other zone asks for a person who is not in the sample."""
    table = pd.DataFrame(
        {"zone": zones, "n": totals or 1 + np.arange(len(zones)) % 7, "old": np.arange(len(zones)) % 2}
    )
    controls = [
        fastpop.Control(table=table, level="zone", total="n"),
        fastpop.Control(table=table, level="zone", columns={"old": "age > 90"}),
        fastpop.Control(table=table, level="zone", columns={"n": "age > 35"}, validate=True),
    ]
    sample = pd.DataFrame({"age": [30, 40]})
    return {
        "method": "synthesize",
        "persons": sample,
        "levels": ["zone"],
        "controls": controls,
        "boundaries": boundaries,
    }


def shown(page, title):
    """Return the figure of each zone on a map."""
    figure = page.split(f"<figcaption>{title}")[1].split("</figure>")[0]
    return {zone: float(value.replace(",", "")) for zone, value in re.findall(r"<title>(.*?): (.*?)</title>", figure)}


@pytest.mark.parametrize("method", [*METHODS, "fit_weights"])
def test_every_method_has_maps(example, small_areas, tmp_path, method):
    path = example(method, tracts=2)
    plain = fastpop.run(path)
    table = plain.tables["weights" if method == "fit_weights" else "households"]
    level = "tract" if "tract" in table else "block"
    counts = table.groupby(table[level].astype(int)).agg(
        n=("weight", "sum") if method == "fit_weights" else (level, "size")
    )
    counts = counts[counts.index > 0]  # transition leaves its new households unplaced
    path.with_name("z.json").write_text(json.dumps(squares(counts.index.tolist(), level.upper())))
    path.write_text('boundaries = "z.json"\n' + re.sub(r"(?m)^boundaries.*", "", path.read_text()))
    fastpop.run(path, tmp_path / "out")
    page = (report := tmp_path / "out" / "report.html").read_text()
    drawn = shown(page, "Weights by" if method == "fit_weights" else "Households by " + level)
    assert drawn == pytest.approx({str(zone): count for zone, count in counts.n.items()}, abs=0.1)
    report.unlink()
    assert invoke(["report", str(report.parent)]) == 0 and report.read_text() == page


def test_the_miss_is_mapped_and_lacking_zones_are_listed(tmp_path):
    population = fastpop.run(project(["01", "02", "03", "far", "off"], squares([1, 2, 3, 99])), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert shown(page, "Miss by zone") == {"01": 0, "02": 1, "03": 0}
    assert shown(page, "Persons by zone") == {"01": 1, "02": 2, "03": 3}
    assert re.search(r"lack of a boundary: 2 of.*\n.*far, off", page) and warned(population, "no polygon", "zone far")


def test_misses_within_a_zone_count_for_it(example, small_areas, tmp_path):
    path = example(tracts=2)
    path.write_text('boundaries = "z.json"\nrefine = false\n' + path.read_text())
    geography = pd.read_csv(path.with_name("geography.csv"), dtype=str)
    path.with_name("z.json").write_text(json.dumps(squares(geography.district.unique(), "district")))
    fit = fastpop.run(path, tmp_path / "out").fit
    drawn = shown((tmp_path / "out" / "report.html").read_text(), "Miss by district")
    assert sum(drawn.values()) == (fit.result - fit.target).abs().sum() > 0


@pytest.mark.parametrize("encode", [lambda text: text.encode("utf-8-sig"), lambda text: gzip.compress(text.encode())])
def test_files_as_they_come(tmp_path, encode):
    given = squares(["a", "b"], "GEOID")
    for feature in given["features"]:
        feature["geometry"]["coordinates"] = [[[*point, 0] for point in feature["geometry"]["coordinates"][0]]]
    given["features"].append({"type": "Feature", "properties": None, "geometry": None})
    (tmp_path / "z").write_bytes(encode(json.dumps(given)))
    with pytest.raises(InputError, match=r'rename = \{ "GEOID" = "zone" }'):
        fastpop.run(project(["a", "b"], tmp_path / "z"))
    fastpop.run(project(["a", "b"], {"file": tmp_path / "z", "rename": {"GEOID": "zone"}}), tmp_path / "out")
    assert list(shown((tmp_path / "out" / "report.html").read_text(), "Persons by zone")) == ["a", "b"]


def with_geometry(geometry):
    return {"features": [{"properties": {"zone": "a"}, "geometry": geometry}]}


@pytest.mark.parametrize(
    ("boundaries", "message"),
    [
        ("nowhere.geojson", "Cannot read"),
        (__file__, "not a GeoJSON FeatureCollection"),
        (pd.DataFrame(), "one GeoJSON file"),
        (squares(["x"]), r"No zone of the boundaries \(such as x\)"),
        ({"features": []}, "no polygons"),
        (with_geometry({"type": "Point", "coordinates": [1, 2]}), "no polygons"),
        (with_geometry({"type": "Polygon", "coordinates": [[[0, 0], [1, "a"]]]}), "cannot be read: feature 1"),
    ],
)
def test_bad_boundaries(boundaries, message):
    with pytest.raises(InputError, match=message):
        fastpop.run(project(["a", "b"], boundaries))


@pytest.mark.slow
def test_ten_thousand_ragged_zones_stay_under_five_megabytes(tmp_path):
    zones = [f"1500000US{490_010_000_000 + zone}" for zone in range(10_000)]
    fastpop.run(project(zones, squares(zones, corners=20)), tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert len(shown((tmp_path / "report.html").read_text(), "Miss by")) == 10_000


@pytest.mark.slow
@needs_browser
def test_the_map_in_a_browser(tmp_path):
    zones = ["a", MARKUP, "c", "d"]
    fastpop.run(project(zones, squares(zones), totals=[1, 1, 1, 500]), tmp_path / "out")
    dom, pixels = in_browser(tmp_path / "out" / "report.html", tmp_path)
    assert "<img" not in dom and dom.count("<use") == 3 * len(zones)
    fewest, most = (np.argwhere((pixels == colour).all(axis=2)) for colour in ([0xD3, 0xE3, 0xF3], [0x17, 0x41, 0x6B]))
    assert len(fewest) / len(most) == pytest.approx(3, rel=0.05) and len(most) > 10_000
    down, right = most.mean(axis=0) - fewest.mean(axis=0)
    assert down < 0 < right  # the last square is the north-eastern
