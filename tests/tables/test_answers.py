"""Every kind of doubt stops the run, and each answer that it offers, pasted as it stands, gives its result."""

import re
import tomllib
from copy import deepcopy

import pytest
import tomli_w

import fastpop

HOMES = "size\n1\n2\n3\n"
ZONES = "zone,n\na,10\nb,20\n"
OFFER = re.compile(r"give (the table|the project|its control|that control|it) (\w+ = .*?)\.(?= If |$)")


def synthesis(zones=ZONES, households=HOMES, control=None, **keys):
    control = {"table": {"file": zones}, "level": "zone"} | (control or {"total": "n"})
    sample = {"households": {"file": households}} if households else {}
    return {"method": "synthesize", "levels": ["zone"], "controls": [control], **sample, **keys}


def placing(households):
    return {"method": "place", "households": {"file": households}, "buildings": {"file": "building_id\n1\n"}}


def lines(header, rows):
    return "\n".join([header, *map(str, rows), ""])


def households(population):
    return len(population.households)


def persons(population):
    return len(population.persons)


def count(condition, unit="households"):
    return lambda population: len(getattr(population, unit).query(condition, engine="python"))


def with_total(project, zones):
    project["controls"].append({"table": {"file": zones}, "level": "zone", "total": "n"})
    return project


CROWD = lines("hh,age", [*(f"{i},40" for i in range(1, 201)), *["Z,80"] * 300])
SURVEY = lines("age,trips", [f"{18 + i % 60},{i % 4}" for i in range(300)])

# For each kind: the project, the key of the table in doubt, a figure of the result, and that figure for each answer.
KINDS = {
    "a total on one sign": (synthesis("zone,n\nnorth,10\nsouth,20\nTotal,100\n"), "control", households, [30, 130]),
    "a last record headed Total": (placing("name,size\na,1\nb,2\nTotal,7\n"), "households", households, [2, 3]),
    "a note with the form of a record": (
        placing("name,kind\na,x\nb,y\ncounted in the spring,\n"),
        "households",
        households,
        [2, 3],
    ),
    "two years": (
        synthesis("zone,year,size,count\na,2020,1,5\na,2021,1,7\n", control={"by": "size"}),
        "control",
        households,
        [7, 12],
    ),
    "a cell given twice": (
        synthesis("zone,kind,size,count\na,x,1,5\na,x,1,7\n", control={"by": "size"}),
        "control",
        households,
        [12],
    ),
    "a mark for thousands": (synthesis("zone,n\na,1.250\nb,2.750\n"), "control", households, [4000, 4]),
    "a code in an open band": (
        with_total(
            synthesis("zone,old\na,20\n", "age\n20\n30\n70\n999\n", {"columns": {"old": "age >= 65"}}), "zone,n\na,50\n"
        ),
        "households",
        count("age == 70"),
        [20, 10],
    ),
    "a dash": (
        with_total(synthesis("zone,one\na,-\nb,5\n", control={"columns": {"one": "size == 1"}}), "zone,n\na,9\nb,20\n"),
        "control",
        count("size == 1"),
        [5, 8],
    ),
    "a missing capacity": (
        {
            "method": "place",
            "households": {"file": HOMES},
            "buildings": {"file": "building_id,n\n1,2\n2,\n"},
            "units": "n",
        },
        "buildings",
        count("building_id > 0"),
        [2],
    ),
    "weights that are not used": (
        synthesis("zone,n\na,40\n", "size,weight\n1,1\n2,3\n"),
        "households",
        count("size == 2"),
        [30, 20],
    ),
    "weights of another region": (
        synthesis("zone,n\na,40000\n", "size,w\n1,1000\n2,3000\n", weight="w"),
        "households",
        households,
        [40000],
    ),
    "one code for no household": (
        synthesis("zone,n\na,1000\n", None, persons={"file": CROWD}, household_id="hh"),
        "persons",
        count("age == 80", "persons"),
        [0, 600],
    ),
    "households without persons": (
        synthesis(households="hh\n1\n2\n", persons={"file": "hh,age\n1,40\n"}, household_id="hh"),
        "households",
        persons,
        [30, 15],
    ),
    "a total of persons": (
        synthesis(
            "zone,persons\na,10\n", "hh\n1\n", {"total": "persons"}, persons={"file": "hh\n1\n1\n"}, household_id="hh"
        ),
        "control",
        households,
        [5, 10],
    ),
    "rows that lack a value": (
        with_total(
            synthesis(
                "zone,a,b\na,10,20\n", "id,cars\n1,0\n2,1\n3,\n", {"columns": {"a": "cars == 0", "b": "cars > 0"}}
            ),
            "zone,n\na,30\n",
        ),
        "households",
        count("cars.isna()"),
        [10, 0],
    ),
    "a misspelt label": (
        synthesis("zone,kind,count\na,house,5\na,apartments,7\n", "kind\nhouse\napartment\n", {"by": "kind"}),
        "control",
        lambda population: population.fit.cause.notna().any(),
        [False, True],
    ),
    "ages by their lower ends": (
        synthesis(
            lines("zone,age,count", [f"a,{age},10" for age in (0, 5, 10, 15)]), lines("age", range(20)), {"by": "age"}
        ),
        "control",
        count("age % 5 == 0"),
        [8, 40],
    ),
    "children in a survey of adults": (
        {
            "method": "fuse",
            "persons": {"file": lines("age", [3, 40] * 100)},
            "donors": {"file": SURVEY},
            "match": ["age"],
            "donate": ["trips"],
        },
        "persons",
        count("trips.notna()", "persons"),
        [100, 200],
    ),
    "a maximum that may be included": (
        {
            "method": "transition",
            "households": {"file": "household_id,age\n1,20\n2,39\n3,50\n"},
            "control_totals": {"file": "year,age_min,age_max,total_number_of_households\n2030,0,39,4\n2030,40,120,2\n"},
            "year": 2030,
        },
        "control_totals",
        households,
        [6, 7],
    ),
    "coordinates that look like degrees": (
        {
            "method": "assign",
            "persons": {"file": "x,y\n4.31,52.07\n4.31,52.07\n"},
            "destinations": {"file": "school,x,y\n1,4.31,52.16\n"},
            "location": "school",
        },
        "persons",
        lambda population: round(population.persons.school_distance[0], 2),
        [10.01, 0.09],
    ),
}


def saved(project, folder):
    """Write each table's text to a file."""
    tables = [*project.values(), *(control["table"] for control in project.get("controls", []))]
    for number, table in enumerate(table for table in tables if isinstance(table, dict)):
        (folder / f"{number}.csv").write_text(table["file"])
        table["file"] = str(folder / f"{number}.csv")
    return project | {"seed": 1}


def pasted(project, table, advice):
    """Yield the project with each answer in its place."""
    where = "the table"
    for named, keys in OFFER.findall(advice):
        where = where if named == "it" else named
        answered = deepcopy(project)
        control = answered.get("controls", [{}])[0]
        in_doubt = control["table"] if table == "control" else answered[table]
        {"the table": in_doubt, "the project": answered}.get(where, control).update(tomllib.loads(keys))
        yield answered


@pytest.mark.parametrize("kind", KINDS)
def test_each_answer_gives_its_result(kind, tmp_path):
    project, table, figure, expected = KINDS[kind]
    project = saved(deepcopy(project), tmp_path)

    def written(keys):
        (tmp_path / "project.toml").write_text(tomli_w.dumps(keys))
        return tmp_path / "project.toml"

    with pytest.raises(fastpop.InputError, match="In doubt"):
        fastpop.run(written(project), tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))
    (doubt,) = fastpop.check(written(project)).doubts
    assert [figure(fastpop.run(written(answered))) for answered in pasted(project, table, doubt.advice)] == expected
