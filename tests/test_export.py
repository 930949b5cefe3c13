"""Exports, as the next model reads them."""

import gzip
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import matsim
import numpy as np
import pandas as pd
import pytest
from lxml import etree
from matsim.Household import houshold_reader

import fastpop
from fastpop import FastpopWarning, InputError
from fastpop.cli import invoke

TEXT = ['a & <b> "c"', "=1+1", "two\nlines\r\t", "007", "Åland ]]>"]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("fastpop.interop.exports.streams.BATCH_CELLS", 3000)
    monkeypatch.setattr("fastpop.interop.exports.streams.CSV_BLOCK", 20_000)


def placed(households=(), persons=()):
    homes = pd.DataFrame({"household_id": [1, 2, 3], "zone": [8, 8, 9]} | dict(households))
    members = pd.DataFrame({"household_id": [2, 1, 2, 3, 2]} | dict(persons))
    stock = pd.DataFrame({"building_id": [1], "zone": 8, "x": 10.25, "y": -3})
    return fastpop.place(households=homes, persons=members, buildings=stock, zone="zone", carry=["x", "y"], seed=1)


def parsed(path):
    with gzip.open(path) as file:
        return etree.parse(file, etree.XMLParser(no_network=True))


@pytest.mark.parametrize("stored", [None, "parquet", "csv"])
def test_matsim_tools_reads_equal_counts_and_values(example, small_areas, small_batches, tmp_path, stored):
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
    columns = {TEXT[0]: TEXT, "age": [1, 2, 3, 4, 5], "f": [0.1, np.inf, None, 1e300, 2], "b": True, "bell": "\a"}
    population = placed(persons=columns)
    if stored:
        population.write(tmp_path / "out", format=stored)
    with pytest.warns(FastpopWarning) as warned:
        paths = fastpop.export(tmp_path / "out" if stored else population, tmp_path / "m", to="matsim", crs="EPSG:1")
    said = " ".join(str(own.message) for own in warned)
    assert "'bell' has control characters" in said and "1 persons have no coordinates" in said
    tree = parsed(paths[0])
    assert tree.docinfo.system_url.endswith("/population_v6.dtd")
    assert tree.findtext("attributes/attribute[@name='coordinateReferenceSystem']") == "EPSG:1"
    persons = [{own.get("name"): own for own in person.iter("attribute")} for person in tree.findall("person")]
    persons.sort(key=lambda own: own["age"].text)
    assert [own[TEXT[0]].text for own in persons] == TEXT
    assert [own["f"].text if "f" in own else None for own in persons] == ["0.1", "Infinity", None, "1e+300", "2"]
    classes = [persons[0][name].get("class").removeprefix("java.lang.") for name in (TEXT[0], "age", "f", "b")]
    assert classes == ["String", "Integer", "Double", "Boolean"]
    assert [[child.tag for child in own] for own in tree.findall("person")] == [["attributes", "plan"]] * 4 + [
        ["attributes"]
    ]


def test_persons_in_any_order_and_households_without_any(small_batches, tmp_path):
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


@pytest.mark.skipif(
    "MATSIM_DTD" not in os.environ, reason="MATSIM_DTD does not name the folder of MATSim's definitions"
)
def test_the_xml_follows_matsims_definitions(tmp_path):
    folder = Path(os.environ["MATSIM_DTD"])
    paths = fastpop.export(placed({"note": TEXT[:3]}, {"note": TEXT}), tmp_path, to="matsim", crs="EPSG:1")
    assert etree.DTD(folder / "population_v6.dtd").validate(parsed(paths[0]))
    schema = (folder / "households_v1.0.xsd").read_bytes()
    schema = schema.replace(b'Location="http://www.matsim.org/files/dtd', f'Location="{folder.as_uri()}'.encode())
    assert etree.XMLSchema(etree.fromstring(schema)).validate(parsed(paths[1]))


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


def pums(without=()):
    persons = pd.DataFrame([own[:5] for own in PEOPLE], columns=["AGEP", "ESR", "WKHP", "WKW", "SCHG"])
    persons = persons.assign(household_id=[1] * 3 + [2] * 9 + [3], SEX=1).drop(columns=list(without))
    households = {"HINCP": [1000, -50, None], "ADJINC": 1_100_000, "VEH": [2, 0, None], "HHT": [1, 5, None], "taz": 4}
    return placed(households, persons)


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


@pytest.mark.slow
def test_activitysim_initialises_calms_households(cases, tmp_path):
    """ActivitySim may be in another environment, whose interpreter ACTIVITYSIM_PYTHON names."""
    python = os.environ.get("ACTIVITYSIM_PYTHON") or (importlib.util.find_spec("activitysim") and sys.executable)
    if not python:
        pytest.skip("needs fastpop[activitysim]")
    where = "import activitysim; print(activitysim.__path__[0])"
    package = Path(subprocess.run([python, "-c", where], capture_output=True, text=True, check=True).stdout.strip())
    model = package / "examples" / "prototype_mtc"
    (tmp_path / "rules.toml").write_text('[households]\nhome_zone_id = "int(finest_zone) % 25 + 1"')  # it has 25 zones
    population = fastpop.run(cases / "calm_populationsim", seed=1)
    households, persons = exported(population, tmp_path / "data", rules=tmp_path / "rules.toml")
    for name in ("land_use.csv", "skims.omx"):
        shutil.copy(model / "data" / name, tmp_path / "data")
    for name in ("configs", "output"):
        (tmp_path / name).mkdir()
    steps = "[initialize_landuse, initialize_households, write_tables]"
    settings = f"inherit_settings: true\nhouseholds_sample_size: 0\ntrace_hh_id:\nmodels: {steps}\n"
    (tmp_path / "configs" / "settings.yaml").write_text(
        settings + "output_tables: {action: include, prefix: final_, tables: [households, persons]}"
    )
    line = [python, "-m", "activitysim", "run", "-c", "configs", "-c", model / "configs", "-d", "data", "-o", "output"]
    ran = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout[-3000:] + ran.stderr[-3000:]
    assert len(pd.read_csv(tmp_path / "output" / "final_households.csv")) == len(households)
    final = pd.read_csv(tmp_path / "output" / "final_persons.csv")
    assert final.is_worker.sum() == households.num_workers.sum() and set(final.ptype) == set(range(1, 9))
    assert len(final) == len(persons) == len(population.persons)
