import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control
from tests.helpers import assert_drawn_from, assert_same_tables, misses, one_zone, plain
from tests.twins.fitting import least_miss


def test_the_example_adds_up_by_an_independent_count(example):
    project = example(households=12_000)
    households, persons = (plain(table) for table in list(fastpop.run(project).tables.values())[:2])
    given = {
        file.stem: pd.read_csv(file, dtype={"block": str, "tract": str, "survey_id": str})
        for file in project.parent.glob("*.csv")
    }
    blocks = given["blocks"].set_index("block")
    assert households.groupby("block").size().to_dict() == blocks.households.to_dict()
    assert (households["size"] == 2).groupby(households.block).sum().to_dict() == blocks.size_2.to_dict()
    children = given["ages"].query("age == '0-17'").set_index(["tract", "sex"])["count"]
    assert persons.query("age < 18").groupby(["tract", "sex"]).size().to_dict() == children.to_dict()
    assert households.household_id.tolist() == list(range(1, 12_001))
    assert persons.person_id.is_unique
    assert (households.district == households.source_district).all()
    expected = households[["household_id", "survey_id", "block"]].merge(given["persons"])
    pd.testing.assert_frame_equal(persons[list(expected)], plain(expected), check_dtype=False)


@pytest.mark.parametrize("seed", range(25))
def test_the_miss_is_the_least_possible(seed):
    rng = np.random.default_rng(seed)
    sample, total = {name: rng.integers(0, 3, 14) for name in "abc"}, int(rng.integers(1, 40))
    wanted = rng.multinomial(total, [1 / 3] * 3, 3)
    targets = [{f"{name} == {k}": n for k, n in enumerate(row)} for name, row in zip("abc", wanted, strict=True)]
    fit = one_zone(sample, targets, total, seed=seed).fit
    incidence = np.array([sample[name] == k for name in "abc" for k in range(3)])
    assert (fit.result - fit.target).abs().sum() == least_miss(incidence, wanted.ravel(), total)


def test_misses_fall_on_the_less_important():
    for first, second, expected in ((5, 1, 30), (1, 5, 60), (1e9, 1e3, 30)):
        targets = [
            {"a == 0": 30, "a == 1": 70, "importance": first},
            {"b == 0": 60, "b == 1": 40, "importance": second},
        ]
        assert (one_zone({"a": [0, 1], "b": [0, 1]}, targets, 100).households.a == 0).sum() == expected


def test_copies_follow_the_weights_and_zones_show_no_pattern():
    sample = pd.DataFrame({"row": range(4), "w": [1, 2, 3, 4]})
    zones = pd.DataFrame({"area": 1, "zone": range(5000), "n": 2})
    households = fastpop.synthesize(
        households=sample.assign(area=1), weight="w", levels=["area", "zone"], sample_level="area",
        controls=[Control(table=zones, level="zone", total="n")], seed=1,
    ).households  # fmt: skip
    assert np.bincount(households.row).tolist() == [1000, 2000, 3000, 4000]
    rows = households.row.to_numpy()
    assert_drawn_from(np.bincount(rows[::2] * 4 + rows[1::2]), np.outer(sample.w, sample.w))
    assert_drawn_from(np.bincount(rows[:2000]), sample.w)


def test_a_control_above_the_sample_level():
    sample = pd.DataFrame({"puma": [1, 1, 2, 2, 2], "own": [0, 1, 0, 1, 1]})
    pumas = pd.DataFrame({"county": "c", "puma": [1, 2], "n": [60_000, 70_000]})
    county = pd.DataFrame({"county": ["c"], "own": [100_001]})
    controls = [
        Control(table=pumas, level="puma", total="n"),
        Control(table=county, level="county", columns={"own": "own == 1"}),
    ]
    result = fastpop.synthesize(
        households=sample, levels=["county", "puma"], sample_level="puma", controls=controls, seed=1
    )
    owners = result.households.groupby("puma").own.sum()
    assert owners.sum() == 100_001
    assert owners[2] / (70_000 - owners[2]) == pytest.approx(2 * owners[1] / (60_000 - owners[1]), rel=1e-3)
    assert misses(result).empty


def test_persons_alone_with_a_long_table():
    sample = pd.DataFrame({"years": [3, 17, 40, 80], "sex": list("fmfm")})
    table = pd.DataFrame({"zone": ["a", "a", "b"], "age": ["0-17", "18+", "18+"], "n": [4, 6, 3]})
    result = fastpop.synthesize(
        persons=sample, levels=["zone"], controls=[Control(table=table, level="zone", by={"age": "years"}, count="n")]
    )
    assert result.households is None
    assert result.persons.groupby(["zone", result.persons.years > 17], observed=True).size().tolist() == [4, 6, 3]


@pytest.mark.parametrize(
    "options", ['fitter = "ipu"', 'rounding = "trs"', "refine = false", "max_weight = 3\nmin_weight = 0.3"]
)
def test_totals_are_exact_under_every_option(example, options):
    project = example(households=8000)
    project.write_text(f"{options}\n{project.read_text()}")
    population = fastpop.run(project)
    fit = population.fit
    assert (fit.result == fit.target)[fit.control == "households"].all()
    assert (fit.result - fit.target).abs().sum() < (0.05 if "refine" in options else 0.002) * fit.target.sum()
    if "max_weight" in options:
        copies = population.households.groupby("survey_id", observed=True).weight.agg(["size", "first"])
        assert (copies["size"] / copies["first"]).between(0.3, 3).all()
        assert len(copies) == len(pd.read_csv(project.with_name("households.csv")))


def test_tables_depend_on_the_seed_alone(example):
    project = example(households=130_000)
    first = fastpop.run(project, workers=1)
    for name in ("blocks.csv", "geography.csv"):
        pd.read_csv(project.with_name(name)).sample(frac=1, random_state=0).to_csv(project.with_name(name), index=False)
    assert_same_tables(first, fastpop.run(project, workers=5))
    assert not first.households.equals(fastpop.run(project, seed=2).households)
