"""Estimates against pandas on the whole tables."""

import re

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, FastpopWarning, InputError, estimate
from fastpop.cli import invoke


def square(zone, /, **properties):
    ring = [[zone, 0], [zone + 1, 0], [zone + 1, 1], [zone, 1], [zone, 0]]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def outlines(level, count):
    return {"type": "FeatureCollection", "features": [square(zone, **{level: zone}) for zone in range(count)]}


def project(**more):
    rng = np.random.default_rng(0)
    households = pd.DataFrame({"id": range(60), "income": rng.integers(-5, 99, 60), "cars": rng.integers(0, 3, 60)})
    households["kind"] = np.where(households.id < 55, "=<b>home", "dorm")
    households["income"] = households.income.where(households.id % 10 > 0)
    persons = pd.DataFrame({"id": households.id.repeat(1 + households.cars)}).assign(age=lambda rows: rows.id * 7 % 90)
    zones = pd.DataFrame({"zone": range(6), "tract": np.arange(6) // 2, "all": [400, 300, 0, 200, 100, 1], "dorm": 9})
    controls = [Control(table=zones, level="zone", total="all")]
    controls += [Control(table=zones, level="zone", total="dorm", unit="group_quarters")]
    given = {"method": "synthesize", "households": households, "persons": persons, "household_id": "id", "seed": 1}
    return given | {"levels": ["tract", "zone"], "controls": controls, "group_quarters": "kind == 'dorm'"} | more


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch, small_areas):
    monkeypatch.setattr("fastpop.population.roster.CHUNK_CELLS", 500)


@pytest.fixture(params=["memory", "parquet", "csv"])
def made(request, tmp_path):
    """A population, and what to estimate from."""
    population = fastpop.run(project())
    if request.param == "memory":
        return population, population
    fastpop.run(project(), tmp_path / "out", format=request.param)
    return population, tmp_path / "out"


def test_every_measure_is_what_pandas_gives(made):
    population, source = made
    homes = population.households.query("not group_quarters")
    known = homes.dropna(subset="income")
    persons = population.persons.merge(population.households[["household_id", "cars"]])
    children = (persons.age < 18).groupby(persons.household_id).sum()[homes.household_id].to_numpy()
    expected = [
        ({"count": "cars == 0"}, (homes.cars == 0).groupby(homes.zone).sum()),
        ({"share": "income < 25", "by": "tract"}, (known.income < 25).groupby(known.tract).mean()),
        (
            {"mean": "income / 12", "among": "cars > 0", "by": "tract"},
            known[known.cars > 0].groupby("tract").income.mean() / 12,
        ),
        ({"sum": "income", "by": ["tract", "cars"]}, homes.groupby(["tract", "cars"]).income.sum()),
        ({"count": "age >= 65 and cars == 0"}, ((persons.age >= 65) & (persons.cars == 0)).groupby(persons.zone).sum()),
        ({"mean": "age", "by": "cars"}, persons.groupby("cars").age.mean()),
        ({"mean": "cars", "unit": "persons", "by": []}, pd.Series(persons.cars.mean())),
        (
            {"share": "count(age < 18) > 0", "by": "tract"},
            pd.Series(children > 0, homes.index).groupby(homes.tract).mean(),
        ),
    ]
    for question, figures in expected:
        table = estimate(source, **question, missing=[])
        table = table[table.iloc[:, -2] + table.unknown > 0]
        np.testing.assert_allclose(table.estimate, figures, err_msg=str(question))


def test_missing_values_are_counted_and_said():
    population = fastpop.run(project())
    homes = population.households.query("not group_quarters")
    with pytest.warns(FastpopWarning, match=f"{homes.income.isna().sum()} households are left out"):
        table = estimate(population, share="income < 25", by=[])
    assert table[["households", "unknown"]].iloc[0].tolist() == [homes.income.count(), homes.income.isna().sum()]
    assert estimate(population, count="cars >= 0", by="income").estimate.sum() == len(homes)


def test_replicates_give_a_mean_and_a_spread(tmp_path):
    population = fastpop.run(project(), tmp_path, replicates=5)
    counts = np.array(
        [
            run.households.query("cars == 0 and not group_quarters").groupby("tract").size()
            for run in population.runs.values()
        ]
    )
    table = estimate(tmp_path, count="cars == 0", by="tract")
    np.testing.assert_allclose(table[["estimate", "std"]].T, [counts.mean(0), counts.std(0, ddof=1)])
    assert estimate(tmp_path / "replicate=3", count="cars == 0", by="tract").estimate.tolist() == counts[2].tolist()


def test_a_zone_without_households_has_no_mean():
    table = estimate(fastpop.run(project(), replicates=3), mean="cars")
    assert table.estimate.isna().tolist() == [False, False, True, False, False, False]


def test_each_year_has_its_rows(example):
    population = fastpop.run(example("transition"))
    table = estimate(population, sum="1", by=[])
    years = {int(label[5:]): len(run.households) for label, run in population.runs.items()}
    assert dict(zip(table.year, table.estimate, strict=True)) == years and len(years) > 1


def shaded(page):
    """Return each zone's figure on the first map."""
    return dict(re.findall(r"<title>(\d): ([^<]*)</title>", page.read_text().partition("</figure>")[0]))


def test_the_command_writes_a_table_and_a_map(tmp_path, capsys):
    fastpop.run(project(boundaries=outlines("zone", 6)), tmp_path / "out")
    line = ["estimate", str(tmp_path / "out"), "--share", "cars == 0", "-o", str(tmp_path / "no_car.csv")]
    for by in ("zone", "tract"):
        assert invoke([*line, "--by", by]) == 0
        table = pd.read_csv(tmp_path / "no_car.csv", index_col=by).estimate
        figures = {int(zone): figure for zone, figure in shaded(tmp_path / "no_car.html").items()}
        assert len(figures) == 6 and (figures[2] == "no figure") == (by == "zone")
        assert float(figures[3]) == pytest.approx(100 * table[3 if by == "zone" else 1], abs=0.05)
    assert invoke([*line, "--by", "kind"]) == 0
    assert "map" not in capsys.readouterr().err and "For a map" in (tmp_path / "no_car.html").read_text()
    assert (
        "'=<b>home" in (tmp_path / "no_car.csv").read_text() and "<b>home" not in (tmp_path / "no_car.html").read_text()
    )


def test_boundaries_can_come_later(tmp_path):
    table = estimate(
        fastpop.run(project()), mean="-cars", by="tract", output=tmp_path / "a.parquet", boundaries=outlines("tract", 3)
    )
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), table)
    figures = shaded(tmp_path / "a.html")
    np.testing.assert_allclose([float(figures[str(tract)]) for tract in range(3)], table.estimate, atol=0.005)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({}, "one of count, share, mean, sum"),
        ({"count": "cars > 0", "mean": "cars"}, "one of count"),
        ({"count": "carz > 0"}, "Did you mean 'cars'"),
        ({"count": "cars >"}, "cars >"),
        ({"count": "income"}, "neither true nor false"),
        ({"mean": "kind"}, "used as a number"),
        ({"count": "cars > 0", "by": "trac"}, "Did you mean 'tract'"),
        ({"count": "age > 0", "unit": "households"}, "column of the members"),
        ({"count": "cars > 0", "output": "folder"}, "ends in .csv"),
    ],
)
def test_a_bad_question_is_refused(question, words):
    with pytest.raises(InputError, match=words):
        estimate(fastpop.run(project()), **question)


def test_a_file_of_the_user_stays(tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(InputError, match="so it stays"):
        estimate(fastpop.run(project()), count="cars > 0", output=tmp_path / "mine.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["mine.html"]
