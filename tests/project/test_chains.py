"""A step is the same alone as in a chain, and one verdict covers them all."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastpop
from fastpop import Control, InputError
from fastpop.cli import invoke
from fastpop.output.parts import Writer
from tests.helpers import assert_same_tables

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
    monkeypatch.setattr("fastpop.arrays.RUN_ROWS", 10)
    persons = D({"cars": ["0", "1"] * 10 + ["2+"]})
    donors = D({"cars": [0, 1, 2, 3] * 30, "trips": [1, 2, 5, 5] * 30})
    assert fastpop.fuse(persons=persons, donors=donors, match=["cars"], donate=["trips"]).persons.trips.iloc[-1] == 5


def test_a_file_keeps_an_index_that_counts_up(tmp_path):
    D({"size": 1}, pd.RangeIndex(1, 21, name="person_id")).to_parquet(tmp_path / "p.parquet")
    result = fastpop.fuse(persons=tmp_path / "p.parquet", donors=SURVEY, exact=["size"], donate=["answer"])
    assert result.persons.person_id.tolist() == list(range(1, 21))


def steps_of(result):
    return {step.name: step.is_reused for step in result._record.steps}


def with_a_third_step(folder):
    SURVEY.to_csv(folder / "donors.csv", index=False)
    keys = 'households = "homes.toml"\ndonors = "donors.csv"\nexact = ["size"]\ndonate = ["answer"]'
    (folder / "last.toml").write_text(f'method = "fuse"\nseed = 2\n{keys}')


def test_a_step_is_run_again_only_if_what_it_depends_on_has_changed(folder):
    with_a_third_step(folder)
    first = fastpop.run("last.toml", "out")
    assert steps_of(first) == {"population.toml": False, "homes.toml": False}
    assert_same_tables(first, fastpop.run("last.toml"))
    (folder / "homes.toml").write_text(FILES["homes.toml"] + "\n# a comment\nworkers = 1")
    assert steps_of(fastpop.run("last.toml", "out")) == {"population.toml": True, "homes.toml": True}
    (folder / "buildings.csv").write_text(FILES["buildings.csv"].replace("b,3", "b,4"))
    moved = fastpop.run("last.toml", "out")
    assert steps_of(moved) == {"population.toml": True, "homes.toml": False}
    assert set(moved.households.building_id) == {1, 2, 4} and "population.toml: large" in repr(moved)
    assert not any(steps_of(fastpop.run("last.toml", "out", seed=3)).values())
    (folder / "zones.csv").write_text(FILES["zones.csv"].replace("100", "101"))
    assert len(fastpop.run("last.toml", "out", seed=3).households) == 151
    next((folder / "out/steps/homes/households.parquet").iterdir()).unlink()
    assert steps_of(fastpop.run("last.toml", "out", seed=3)) == {"population.toml": True, "homes.toml": False}


def test_a_stored_step_has_only_its_own_columns_and_opens_whole(folder):
    with_a_third_step(folder)
    fastpop.run("last.toml", "out")
    assert list(pd.read_parquet("out/steps/homes/households.parquet")) == ["building_id"]
    assert_same_tables(fastpop.Population.read("out/steps/homes"), fastpop.run("homes.toml"))
    fastpop.run("population.toml", "out/steps/population", seed=1)
    with pytest.raises(InputError, match="no longer has the others"):
        fastpop.Population.read("out/steps/homes").households  # noqa: B018


def test_a_chain_resumes_within_a_step_and_with_the_seed_that_it_drew(tmp_path, small_areas, solved, monkeypatch):
    project, out = homes(town()), tmp_path / "out"
    with monkeypatch.context() as patch:
        write = Writer.write
        patch.setattr(Writer, "write", lambda *given: write(*given) if given[2] < 3 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fastpop.run(project, out, workers=1)
    solved.clear()
    resumed = fastpop.run(project, out, resume=True)
    areas = len(list((out / "households.parquet").iterdir()))
    assert len(solved) < 2 * areas  # as many as both steps have
    assert_same_tables(resumed, fastpop.run(project, seed=resumed.seed))


@pytest.mark.parametrize("stored", [None, "parquet", "csv"])
@pytest.mark.parametrize(
    "options",
    [
        {"derive": {"big": "AGEP > 9 and NP > 1"}},
        {"where": "SEX == 1", "rename": {"WKHP": "hours"}},
        {"keep": ["AGEP"]},
    ],
)
def test_options_of_a_step_give_what_they_give_on_its_frames(example, tmp_path, small_areas, stored, options):
    project = example("place", 600)
    whole = fastpop.run(project)
    step = fastpop.run(project, *[tmp_path / "made"] * bool(stored), format=stored or "parquet")
    keys = {"donors": SURVEY, "match": [["NP", "size"]], "who": "NP < 3", "donate": ["answer"], "seed": 1}
    in_parts = fastpop.fuse(persons={"file": step, **options}, **keys).persons
    frames = {"households": whole.households, "persons": {"file": whole.persons, **options}}
    expected = fastpop.fuse(**frames, unit="persons", **keys).persons
    assert in_parts.astype(str).to_dict("list") == expected.astype(str).to_dict("list")


def test_estimates_and_exports_name_a_step_that_missed(folder):
    placed = fastpop.run("homes.toml")
    with pytest.warns(fastpop.FastpopWarning, match="population.toml misses 2 targets"):
        fastpop.estimate(placed, mean="income")


@pytest.mark.parametrize("convert", [D, pl.from_pandas, lambda frame: frame.to_csv("t.csv", index=False) or "t.csv"])
def test_a_plain_table_can_be_estimated(folder, convert):
    table = convert(D({"zone": ["a", "a", "b"], "age": [10, 30, 50]}))
    assert fastpop.estimate(table, mean="age", by="zone").estimate.tolist() == [20, 50]
