"""Exports, as the next model reads them."""

import gzip
import io
import json
import os
import zipfile
from pathlib import Path

import matsim
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from lxml import etree
from matsim.Household import houshold_reader

import fastpop
from fastpop import FastpopWarning, InputError
from fastpop.cli import invoke

TEXT = ['a & <b> "c"', "=1+1", "two\nlines\r\t", "007", "Åland ]]>"]


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("fastpop.population.roster.CHUNK_CELLS", 3000)


def placed(households=(), persons=()):
    homes = pd.DataFrame({"household_id": [1, 2, 3], "zone": [8, 8, 9]} | dict(households))
    members = pd.DataFrame({"household_id": [2, 1, 2, 3, 2]} | dict(persons))
    stock = pd.DataFrame({"building_id": [1], "zone": 8, "x": 10.25, "y": -3})
    return fastpop.place(households=homes, persons=members, buildings=stock, zone="zone", carry=["x", "y"], seed=1)


def parsed(path):
    with gzip.open(path) as file:
        return etree.parse(file, etree.XMLParser(no_network=True))


@pytest.mark.parametrize("stored", [None, "parquet", "csv"])
def test_matsim_tools_reads_equal_counts_and_values(example, small_areas, small_chunks, tmp_path, stored):
    project = example("place", 1000)
    population = fastpop.run(project)
    if stored:
        fastpop.run(project, tmp_path / "out", format=stored)
    paths = fastpop.export(tmp_path / "out" if stored else population, tmp_path / "matsim", to="matsim")
    plans = matsim.plan_reader_dataframe(paths[0])
    persons = population.persons
    numbers = ["household_id", "AGEP", "WKHP", "x"]
    assert plans.persons.id.astype(int).tolist() == persons.person_id.tolist()
    np.testing.assert_array_equal(plans.persons[numbers].astype(float), persons[numbers].astype(float))
    np.testing.assert_array_equal(plans.activities[["x", "y"]].astype(float), persons[["x", "y"]])
    households = houshold_reader(paths[1], convert_dataframes_types=False).households
    assert households.members.tolist() == persons.groupby("household_id").person_id.agg(list).tolist()
    assert households.HINCP.astype(int).tolist() == population.households.HINCP.tolist()
    assert households.dwelling.tolist() == population.households.dwelling.tolist()


@pytest.mark.parametrize("stored", [None, "csv"])
def test_text_stays_text_and_numbers_keep_their_kind(tmp_path, stored):
    columns = {TEXT[0]: TEXT, "age": [1, 2, 3, 4, 5], "f": [0.1, np.inf, None, 2, 1e300], "b": True, "bell": "\a"}
    population = placed(persons=columns)
    if stored:
        population.write(tmp_path / "out", format=stored)
    with pytest.warns(FastpopWarning) as warned:
        paths = fastpop.export(
            tmp_path / "out" if stored else population, tmp_path / "m", to="matsim", crs="EPSG:25832"
        )
    said = " ".join(str(own.message) for own in warned)
    assert "'bell' has control characters" in said and "1 persons have no coordinates" in said
    tree = parsed(paths[0])
    assert tree.docinfo.system_url.endswith("/population_v6.dtd")
    assert tree.findtext("attributes/attribute[@name='coordinateReferenceSystem']") == "EPSG:25832"
    persons = [{own.get("name"): own for own in person.iter("attribute")} for person in tree.findall("person")]
    persons.sort(key=lambda own: own["age"].text)
    assert [own[TEXT[0]].text for own in persons] == [*TEXT[:3], TEXT[4]]
    assert [own["f"].text if "f" in own else None for own in persons] == ["0.1", "Infinity", None, "1e+300"]
    classes = [persons[0][name].get("class").removeprefix("java.lang.") for name in (TEXT[0], "age", "f", "b")]
    assert classes == ["String", "Integer", "Double", "Boolean"]
    assert [[child.tag for child in own] for own in tree.findall("person")] == [["attributes", "plan"]] * 4
    assert [own.get("id") for own in parsed(paths[1]).getroot()] == ["1", "2"]


def test_persons_in_any_order_and_households_without_any(small_chunks, tmp_path):
    rng = np.random.default_rng(1)
    households = pd.DataFrame({"HHID": rng.permutation(3000) + 1, "x": 1, "y": 2})
    persons = pd.DataFrame({"HHID": rng.integers(1, 3001, 5000), "person_id": range(5000)})
    totals = pd.DataFrame({"year": [1, 2], "total_number_of_households": [3000, 10]})
    project = {"households": households, "persons": persons, "control_totals": totals, "household_id": "HHID"}
    fastpop.run({"method": "transition", "year": [1, 2]} | project, tmp_path / "out")
    tree = parsed(fastpop.export(tmp_path / "out" / "year=1", tmp_path / "m", to="matsim")[1])
    members = {int(own.get("id")): [int(one.get("refId")) for one in own.iter("{*}personId")] for own in tree.getroot()}
    assert list(members) == households.HHID.tolist()
    assert {key: own for key, own in members.items() if own} == persons.groupby("HHID").person_id.agg(list).to_dict()
    assert all(len(own) for own in tree.iter("{*}members"))  # the schema forbids an empty list
    with pytest.warns(FastpopWarning, match="the last is exported: year=2"):
        assert len(parsed(fastpop.export(tmp_path / "out", tmp_path / "m", to="matsim")[1]).getroot()) == 10


def client(name):
    """Return a part of what scripts/clients installs. CI demands it."""
    path = Path(__file__).parents[3] / ".venv" / "clients" / name
    if not path.exists() and not os.environ.get("FASTPOP_REQUIRE_CLIENTS"):
        pytest.skip("scripts/clients installs what this needs")
    return path


def matsim_jar():
    return next(client("matsim").glob("*.jar"))


def definition(name):
    with zipfile.ZipFile(matsim_jar()) as jar:
        return io.BytesIO(jar.read(f"dtd/{name}"))


def test_the_files_follow_matsims_definitions(tmp_path):
    paths = fastpop.export(placed({"note": TEXT[:3]}, {"note": TEXT}), tmp_path, to="matsim", crs="EPSG:25832")
    etree.DTD(definition("population_v6.dtd")).assertValid(parsed(paths[0]))
    etree.DTD(definition("config_v2.dtd")).assertValid(etree.parse(paths[2]))
    with zipfile.ZipFile(matsim_jar()) as jar:
        jar.extractall(tmp_path, [name for name in jar.namelist() if name.startswith("dtd/") and name.endswith(".xsd")])
    for schema in (tmp_path / "dtd").iterdir():  # they name each other by their addresses on the web
        schema.write_bytes(schema.read_bytes().replace(b'Location="http://www.matsim.org/files/dtd/', b'Location="'))
    etree.XMLSchema(file=tmp_path / "dtd" / "households_v1.0.xsd").assertValid(parsed(paths[1]))


def own_attributes(population, folder, **options):
    persons = parsed(fastpop.export(population, folder, to="matsim", **options)[0]).findall("person")
    return pd.DataFrame([{own.get("name"): own.text for own in person.iter("attribute")} for person in persons])


def test_matsims_own_attributes_come_from_the_pums(tmp_path):
    persons = {"AGEP": [40, 30, 12, 70, 45], "SEX": [1, 2, 2, 1, 2], "ESR": [1, 3, None, 6, 4], "WKHP": 9, "RAC1P": 1}
    population = placed({"VEH": [1, 1, 0], "zone": 8, "household_id": [1, 2, 3]}, persons)
    assert own_attributes(population, tmp_path, attributes=["wkhp"]).sort_values("age").to_dict("list") == {
        "WKHP": ["9"] * 5,
        "age": ["12", "30", "40", "45", "70"],
        "sex": ["f", "f", "m", "f", "m"],
        "employed": ["false", "false", "true", "true", "false"],
        "hasLicense": ["no", "yes", "yes", "yes", "yes"],
        "carAvail": ["never", "always", "sometimes", "sometimes", "never"],
    }
    with pytest.raises(InputError, match="Did you mean 'WKHP'"):
        own_attributes(population, tmp_path, attributes=["WKHPP"])


def test_values_become_matsims_words_and_reserved_names_are_avoided(tmp_path):
    persons = {"hasLicense": [1, 0, 0, 0, 0], "carAvail": True, "vehicles": 2, "sex": [0, 1, 0, 1, 1]}
    found = own_attributes(placed((), persons), tmp_path).drop(columns=["household_id", "building_id", "x", "y"])
    assert {name: set(values) for name, values in found.items()} == {
        "hasLicense": {"yes", "no"},
        "carAvail": {"always"},
        "source_vehicles": {"2"},
        "source_sex": {"0", "1"},
    }


@pytest.mark.parametrize(("crs", "projected"), [(None, "EPSG:32619"), ("EPSG:3438", "EPSG:3438")])
def test_degrees_are_projected(tmp_path, crs, projected):
    persons = pd.DataFrame({"lon": [-71.3], "lat": 41.5, "k": 1})
    population = fastpop.fuse(persons=persons, donors=persons[["k"]].assign(n=1), exact=["k"], donate=["n"])
    paths = fastpop.export(population, tmp_path, to="matsim", crs=crs)
    home = parsed(paths[0]).find(".//activity")
    expected = pyproj.Transformer.from_crs(4326, projected, always_xy=True).transform(-71.3, 41.5)
    assert (float(home.get("x")), float(home.get("y"))) == pytest.approx(expected, abs=0.01)
    assert etree.parse(paths[2]).find(".//param[@name='coordinateSystem']").get("value") == projected


def test_a_configuration_that_was_edited_stays(tmp_path):
    config = fastpop.export(placed(), tmp_path, to="matsim")[2]
    assert 'value="0.5"' in fastpop.export(placed(), tmp_path, to="matsim", fraction=0.5)[2].read_text()
    config.write_text("mine")
    with pytest.warns(FastpopWarning, match="has been edited"):
        fastpop.export(placed(), tmp_path, to="matsim")
    assert config.read_text() == "mine"


@pytest.mark.parametrize("fraction", [0.1, 0.7])
def test_a_fraction_has_whole_households_from_every_zone(example, small_areas, tmp_path, fraction):
    population = fastpop.run(example("place", 1000))
    households, persons = exported(population, tmp_path / "a", fraction=fraction, zone="tract")
    wanted = fraction * population.households.tract.astype(int).value_counts()
    assert ((households.home_zone_id.value_counts() - wanted).abs() < 1).all() and set(households.sample_rate) == {
        fraction
    }
    members = population.persons[population.persons.household_id.isin(households.household_id)]
    assert persons.person_id.tolist() == members.person_id.tolist()
    path = fastpop.export(population, tmp_path / "m", to="matsim", fraction=fraction, zone="tract")[0]
    assert [int(person.get("id")) for person in parsed(path).findall("person")] == persons.person_id.tolist()
    with pytest.raises(InputError, match="at most 1"):
        exported(population, tmp_path / "a", fraction=10)


N = None
PEOPLE = [  # AGEP, ESR, WKHP, WKW, SCHG; and pemploy, pstudent, ptype
    (40, 1, 40, 1, N, 1, 3, 1),
    (40, 1, 40, 1, 16, 1, 3, 1),
    (40, 4, 40, 6, N, 2, 3, 2),
    (70, 2, 10, 1, N, 2, 3, 2),
    (21, 1, 10, 1, 15, 2, 2, 3),
    (21, 6, N, N, 6, 3, 2, 3),
    (50, 3, 40, 1, N, 3, 3, 4),
    (17, 6, N, N, N, 3, 3, 4),
    (65, 6, N, N, N, 3, 3, 5),
    (17, 1, 10, 5, 13, 2, 1, 6),
    (10, N, N, N, 7, 4, 1, 7),
    (15, N, N, N, N, 4, 1, 7),
    (2, N, N, N, N, 4, 3, 8),
]


def pums(without=(), household_ids=(1, 2, 3), **columns):
    persons = pd.DataFrame([own[:5] for own in PEOPLE], columns=["AGEP", "ESR", "WKHP", "WKW", "SCHG"])
    persons = persons.assign(household_id=np.repeat(household_ids, [3, 9, 1]), SEX=1).drop(columns=list(without))
    households = {"HINCP": [1000, -50, None], "ADJINC": 1_100_000, "VEH": [2, 0, None], "HHT": [1, 5, None], "taz": 4}
    return placed(households | {"household_id": household_ids} | columns, persons)


def exported(population, folder, **options):
    return [pd.read_csv(path) for path in fastpop.export(population, folder, to="activitysim", **options)[:2]]


def test_pums_codes_become_activitysims(tmp_path):
    households, persons = exported(pums(), tmp_path)
    assert persons[["pemploy", "pstudent", "ptype"]].to_numpy().tolist() == [list(own[5:]) for own in PEOPLE]
    assert persons.PNUM.tolist() == [1, 2, 3, *range(1, 10), 1] and persons.person_id.is_unique
    assert households.to_dict("list") == {
        "household_id": [1, 2, 3],
        "home_zone_id": [8, 8, 9],
        "hhsize": [3, 9, 1],
        "num_workers": [3, 3, 0],
        "group_quarters": [0, 0, 0],
        "income": [1100, -55, 0],
        "auto_ownership": [2, 0, 0],
        "HHT": [1, 5, 0],
    }


def test_missing_columns_are_named_and_rules_can_replace_them(tmp_path):
    population = pums(without=["WKW", "SEX"])
    with pytest.raises(InputError, match="SEX, for sex; WKWN or WKW, for _most_weeks"):
        exported(population, tmp_path / "a")
    assert not (tmp_path / "a").exists()
    rules = tmp_path / "rules.toml"
    rules.write_text(
        '[persons]\nsex = ""\n_long = "WKHP > 5"\n_full_time = "_long.fillna(False)"\ncars = "household.VEH"'
    )
    households, persons = exported(population, tmp_path / "a", rules=rules, zone="taz")
    assert "sex" not in persons and persons.cars[0] == 2 and (persons.ptype == 1).sum() == 7
    assert set(households.home_zone_id) == {4}


def test_only_an_exports_own_files_are_replaced(tmp_path):
    exported(pums(), tmp_path)
    rules = tmp_path / "activitysim_rules.toml"
    rules.write_text(rules.read_text().replace('"HHT.fillna(0)"', '"7"'))
    with pytest.warns(FastpopWarning, match="was not used"):
        exported(pums(), tmp_path)
    assert set(exported(pums(), tmp_path, rules=rules)[0].HHT) == {7}
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "bad.toml").write_text('[persons]\nage = "AGEP +"')
    with pytest.raises(InputError, match="rule for age"):
        exported(pums(), tmp_path, rules=tmp_path / "bad.toml")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.name != "bad.toml"} == before
    (tmp_path / "persons.csv").write_text("mine")
    with pytest.raises(InputError, match=r"persons.csv is not as an export wrote it"):
        exported(pums(), tmp_path)


def test_the_command_says_what_is_lacking(example, tmp_path, capsys):
    fastpop.run(example("generate", 200), tmp_path / "out")
    assert invoke(["export", str(tmp_path / "out"), "--to", "matsim", "-o", str(tmp_path / "m")]) == 2
    assert "no column 'x'" in capsys.readouterr().err


def test_activitysim_gets_numbers_for_identifiers_and_codes(tmp_path):
    api = {"ADJINC": 1.1, "HINCP": [1000, -50, -60000], "VEH": [2, 0, -1], "group_quarters": [False, False, True]}
    with pytest.warns(FastpopWarning, match="numbered from 1"):
        households, persons = exported(pums(household_ids=["b", "a", "c"], **api), tmp_path)
    assert households.household_id.tolist() == [1, 2, 3] and households.source_household_id.tolist() == ["b", "a", "c"]
    assert persons.groupby("household_id").size().tolist() == [3, 9, 1]
    assert households[["income", "auto_ownership", "group_quarters"]].to_numpy().tolist() == [
        [1100, 2, 0],
        [-55, 0, 0],
        [0, 0, 1],
    ]


def test_weeks_come_from_whichever_column_a_person_has(tmp_path):
    persons = {"AGEP": 40, "SEX": 1, "ESR": 1, "WKHP": 40, "SCHG": None}
    persons |= {"WKW": [1, None, 6, None, 1], "WKWN": [None, 52, None, 10, None]}
    population = placed({"HINCP": 1, "VEH": 1, "HHT": 1}, persons)
    assert sorted(exported(population, tmp_path)[1].pemploy) == [1, 1, 1, 2, 2]


def test_matsim_gets_the_classes_that_it_casts_to(tmp_path):
    persons = {"age": 40.5, "employed": ["yes", "no", "yes", "no", "no"], "sex": 1, "income": "high"}
    with pytest.warns(FastpopWarning, match="source_income"):
        paths = fastpop.export(placed((), persons), tmp_path, to="matsim")
    found = {own.get("name"): (own.get("class")[10:], own.text) for own in parsed(paths[0]).find("person/attributes")}
    assert [found[name] for name in ("age", "employed", "sex", "source_income")] == [
        ("Integer", "40"),
        ("Boolean", "false"),
        ("String", "m"),
        ("String", "high"),
    ]


def test_geometry_and_its_reference_system_are_carried(tmp_path):
    crs = {"type": "ProjectedCRS", "id": {"authority": "EPSG", "code": 25832}}
    geo = {"version": "1.1.0", "primary_column": "geom", "columns": {"geom": {"encoding": "WKB", "crs": crs}}}
    stock = pa.table({"building_id": [1], "geom": [shapely.Point(500.25, 60).wkb]}, metadata={"geo": json.dumps(geo)})
    pq.write_table(stock, tmp_path / "b.parquet")
    homes = pd.DataFrame({"household_id": [1]})
    result = fastpop.place(households=homes, persons=homes, buildings=tmp_path / "b.parquet", carry=["x", "y", "geom"])
    result.write(tmp_path / "parquet")
    result.write(tmp_path / "csv", format="csv")
    metadata = pq.read_schema(tmp_path / "parquet/households.parquet/part-000000.parquet").metadata
    assert json.loads(metadata[b"geo"])["columns"]["geom"]["crs"] == crs
    assert pd.read_csv(tmp_path / "csv/households.csv").geom[0] == "POINT (500.25 60)"
    population, households = map(parsed, fastpop.export(tmp_path / "parquet", tmp_path / "next", to="matsim")[:2])
    assert population.find("attributes/attribute").text == "EPSG:25832"
    assert b"POINT (500.25 60)" in etree.tostring(households)


def test_buildings_outside_their_zone_are_named():
    square = {"type": "Feature", "properties": {"zone": "A"}, "geometry": shapely.box(0, 0, 9, 9).__geo_interface__}
    stock = pd.DataFrame({"building_id": [11, 12, 13], "zone": "A", "x": [1, 9, 20], "y": 1})
    homes = pd.DataFrame({"household_id": [1], "zone": "A"})
    with pytest.warns(FastpopWarning, match=r"outside their zone's boundary in the boundaries: 13 of A\."):
        fastpop.place(households=homes, buildings=stock, zone="zone", boundaries={"features": [square]})
