import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpop
from tests.helpers import as_types, assert_drawn_from, assert_plausible, assert_recipes_hold, error, warned
from tests.twins import pools
from tests.twins.pools import RECIPES

both = pytest.mark.parametrize("refine", [True, False])
COLUMNS = ["household_type", "household_size", "relationship", "sex", "age"]


@pytest.fixture
def tables(example):
    folder = example("group", 6000, blocks=25).parent
    return {key: pd.read_csv(folder / f"{key}.csv") for key in ("persons", "couples", "children")}


def group(persons, **options):
    persons = persons if isinstance(persons, pd.DataFrame) else pd.DataFrame(persons, columns=COLUMNS)
    zone = {"zone": "tract"} if "tract" in persons else {}
    return fastpop.group(persons=persons, **({"types": as_types(RECIPES), "seed": 1} | zone | options))


def assert_grouped(population, recipes=RECIPES):
    assert_recipes_hold(population, recipes)
    placed = population.persons.merge(population.households, on="household_id", suffixes=("", "_home"))
    assert placed.type.tolist() == placed.household_type.tolist()
    if "tract" in placed:
        assert placed.tract.tolist() == placed.tract_home.tolist()
    return placed


def test_coherent_persons_are_all_placed_at_their_size(tables):
    population = group(**tables)
    placed = assert_grouped(population)
    assert placed["size"].equals(placed.household_size)
    assert placed.sort_values("person_id").age.tolist() == tables["persons"].age.tolist()
    assert_plausible(placed)
    plain = group(**tables, refine=False)
    assert_grouped(plain)
    for name in ("couples", "children"):
        assert error(population, name) < min(0.08, error(plain, name) / 2)


def test_one_relationship_may_fill_two_roles_and_sizes_may_be_bands(tables):
    persons = tables["persons"]
    married = persons.household_type.str.startswith("couple") & persons.relationship.isin(["head", "partner"])
    persons = persons.assign(
        relationship=persons.relationship.mask(married, "married"),
        household_size=persons.household_size.astype(str).where(persons.household_size < 4, "4+"),
    )
    spouses = dict.fromkeys(["head", "partner"], (1, 1, ["married"]))
    recipes = {name: recipe | (spouses if name.startswith("couple") else {}) for name, recipe in RECIPES.items()}
    population = group(persons, types=as_types(recipes))
    placed = assert_grouped(population, recipes)
    assert len(placed) == len(persons)
    assert placed["size"].clip(upper=4).tolist() == placed.household_size.str[0].astype(int).tolist()


def test_the_plain_draw_follows_the_table_among_the_ages_available():
    partners = [("couple", 2, "partner", "f", age) for age in (22, 22, 22, 32, 52)]
    one = pd.DataFrame([("couple", 2, "head", "f", 30), *partners], columns=COLUMNS)
    persons = pd.concat([one] * 1500).assign(tract=np.repeat(np.arange(1500), len(one)))
    couples = pd.DataFrame(
        {
            "head_sex": "f",
            "head_age": "30-39",
            "partner_sex": "f",
            "partner_age": ["20-29", "30-39", "40-49"],
            "count": [1, 3, 9],
        }
    )
    result = group(persons, couples=couples, refine=False).persons
    assert_drawn_from([((result.role == "partner") & (result.age == age)).sum() for age in (22, 32, 52)], [1, 3, 0])


def test_the_plain_method_pairs_as_the_twin_does():
    rows = [("couple", 2, role, "f", age) for role in ("head", "partner") for age in (20, 20, 30, 40, 40)]
    counts = {(a, b): 1 + (a == b) * 4 + (a > b) for a in (20, 30, 40) for b in (20, 30, 40)}
    couples = pd.DataFrame([(*key, n) for key, n in counts.items()], columns=["head_age", "partner_age", "count"])
    persons = pd.DataFrame(rows * 600, columns=COLUMNS).assign(tract=np.repeat(np.arange(600), len(rows)))
    result = group(persons, couples=couples, refine=False).persons.pivot(
        index="household_id", columns="role", values="age"
    )
    ours, rng, records = (
        Counter(zip(result["head"], result.partner, strict=True)),
        random.Random(1),
        persons[:10].to_dict("records"),
    )
    runs = (pools.group(rng, records, {"partner": (counts, lambda person: person["age"])}) for _ in range(600))
    twins = Counter((head["age"], partner["age"]) for run in runs for (_, head), (_, partner) in run)
    assert stats.chi2_contingency([[side[key] for key in counts] for side in (ours, twins)]).pvalue > 1e-4


def test_synthesized_persons_reach_the_floor(tables):
    """Persons fitted to margins alone are incoherent: heads, partners and children do not add up."""
    truth = tables["persons"]
    controls = [
        fastpop.Control(
            table=truth.groupby(["tract", *by]).size().reset_index(name="n"), level="tract", by=by, count="n"
        )
        for by in (["household_type"], ["household_size"], ["relationship"], ["sex"])
    ]
    sample = truth.drop(columns="tract").sample(3000, random_state=1)
    persons = fastpop.synthesize(persons=sample, levels=["tract"], controls=controls, seed=1).persons
    population = group(persons, couples=tables["couples"], children=tables["children"])
    assert_grouped(population)
    zones = population.tables["zones"].set_index("tract")
    assert zones.unplaced.sum() > 0
    for tract, own in persons.groupby("tract"):
        floors = [
            pools.floor(
                Counter(zip(rows.household_size, rows.relationship, strict=True)),
                RECIPES[name],
                rows.household_size.max(),
            )
            for name, rows in own.groupby("household_type", observed=True)
        ]
        unplaced, wrong_size = np.sum(floors, axis=0)
        assert zones.unplaced[tract] == unplaced
        assert wrong_size <= zones.wrong_size[tract] <= wrong_size + 2


@pytest.mark.uncompiled
@both
def test_leftovers_are_placed_without_regard_to_size(refine):
    rows = [
        ("single_parent", 2, "head", "f", 40),
        ("single_parent", 2, "child", "f", 4),
        ("single_parent", 3, "child", "m", 6),
    ]
    population = group([*rows, ("couple", 2, "partner", "m", 30)], refine=refine)
    assert population.households["size"].tolist() == [3]
    assert population.persons.household_id.isna().tolist() == [False, False, False, True]
    assert population.fit.result.tolist() == [0.25, 2 / 3]


@both
def test_nobody_is_lost_in_random_zones(refine):
    rng, kinds = (
        np.random.default_rng(4),
        [("single", 1), ("couple", 2), *(("complex", n) for n in (2, 3, 6)), ("single_parent", 3)],
    )
    persons = pd.DataFrame([kinds[k] for k in rng.integers(len(kinds), size=4000)], columns=COLUMNS[:2]).assign(
        relationship=rng.choice(pools.ROLES, 4000),
        age=rng.choice(["0-14", "15-39", "40+", None], 4000),
        tract=rng.integers(150, size=4000),
    )
    population = group(persons, refine=refine)
    assert_grouped(population)
    assert sorted(population.persons.person_id) == list(range(1, 4001))
    assert population.persons.age.isna().sum() == persons.age.isna().sum()
    assert warned(population, "has no role")


def test_annealing_fits_a_further_table(tables):
    degrees = pd.DataFrame({"head_degree": list("aabb"), "partner_degree": list("abab"), "count": [9, 1, 1, 9]})
    tables["persons"]["degree"] = np.random.default_rng(1).choice(["a", "b"], len(tables["persons"]))
    population = group(**tables, tables={"degrees": degrees})
    pairs = (
        population.persons.query("role in ['head', 'partner']")
        .pivot(index="household_id", columns="role", values="degree")
        .dropna()
    )
    assert (pairs["head"].astype(str) == pairs.partner.astype(str)).mean() == pytest.approx(0.9, abs=0.025)
    assert error(population, "couples") < 0.15


def test_a_child_for_whom_no_parent_is_old_enough_is_placed_and_reported():
    population = group([("single_parent", 2, "head", "f", 20), ("single_parent", 2, "child", "f", 12)])
    assert population.persons.household_id.tolist() == [1, 1]
    assert warned(population, "within 14 years")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("commune", 2, "head"), "no recipe: 'commune'"),
        (("couple", 3, "head"), "couple of size 3"),
        (("couple", 2, "wife"), "no recipe takes: 'wife'"),
        (("couple", None, "head"), "'household_size', has no value in: row 1"),
    ],
)
def test_what_no_recipe_covers_is_named(row, message):
    with pytest.raises(fastpop.InputError, match=message):
        group([(*row, "f", 30)])


@pytest.mark.uncompiled
def test_the_plain_method_adds_a_leftover_only_where_the_table_is_short():
    family = [("single_parent", 2, "head", "f", 40), ("single_parent", 2, "child", "f", 3)]
    persons = family * 10 + [("single_parent", 3, "child", "f", age) for age in (3, 12)]
    children = pd.DataFrame({"head_age": "30-49", "child_age": ["0-9", "10-17"], "count": [1, 1]})
    result = group(persons, children=children, refine=False).persons
    assert result.age[result.household_id.isna()].tolist() == [3]
    assert group(persons, refine=False).persons.household_id.notna().all()
