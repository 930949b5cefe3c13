"""Files of other programs: JSON, statistical packages and GIS."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyogrio
import pyreadstat
import pytest
import shapely

import fastpop
from fastpop import InputError, read_table

RECORDS = [{"id": "07", "size": 1, "rent": 1.234}, {"id": "08", "size": None, "rent": 2.5}]
SQUARES = shapely.box([500_000, 501_000], 100_000, [501_000, 502_000], 101_000)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"data": RECORDS}),
    ],
)
def test_json_records(tmp_path, text):
    (tmp_path / "t.json").write_text(text)
    table = read_table(tmp_path / "t.json")
    assert (table.id.tolist(), table.rent.tolist(), table["size"].dtype.kind) == (["07", "08"], [1.234, 2.5], "i")


def test_json_of_another_form_names_those_that_are_read(tmp_path):
    (tmp_path / "t.json").write_text('{"class": "dataset", "value": [1, 2], "size": [2]}')
    with pytest.raises(InputError, match="list of objects"):
        read_table(tmp_path / "t.json")


@pytest.fixture(params=["dta", "sav", "xport"])
def survey(request, tmp_path):
    frame = pd.DataFrame({"tenure": [2.0, 1, 1], "age": [30.0, 99, np.nan], "w": [1.5, 2, 2]})
    labels = {"variable_value_labels": {"tenure": {1: "own", 2: "rent"}, "age": {99: "refused"}}}
    path = tmp_path / f"survey.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(frame, str(path), **({} if request.param == "xport" else labels))
    return path


def test_statistical_files_come_with_their_labels(survey):
    table = read_table(survey)
    assert table.tenure.tolist() == ([2, 1, 1] if survey.suffix == ".xport" else ["rent", "own", "own"])
    assert (table.age.dropna().tolist(), table.age.dtype.kind, table.w[0]) == ([30, 99], "i", 1.5)
    assert read_table(survey, value_labels=False).tenure.tolist() == [2, 1, 1]


def test_without_the_extra_the_message_names_format_and_command(survey, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"is an? (Stata|SPSS|SAS).*pip install"):
        read_table(survey)


def write_layer(folder, form, columns, shapes):
    table = pa.table(columns | {"geometry": shapely.to_wkb(shapes)})
    path = folder / f"{next(iter(columns))}.{form}"
    if form == "parquet":
        geometry = {"encoding": "WKB", "geometry_types": [], "crs": {"id": {"authority": "EPSG", "code": 27700}}}
        geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}}
        pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
        return path
    target = path.with_suffix("") / "layer.shp" if form == "zip" else path
    target.parent.mkdir(exist_ok=True)
    pyogrio.write_arrow(table, target, geometry_name="geometry", geometry_type=shapes[0].geom_type, crs="EPSG:27700")
    return shutil.make_archive(target.parent, "zip", target.parent) if form == "zip" else path


@pytest.mark.parametrize("part", [".shp", ".dbf"])
def test_a_shapefile_that_is_cut_short_is_refused(tmp_path, part):
    path = write_layer(tmp_path, "shp", {"bid": list(range(50))}, shapely.points(range(50), 0))
    path.with_suffix(part).write_bytes(path.with_suffix(part).read_bytes()[:-200])
    with pytest.raises(fastpop.InputError, match="cut short"):
        fastpop.read_table(path)


@pytest.mark.parametrize("form", ["geojson", "gpkg", "shp", "zip", "parquet"])
def test_buildings_and_boundaries_from_gis(tmp_path, form):
    points = shapely.points([500_100, 501_100], 100_100)
    buildings = write_layer(tmp_path, form, {"bid": [7, 8], "zone": ["A", "B"], "flats": [3, 2]}, points)
    boundaries = write_layer(tmp_path, form, {"zone": ["A", "B"]}, SQUARES)
    households = pd.DataFrame({"zone": list("AAABB")})
    options = {"zone": "zone", "location": "bid", "units": "flats", "carry": ["x"], "boundaries": boundaries}
    placed = fastpop.place(households=households, buildings=buildings, **options)
    assert (placed.households.bid.tolist(), placed.households.x.tolist()[-2:]) == ([7, 7, 7, 8, 8], [501_100] * 2)
    scattered = fastpop.place(households=households, zone="zone", boundaries=boundaries).households
    assert ((scattered.x < 501_000) == (scattered.zone == "A")).all()


def test_a_layer_is_chosen_and_a_missing_library_named(tmp_path, monkeypatch):
    path = write_layer(tmp_path, "gpkg", {"zone": ["A", "B"]}, SQUARES)
    other = pa.table({"n": [1], "geometry": shapely.to_wkb(SQUARES[:1])})
    pyogrio.write_arrow(other, path, layer="other", geometry_name="geometry", geometry_type="Polygon", crs="EPSG:27700")
    with pytest.raises(InputError, match='layer = "zone"'):
        read_table(path)
    assert len(read_table(path, layer="other")) == 1
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"GeoPackage.*pip install pyogrio"):
        read_table(path)


def test_a_sample_that_is_held_in_fewer_bytes_comes_out_as_it_went_in(tmp_path):
    """Its files differ in how wide a column must be, and in its type."""
    first = pd.DataFrame({"id": [1, 2], "income": [100, 127], "mixed": [1, 2], "small": np.array([1, 2], "int8")})
    second = pd.DataFrame({"id": [3, 4], "income": [-129, 2**40], "mixed": [0.5, 3], "small": np.array([3, 4], "int8")})
    persons = pd.DataFrame({"id": [1, 2, 3, 4], "age": [100, 120, -1, 127]})
    for name, table in {"first": first, "second": second, "persons": persons}.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    made = fastpop.synthesize(
        households={"file": [tmp_path / "first.parquet", tmp_path / "second.parquet"]},
        persons={"file": tmp_path / "persons.parquet", "missing": {"age": ["-1"]}, "derive": {"months": "age * 12"}},
        household_id="id",
        controls=[fastpop.Control(table=pd.DataFrame({"n": [4]}), total="n")],
    )
    households = made.households.sort_values("id", ignore_index=True)[list(first)]
    pd.testing.assert_frame_equal(households, pd.concat([first, second], ignore_index=True))
    members = made.persons.sort_values("id")
    assert (members.age.dtype, members.months.tolist()) == ("Int64", [1200, 1440, pd.NA, 1524])
