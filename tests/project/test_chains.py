"""A step is the same alone as in a chain, and one verdict covers them all."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastpop
from fastpop import Control, InputError
from fastpop.cli import invoke

D = pd.DataFrame
ZONES = [f"z{number}" for number in range(30)]
BUILDINGS = D({"zone": ZONES, "building_id": range(1, 31)})
SURVEY = D({"size": [1, 2] * 100, "answer": np.arange(200) // 2})
FILES = {
    "sample.csv": "size,income\n" + "".join(f"{1 + row % 2},{row}\n" for row in range(40)),
    "zones.csv": "zone,n,large\na,100,30\nb,50,20\n",
    "buildings.csv": "zone,building_id\na,1\na,2\nb,3\n",
    "population.toml": """method = "synthesize"
        seed = 7
        households = "sample.csv"
        levels = ["zone"]
        controls = [
            { table = "zones.csv", level = "zone", total = "n" },
            { table = "zones.csv", level = "zone", columns = { large = "size > 4" } },
        ]""",
    "homes.toml": """method = "place"
        seed = 1
        households = "population.toml"
        zone = "zone"
        buildings = "buildings.csv" """,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def town(**keys):
    """Each zone is 30% poor, and has a sample of 40."""
    rng = np.random.default_rng(0)
    sample = D({"zone": np.repeat(ZONES, 40), "size": rng.integers(1, 3, 1200), "poor": rng.random(1200) < 0.3})
    zones = D({"zone": ZONES, "n": 400, "alone": rng.integers(150, 250, 30)})
    controls = [
        Control(table=zones, level="zone", total="n"),
        Control(table=zones, level="zone", columns={"alone": "size == 1"}),
    ]
    return {"method": "synthesize", "households": sample, "levels": ["zone"], "sample_level": "zone"} | {
        "controls": controls,
        **keys,
    }


def homes(households, **keys):
    return {"method": "place", "households": households, "zone": "zone", "buildings": BUILDINGS, **keys}


def incomes(population):
    return population.households.sort_values("household_id").income.tolist()


@pytest.mark.parametrize("options", [{}, {"seed": 3}, {"replicates": 2}, {"replicates": 2, "bootstrap": True}])
def test_a_step_is_the_same_alone_as_in_a_chain(folder, options):
    alone, chained = (fastpop.run(name, **options) for name in ("population.toml", "homes.toml"))
    assert incomes(alone) == incomes(chained)
    assert (incomes(alone) == incomes(fastpop.run("population.toml"))) == (not options)
    for label, run in alone.runs.items():
        assert incomes(run) == incomes(chained.runs[label])


def test_a_step_without_a_seed_takes_that_of_the_project_which_names_it():
    alone, chained = fastpop.run(town(seed=5)), fastpop.run(homes(town(), seed=5))
    assert alone.households.poor.tolist() == chained.households.sort_values("household_id").poor.tolist()


@pytest.mark.parametrize("flags", [[], ["--format", "csv"], ["--replicates", "2"]])
def test_the_verdict_covers_every_step(folder, capsys, flags):
    assert invoke(["run", "homes.toml", "-o", "out", "--strict", *flags]) == 1
    assert "are missed" in capsys.readouterr().out
    fit = fastpop.Population.read("out").fit
    assert set(fit.step) == {"population.toml", "homes.toml"}
    assert set(fit.step[fit.cause.notna()]) == {"population.toml"}
    assert "population.toml: large" in (folder / "out/report.html").read_text()


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_an_output_folder_stands_for_its_project(folder, format):
    made = fastpop.run("population.toml", "made", format=format)
    (folder / "homes.toml").write_text(FILES["homes.toml"].replace("population.toml", "made"))
    placed = fastpop.run("homes.toml")
    assert incomes(placed) == incomes(made) and placed.fit.cause.count() == made.fit.cause.count() == 2
    with pytest.raises(InputError, match="is an input of this run"):
        fastpop.run("homes.toml", "made", format=format)


def test_replicates_of_a_folder_are_named_or_followed(folder):
    made = fastpop.run("population.toml", "made", replicates=2)
    project = homes("made", buildings="buildings.csv")
    with pytest.raises(InputError, match="Name one of them"):
        fastpop.run(project)
    first = incomes(made.runs["replicate=1"])
    assert incomes(fastpop.run(project | {"households": "made/replicate=1"})) == first
    assert incomes(fastpop.run(project, replicates=2).runs["replicate=1"]) == first


def test_calls_chain_and_each_step_is_counted_once():
    population = fastpop.run(town(seed=1))
    for name in ("first", "second"):
        donors = SURVEY.rename(columns={"answer": name}).assign(**{f"{name}_id": range(200)})
        population = fastpop.fuse(
            households=population, donors=donors, donor_id=f"{name}_id", exact=["size"], donate=[name], seed=1
        )
    assert population.fit.step.value_counts().to_dict() == {"synthesize": 60, "fuse": 2, "fuse (2)": 2}
    assert abs(population.households["first"].corr(population.households["second"])) < 0.05


def test_the_record_grows_in_step_with_the_chain(tmp_path):
    (tmp_path / "h.csv").write_text("household_id\n1\n")
    (tmp_path / "p.csv").write_text("household_id,size\n1,1\n")
    SURVEY.to_csv(tmp_path / "donors.csv", index=False)
    source = 'households = "h.csv"\npersons = "p.csv"\nunit = "persons"'
    for step in range(8):
        donors = f'{{ file = "donors.csv", derive = {{ a{step} = "answer", id{step} = "2 * answer + size" }} }}'
        keys = f'donors = {donors}\ndonor_id = "id{step}"\nexact = ["size"]\ndonate = ["a{step}"]'
        (tmp_path / f"{step}.toml").write_text(f'method = "fuse"\n{source}\n{keys}')
        source = f'persons = "{step}.toml"'
    assert len(fastpop.run(tmp_path / "7.toml", tmp_path / "out")._record.inputs) <= 4 * 8


def test_a_range_holds_through_a_chain(tmp_path):
    fastpop.run(homes(town(), seed=1), tmp_path / "out", replicates=20, bootstrap=True)
    table = fastpop.estimate(tmp_path / "out", share="poor", by="zone")
    assert ((table.low <= 0.3) & (table.high >= 0.3)).mean() >= 0.8 and (table.high - table.low).mean() < 0.5


def test_a_bootstrap_draws_the_donors_again():
    project = {"method": "fuse", "persons": D({"size": [1] * 5000}), "donors": SURVEY, "exact": ["size"]}
    project |= {"donate": ["answer"], "seed": 1}
    spreads = [
        np.std(
            [run.persons.answer.mean() for run in fastpop.run(project, replicates=100, bootstrap=is_on).runs.values()]
        )
        for is_on in (False, True)
    ]
    standard_error = SURVEY.answer.std() / 10  # of the mean of the 100 donors
    assert spreads[0] < 0.2 * standard_error and spreads[1] == pytest.approx(standard_error, rel=0.25)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables_are_taken(convert):
    sample, zones = D({"kind": ["flat", "house"]}), D({"zone": "a", "kind": ["flat", "house"], "count": [3, 4]})
    control = Control(table={"file": convert(zones)}, level="zone", by="kind")
    population = fastpop.synthesize(households=convert(sample), levels=["zone"], controls=[control])
    assert population.households.kind.value_counts().to_dict() == {"flat": 3, "house": 4}


@pytest.mark.parametrize("homes_of", [np.tile, np.repeat])
def test_persons_keep_their_order_over_many_areas(small_areas, homes_of):
    persons = D({"person_id": range(1000), "household_id": homes_of(np.arange(500), 2), "size": 1}).convert_dtypes()
    persons.loc[300, "household_id"] = None
    result = fastpop.fuse(
        households=D({"household_id": range(500)}),
        persons=persons,
        unit="persons",
        donors=SURVEY,
        exact=["size"],
        donate=["answer"],
    )
    assert result.persons.person_id.tolist() == list(range(1000))


def test_a_coding_is_judged_by_all_rows(monkeypatch):
    monkeypatch.setattr("fastpop.methods.fuse.recipients.CHUNK_ROWS", 10)
    persons = D({"cars": ["0", "1"] * 10 + ["2+"]})
    donors = D({"cars": [0, 1, 2, 3] * 30, "trips": [1, 2, 5, 5] * 30})
    assert fastpop.fuse(persons=persons, donors=donors, match=["cars"], donate=["trips"]).persons.trips.iloc[-1] == 5


def test_a_large_file_keeps_an_index_that_counts_up(tmp_path, monkeypatch):
    monkeypatch.setattr("fastpop.methods.extending.stored.LEAST_ROWS", 10)
    D({"size": 1}, pd.RangeIndex(1, 21, name="person_id")).to_parquet(tmp_path / "p.parquet")
    result = fastpop.fuse(persons=tmp_path / "p.parquet", donors=SURVEY, exact=["size"], donate=["answer"])
    assert result.persons.person_id.tolist() == list(range(1, 21))
