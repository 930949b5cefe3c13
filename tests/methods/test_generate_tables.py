"""The tables that censuses publish, made from households that are known."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from fastpop.examples.region import banded, count, make_region
from tests.helpers import misses, warned

BROAD = [0, 15, 25, 45, 65]


def described(households, persons):
    persons = persons.merge(households[["household_id", "type", "size"]]).astype(
        {"tract": int, "sex": str, "type": str}
    )
    is_couple = persons.household_id.isin(persons.household_id[persons.role == "partner"])
    is_parent = persons.household_id.isin(persons.household_id[persons.role == "child"]) & (persons.role == "head")
    kinds = [persons.role == "child", is_couple & persons.role.isin(["head", "partner"]), is_parent]
    return persons.assign(
        years=persons.age,
        age=banded(persons.age, BROAD),
        size=banded(persons["size"], [1, 2, 3, 4, 5]),
        position=np.select(kinds, ["child", "couple", "single_parent"], "other"),
    )


@pytest.fixture(scope="module")
def truth():
    return described(*make_region(2400))


def heads(persons):
    return persons[persons.role == "head"]


TABLES = {
    "types": lambda persons: count(heads(persons), "tract", "type", "size"),
    "heads": lambda persons: count(heads(persons), "tract", "sex", "age", "size"),
    "singles": lambda persons: count(persons[persons.type == "single"], "tract", "sex", "age"),
    "positions": lambda persons: count(persons, "tract", "position", "sex", "age"),
}


def generate(truth, **options):
    given = {"ages": count(truth, "tract", "sex", "age"), "sizes": count(heads(truth), "tract", "size")}
    population = fastpop.generate(**given | {"zone": "tract", "seed": 1} | options)
    return population, described(population.households, population.persons)


@pytest.mark.parametrize("keys", [*([key] for key in TABLES), list(TABLES)], ids=str)
def test_tables_by_type_sex_and_size_are_met_exactly(truth, keys):
    population, made = generate(truth, **{key: TABLES[key](truth) for key in keys})
    for key in keys:
        pd.testing.assert_frame_equal(TABLES[key](made), TABLES[key](truth))
    assert not len(misses(population))


@pytest.mark.parametrize("kind", ["national", "broad"])
def test_with_types_sizes_may_be_national_or_broad(truth, kind):
    sizes = count(heads(truth), "size")
    if kind == "broad":
        sizes = count(heads(truth).assign(size=np.where(heads(truth).type == "single", "1", "2+")), "tract", "size")
    types = count(heads(truth), "tract", "type")
    _, made = generate(truth, types=types, sizes=sizes)
    pd.testing.assert_frame_equal(count(heads(made), "tract", "type"), types)
    assert len(made) == len(truth)
    assert (heads(made)["size"].value_counts() - heads(truth)["size"].value_counts()).abs().sum() / 2 < 0.05 * 2400


def test_a_type_with_an_impossible_size_is_refused(truth):
    with pytest.raises(InputError, match="a size that the type cannot have"):
        generate(truth, types=pd.DataFrame({"type": ["couple"], "size": 3, "count": 5}))


def test_a_national_table_sharpens_the_zones_bands(truth):
    def in_fives(persons):
        return persons.assign(band=banded(persons.years, list(range(0, 90, 5))))

    fine = count(in_fives(truth), "sex", "band").rename(columns={"band": "age"})

    _, made = generate(truth, ages=count(truth, "tract", "age"), detail={"ages": fine})
    pd.testing.assert_frame_equal(count(made, "tract", "age"), count(truth, "tract", "age"))
    got, wanted = (own.value_counts(["sex", "band"]) for own in (in_fives(made), in_fives(truth)))
    assert got.sub(wanted, fill_value=0).abs().sum() / 2 < 0.04 * len(truth)
    assert (made.years >= 85).sum() < 0.01 * len(made)


def test_male_heads_are_met_through_couples_first(truth):
    free, asked = (heads(generate(truth, **options)[1]) for options in ({}, {"male_heads": 0.7}))
    assert (asked.sex == "male").mean() == pytest.approx(0.7, abs=0.002)
    lone_fathers = [(own.sex[own.position == "single_parent"] == "male").mean() for own in (free, asked)]
    assert lone_fathers[1] == pytest.approx(lone_fathers[0], abs=0.06) and lone_fathers[1] < 0.35


def test_opposite_sex_holds_or_the_run_says_why_not(truth):
    made = generate(truth, opposite_sex=1)[1]
    assert (made[made.position == "couple"].groupby("household_id").sex.nunique() == 2).all()
    ages = pd.DataFrame({"sex": ["male", "female"], "age": "30-39", "count": [16, 4]})
    tables = {
        "sizes": pd.DataFrame({"size": [2], "count": 10}),
        "types": pd.DataFrame({"type": ["couple"], "count": 10}),
    }
    result = fastpop.generate(ages=ages, opposite_sex=1, seed=1, **tables)
    assert (result.households.type == "couple").sum() == 4 and warned(result, "the persons do not allow it", "couple")


def test_more_male_heads_than_men_is_a_reported_miss():
    ages = pd.DataFrame({"sex": ["male", "female"], "age": "30-59", "count": 100})
    sizes = pd.DataFrame({"size": [1, 2], "count": [40, 80]})
    result = fastpop.generate(ages=ages, sizes=sizes, heads=ages.assign(count=[105, 15]), seed=1)
    assert (heads(result.persons).sex == "male").sum() == 100 and warned(result, "has 100 for a target of 105")


def shares(persons):
    """Return each table that the cases' own projects can give, and two that they cannot."""
    homes = pd.crosstab(persons.household_id, persons.role).reindex(persons.household_id).reset_index(drop=True)
    is_head, is_couple = persons.role == "head", persons.role.isin(["head", "partner"]) & (homes.partner > 0)
    kinds = [persons.role == "child", is_couple, is_head & (homes.child > 0)]
    persons = persons.assign(
        age=persons.age // 5,
        position=np.select(kinds, [1, 2, 3]),
        type=np.where(homes.other > 0, 4, 2 * homes.partner + (homes.child > 0)),
        children=homes.child,
        size=homes.sum(axis=1),
    ).astype({"zone": str, "sex": str})
    by = {
        "heads": (is_head, ["sex", "age"]),
        "singles": (persons["size"] == 1, ["sex", "age"]),
        "positions": (persons.age >= 0, ["position", "sex", "age"]),
        "types": (is_head, ["type"]),
        "children": (is_head, ["children"]),
        "size": (is_head, ["size"]),
    }
    return {name: persons[kept].value_counts(["zone", *keys]) / is_head.sum() for name, (kept, keys) in by.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pakistan/generate", "families/generate_by_sex"])
@pytest.mark.lengthy
def test_adding_a_true_table_never_makes_an_unseen_one_clearly_worse(cases, name):
    path = cases / f"{name}.toml"
    project = tomllib.loads(path.read_text())
    project = {key: path.with_name(own) if str(own).endswith(".csv") else own for key, own in project.items()}
    wanted = shares(pd.read_csv(path.with_name("truth.csv")))

    def misplaced(*left_out):
        made = shares(fastpop.run({key: own for key, own in project.items() if key not in left_out}).persons)
        return {table: made[table].sub(wanted[table], fill_value=0).abs().sum() / 2 for table in wanted}

    worse = {}
    for unseen in ([], ["types"]):
        fuller = misplaced(*unseen)
        for added in sorted({"types", "heads", "singles", "positions", "partner_gaps", "births"} - set(unseen)):
            without = misplaced(added, *unseen)
            worse |= {
                (added, table, *unseen): fuller[table] - without[table] for table in ["children", "size", *unseen]
            }
    assert {key: round(rise, 3) for key, rise in worse.items() if rise > 0.01} == {}
