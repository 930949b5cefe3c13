from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest

import fastpop
from tests.helpers import (
    as_types,
    assert_drawn_from,
    assert_plausible,
    assert_recipes_hold,
    assert_same_tables,
    error,
    warned,
)
from tests.twins import pools
from tests.twins.pools import MANY

both = pytest.mark.parametrize("refine", [True, False])
MARRIED = {
    "lone": {"head": (1, 1, ["single", "relative"])},
    "couple": {"head": (1, 1, ["married"]), "partner": (1, 1, ["married"]), "other": (0, MANY, ["relative"])},
    "family": {
        "head": (1, 1, ["married", "single"]),
        "partner": (0, 1, ["married"]),
        "child": (1, 3, ["child"]),
        "other": (0, 1, ["relative", "child"]),
    },
}


def assemble(households, persons, recipes=MARRIED, **options):
    return fastpop.assemble(
        households=pd.DataFrame([(*key, n) for key, n in households.items()], columns=["type", "size", "count"]),
        persons=pd.DataFrame(
            [(*key, n) for key, n in persons.items()], columns=["relationship", "sex", "age", "count"]
        ),
        **({"types": as_types(recipes), "seed": 1} | options),
    )


def made(population):
    return Counter(zip(population.households.type, population.households["size"], strict=True))


@pytest.mark.parametrize(("distance", "power"), [("relative", 2), ("pearson", 1)])
def test_select_types_equals_brute_force(distance, power):
    rng = np.random.default_rng(1)
    for _ in range(40):
        wanted = np.append(rng.integers(0, 24, rng.integers(1, 9)), 1) / rng.choice([1, 4])
        count = int(wanted.sum()) + 5
        assert fastpop.select_types(wanted, count, distance=distance).tolist() == pools.select_types(
            wanted, count, power
        )


def test_select_types_keeps_labels_and_refuses_nothing_wanted():
    assert fastpop.select_types(pd.Series({"a": 1, "b": 0, "c": 1})).tolist() == ["a", "c"]
    with pytest.raises(fastpop.InputError, match="No type is wanted"):
        fastpop.select_types([0, 0], 1)


@pytest.mark.uncompiled
def test_the_plain_method_makes_the_twins_households():
    wanted = {("single", 1): 7, ("couple", 2): 11, ("couple_children", 3): 5, ("couple_children", 4): 3}
    persons = {
        ("head", "f", 25, 39): 9, ("head", "m", 40, 59): 17, ("partner", "f", 40, 59): 13, ("partner", "m", 25, 39): 6,
        ("child", "f", 0, 9): 7, ("child", "m", 10, 19): 4,
    }  # fmt: skip
    banded = {(role, sex, f"{low}-{high}"): n for (role, sex, low, high), n in persons.items()}
    ours = assemble(wanted, banded, pools.RECIPES, refine=False).persons
    listed = [sorted(zip(own.role, own.source_age, strict=True)) for _, own in ours.groupby("household_id")]
    assert listed == [
        sorted((role, f"{own[2]}-{own[3]}") for role, own in members) for _, members in pools.assemble(wanted, persons)
    ]


@pytest.mark.uncompiled
@both
def test_a_member_is_borrowed_when_a_class_has_run_out(refine):
    recipes = {
        "any": {"head": (1, 1, ["rare", "common"])},
        "picky": {"head": (1, 1, ["rare"]), "other": (1, 1, ["common"])},
    }
    persons = {("rare", "f", "30-39"): 3, ("common", "f", "30-39"): 4}
    assert made(assemble({("any", 1): 1, ("picky", 2): 3}, persons, recipes, refine=refine)) == {
        ("any", 1): 1,
        ("picky", 2): 3,
    }


def test_the_tabu_search_finds_the_best_counts():
    rng, recipes = np.random.default_rng(2), {name: pools.RECIPES[name] for name in list(pools.RECIPES)[:4]}
    shapes = {
        ("single", 1): (1, 0, 0), ("couple", 2): (1, 1, 0), ("couple_children", 3): (1, 1, 1),
        ("couple_children", 4): (1, 1, 2), ("single_parent", 2): (1, 0, 1), ("single_parent", 3): (1, 0, 2),
        ("single_parent", 4): (1, 0, 3),
    }  # fmt: skip
    needs, every = np.array(list(shapes.values())), np.indices([8] * len(shapes), np.int8).reshape(len(shapes), -1).T
    used, ratios = every @ needs, []
    for _ in range(12):
        wanted, supply = rng.integers(1, 5, len(shapes)), rng.integers(1, 4, len(shapes)) @ needs
        persons = {
            (role, "f", "0-9" if role == "child" else "30-39"): n for role, n in zip(pools.ROLES, supply, strict=False)
        }
        found = made(assemble(dict(zip(shapes, wanted, strict=True)), persons, recipes))
        counts = np.array([found[shape] for shape in shapes])
        assert (counts @ needs == supply).all()
        best = ((every[(used == supply).all(axis=1)] - wanted) ** 2 / wanted).sum(axis=1).min()
        ratios.append(((counts - wanted) ** 2 / wanted).sum() / best)
    assert np.median(ratios) == pytest.approx(1)
    assert np.mean(ratios) < 1.15


@both
def test_nobody_is_lost_in_random_zones(refine):
    rng, ages = np.random.default_rng(5), ["0-9", "10-19", "20-44", "45+"]
    kinds = [("lone", "1"), ("couple", "2"), ("couple", "3-4"), ("family", "2"), ("family", "3-4"), ("family", "5+")]
    households = pd.DataFrame([(z, *kind) for z, kind in product(range(150), kinds)], columns=["zone", "type", "size"])
    classes = product(range(150), ["single", "married", "child", "relative"], "fm", ages)
    persons = pd.DataFrame(classes, columns=["zone", "relationship", "sex", "age"])
    households["count"], persons["count"] = rng.poisson(1, len(households)), rng.poisson(0.6, len(persons))
    population = fastpop.assemble(
        households=households, persons=persons, types=as_types(MARRIED), zone="zone", refine=refine, seed=1
    )
    assert_recipes_hold(population, MARRIED)
    assert_plausible(population.persons)
    result = population.persons.groupby(["zone", "relationship", "sex", "source_age"], observed=True).size()
    assert result.to_dict() == persons.query("count > 0").set_index(list(persons)[:4])["count"].to_dict()
    shares = population.fit.query("control == 'unplaced'").result
    assert shares.tolist() == pytest.approx(
        population.persons.household_id.isna().groupby(population.persons.zone).mean().tolist()
    )


@pytest.mark.uncompiled
@both
def test_an_odd_partner_stays_unplaced_and_is_reported(refine):
    population = assemble(
        {("couple", 2): 3}, {("married", "f", "30-39"): 3, ("married", "m", "30-39"): 2}, refine=refine
    )
    assert made(population) == {("couple", 2): 2}
    assert population.persons[population.persons.household_id.isna()].sex.tolist() == ["f"]
    assert warned(population, "unplaced share", "0.2")


@both
def test_a_recipe_may_fix_an_attribute(refine):
    types = {"man": {"head": {"from": "single", "sex": "m", "age": "65+"}}, "any": {"head": {"from": "single"}}}
    persons = {("single", sex, age): 5 for sex in "fm" for age in ("20-64", "65-99")}
    population = assemble({("man", 1): 5, ("any", 1): 15}, persons, types=types, refine=refine)
    men = population.persons.merge(population.households.query("type == 'man'"), on="household_id")
    assert (len(men), set(men.sex), men.age.min() >= 65) == (5, {"m"}, True)


def test_ages_are_uniform_within_bands():
    persons = assemble({("couple", 2): 3000}, {("married", sex, "30-49"): 3000 for sex in "fm"}).persons
    for role in ("head", "partner"):
        assert_drawn_from(np.bincount(persons.age[persons.role == role])[30:], np.ones(20))


def test_fractional_counts_and_further_columns():
    households = pd.DataFrame({"type": "lone", "size": 1, "tenure": ["own", "rent"], "count": [7.4, 2.6]})
    persons = pd.DataFrame({"degree": ["yes", "no"], "count": [3.5, 6.5]})
    population = fastpop.assemble(households=households, persons=persons, types={"lone": {}}, seed=1)
    assert (population.households.tenure == "own").sum() in (7, 8)
    assert (len(population.persons), (population.persons.degree == "yes").sum()) in ((10, 3), (10, 4))
    assert population.fit.cause.isna().all()


def test_the_default_follows_the_age_table_best(example):
    project = example("assemble", blocks=25)
    refined = fastpop.run(project)
    assert_same_tables(refined, fastpop.run(project, workers=1))
    project.write_text("refine = false\n" + project.read_text())
    assert error(refined, "couples") < min(0.08, error(fastpop.run(project), "couples"))
    assert refined.persons.household_id.notna().all()


@pytest.mark.uncompiled
def test_a_table_with_finer_bands_is_summed():
    couples = pd.DataFrame(
        {"head_age": ["20-29", "30-39", "40+"], "partner_age": ["40+", "40+", "20-29"], "count": [3, 2, 5]}
    )
    persons = assemble(
        {("couple", 2): 50}, {("married", "f", "20-39"): 50, ("married", "m", "40+"): 50}, couples=couples
    ).persons
    assert (persons.groupby("household_id").source_age.nunique() == 2).all()


@pytest.mark.parametrize(
    ("household", "relationship", "message"),
    [
        (("commune", 2), "married", "no recipe: 'commune'"),
        (("lone", 2), "married", "lone of size 2, where the recipe holds 1"),
        (("couple", 2), "lodger", "no recipe takes: 'lodger'"),
    ],
)
def test_what_no_recipe_covers_is_named(household, relationship, message):
    with pytest.raises(fastpop.InputError, match=message):
        assemble({household: 1}, {(relationship, "f", "30-39"): 2})


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"partner": "2"}, "at most one partner"),
        ({"chld": "1"}, "Did you mean 'child'"),
        ({"head": {"sex": "x"}}, "sex that nobody"),
    ],
)
def test_bad_recipes_are_refused(recipe, message):
    with pytest.raises(fastpop.InputError, match=message):
        assemble({("lone", 1): 1}, {("head", "f", "30-39"): 1}, types={"lone": recipe})
