"""Households that a demographer would accept, from all three family builders."""

import tomllib
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from tests.helpers import warned
from tests.twins import households as twin

YOUNG = {"0-14": 1500, "15-29": 1100, "30-44": 650, "45-59": 400, "60-79": 200}
LARGE = {"1": 20, "2": 50, "3": 90, "4": 140, "5": 190, "6+": 700}
AGEING = {"0-14": 450, "15-29": 500, "30-44": 500, "45-59": 500, "60-99": 550}
SMALL = {"1": 800, "2": 730, "3": 310, "4": 260, "5+": 125}


def generate(ages, sizes, **options):
    rows = [(sex, band, count) for sex in ("female", "male") for band, count in ages.items()]
    return fastpop.generate(
        ages=pd.DataFrame(rows, columns=["sex", "age", "count"]),
        sizes=pd.DataFrame({"size": list(sizes), "count": list(sizes.values())}),
        **{"seed": 1} | options,
    )


def children_of(persons):
    parents = persons[persons.role.isin(["head", "partner"])]
    children = persons[persons.role == "child"]
    homes = children.household_id
    return children.assign(
        to_parent=homes.map(parents.groupby("household_id").age.min()) - children.age,
        to_mother=homes.map(parents[parents.sex == "female"].groupby("household_id").age.min()) - children.age,
    )


@pytest.mark.uncompiled
@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", ["generate", "assemble", "group"])
def test_oddities_are_counted_as_the_twin_counts_them(example, tmp_path, method, refine):
    project = example(method, 1000, blocks=4)
    project.write_text(f"refine = {str(refine).lower()}\n{project.read_text()}")
    population = fastpop.run(project, tmp_path / "out")
    persons = population.persons.dropna(subset="household_id")
    expected = Counter()
    for (tract, _), members in persons.groupby(["tract", "household_id"], observed=True):
        found = twin.oddities(list(zip(members.role, members.sex, members.age, strict=True)))
        expected.update((tract, name) for name in found)
    counted = population.tables["oddities"].set_index("tract").stack()
    assert counted[counted > 0].to_dict() == expected != {}
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<li>Household ") == 12 and "children as old as a sibling" in page


@pytest.mark.parametrize("twins", [0.0, 0.015, 0.05])
def test_siblings_are_spaced_as_births_are(twins):
    children = children_of(generate(YOUNG, LARGE, twins=twins).persons).sort_values("age")
    gaps = children.groupby("household_id").age.diff().dropna()
    assert 0.5 * twins <= (gaps == 0).sum() / len(children) <= twins + 0.001
    assert gaps.mode().item() == 2 and children.groupby(["household_id", "age"]).size().max() <= 2


@pytest.mark.parametrize("limits", [{}, {"min_parent_gap": 18, "max_parent_gap": 45, "max_mother_gap": 42}])
def test_children_fit_their_mothers(limits):
    children = children_of(generate(AGEING, SMALL, **limits).persons)
    assert children.to_mother.min() >= limits.get("min_parent_gap", 14)
    assert children.to_parent.max() <= limits.get("max_parent_gap", 60)
    assert (children.to_mother > limits.get("max_mother_gap", 50)).mean() < (0.02 if limits else 0.002)


@pytest.mark.uncompiled
def test_a_young_child_is_nearly_always_somebodys_child():
    persons = generate(AGEING, SMALL).persons
    assert (persons.role[persons.age < 15] == "child").mean() > 0.97
    with_woman = persons.household_id[(persons.sex == "female") & persons.age.between(15, 54)]
    assert persons.household_id[persons.age < 5].isin(with_woman).mean() > 0.98


def test_other_members_come_as_families():
    positions = pd.DataFrame({"age": ["0-14", "15+"], "position": "other", "count": [450, 900]})
    persons = generate(YOUNG, LARGE, positions=positions).persons
    others = persons[persons.role == "other"]
    women = others[(others.sex == "female") & (others.age >= 15)]
    assert others.household_id[others.age < 15].isin(women.household_id).mean() > 0.75
    assert others.groupby("household_id").size().mean() > 2


def test_an_open_size_class_does_not_dip():
    sizes = generate(YOUNG, LARGE).households["size"].value_counts()
    assert sizes[6] > sizes[7] > sizes[9] > sizes[12] and sizes[6] > 0.8 * sizes[5]


def test_an_oddity_far_above_real_ones_is_warned_of():
    assert warned(generate(YOUNG, LARGE, refine=False), "as old as a sibling", "real populations have up to 2%")
    assert not warned(generate(YOUNG, LARGE), "real populations")


@pytest.mark.parametrize("seed", range(5))
def test_group_finds_the_mothers_that_there_are(seed):
    families = [
        [("head", "male", 50), ("partner", "female", 27 + years), ("child", "male", years)] for years in (0, 19)
    ]
    persons = pd.DataFrame((families[0] + families[1]) * 120, columns=["relationship", "sex", "age"])
    persons = persons.assign(household_type="family", household_size=3)
    result = fastpop.group(persons=persons, types={"family": {"partner": 1, "child": 1}}, seed=seed)
    assert set(children_of(result.persons).to_mother) == {27}


def with_kin(**rule):
    rng = np.random.default_rng(1)
    heads = rng.integers(20, 60, 150)
    rows = [("head", "head", heads), ("other", "mother", heads + 20), ("other", "nephew", heads - 18)]
    persons = pd.concat(pd.DataFrame({"relationship": role, "kin": kin, "age": ages}) for role, kin, ages in rows)
    persons = persons.assign(household_type="extended", household_size=3)
    result = fastpop.group(persons=persons, types={"extended": {"other": {"count": 2} | rule}}, seed=1)
    head_ages = result.persons[result.persons.role == "head"].set_index("household_id").age
    return (result.persons.age - result.persons.household_id.map(head_ages)).groupby(result.persons.kin, observed=True)


@pytest.mark.uncompiled
def test_a_recipe_bounds_ages_against_the_head():
    assert with_kin().min()["mother"] < 14
    older = with_kin(older_by={"kin": {"mother": "14-45"}}, younger_by={"kin": {"nephew": "1+"}})
    assert older.min()["mother"] >= 14 and older.max()["mother"] <= 45 and older.max()["nephew"] <= -1
    with pytest.raises(InputError, match="Did you mean 'mother'"):
        with_kin(older_by={"kin": {"mothr": "14+"}})


@pytest.mark.slow
def test_in_pakistan_no_head_is_older_than_his_mother(cases):
    project = tomllib.loads((cases / "pakistan" / "group.toml").read_text())
    project |= {key: cases / "pakistan" / project[key] for key in ("persons", "couples", "children")}
    bounds = {"older_by": {"kin": {"father_mother": "10+"}}, "younger_by": {"kin": {"grand_child": "25+"}}}
    project["types"]["complex"]["other"] = {"count": "1+"} | bounds
    persons = fastpop.run(project).persons
    older = persons.age - persons.household_id.map(persons[persons.role == "head"].set_index("household_id").age)
    assert older[persons.kin == "father_mother"].min() > 0 > older[persons.kin == "grand_child"].max()
