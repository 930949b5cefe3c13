import numpy as np
import pandas as pd
import pytest

import fastpop
from tests.helpers import assert_drawn_from, assert_plausible, assert_same_tables, error, misses, warned

KEYS = ["ages", "sizes", "heads", "singles", "positions", "partner_gaps", "births"]


@pytest.fixture
def tables(example):
    folder = example("generate").parent
    return {key: pd.read_csv(folder / f"{key}.csv") for key in [*KEYS, "employed", "types"]}


def generate(tables, keys=KEYS, **options):
    return fastpop.generate(**{key: tables[key] for key in keys}, **({"zone": "tract", "seed": 1} | options))


def one_zone(ages, sizes, **options):
    return fastpop.generate(
        ages=pd.DataFrame({"zone": "z1", "age": list(ages), "count": list(ages.values())}),
        sizes=pd.DataFrame({"zone": "z1", "size": list(sizes), "count": list(sizes.values())}),
        **({"zone": "zone", "seed": 1} | options),
    )


def assert_whole(population):
    households, persons = population.households.set_index("household_id"), population.persons
    roles = pd.crosstab(persons.household_id, persons.role).reindex(
        columns=["head", "partner", "child", "other"], fill_value=0
    )
    assert (roles["head"] == 1).all()
    assert (roles.partner <= 1).all()
    assert roles.sum(axis=1).tolist() == households["size"].tolist()
    assert roles.child.tolist() == households.children.tolist()
    kinds = [roles.other > 0, (roles.partner > 0) & (roles.child > 0), roles.partner > 0, roles.child > 0]
    assert (
        households.type.tolist()
        == np.select(kinds, ["complex", "couple_children", "couple", "single_parent"], "single").tolist()
    )


def test_the_default_meets_the_tables(tables):
    population = generate(tables)
    assert_whole(population)
    assert_plausible(population.persons)
    assert [error(population, key) for key in KEYS[:4]] == [0, 0, 0, 0]
    assert error(population, "positions") < 0.005
    alone = population.persons.groupby("household_id").filter(lambda members: len(members) == 1)
    young = tables["singles"].query("age == '25-29'").set_index("tract")["count"]
    assert alone[alone.age.between(25, 29)].groupby(alone.tract.astype(int)).size().to_dict() == young.to_dict()


def test_the_papers_method_keeps_everyone_and_fits_worse(tables):
    plain, refined = generate(tables, refine=False), generate(tables)
    assert_whole(plain)
    assert error(plain, "ages") == error(plain, "sizes") == 0
    assert error(plain, "positions") > error(refined, "positions")
    assert warned(plain, "not refined")


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("left_out", [*([key] for key in KEYS[2:]), KEYS[2:]])
def test_a_missing_table_is_assumed_and_said(tables, left_out, refine):
    population = generate(tables, [key for key in KEYS if key not in left_out], refine=refine)
    assert_whole(population)
    assert error(population, "ages") == error(population, "sizes") == 0
    assert warned(population, "Assumed", *left_out)


@pytest.mark.parametrize("refine", [True, False])
def test_without_sexes_and_with_national_tables(tables, refine):
    tables["ages"] = tables["ages"].groupby(["tract", "age"], as_index=False)["count"].sum()
    for key in ("heads", "singles", "positions"):
        keys = [name for name in ("position", "age") if name in tables[key]]
        tables[key] = tables[key].groupby(keys, as_index=False)["count"].sum()
    population = generate(tables, refine=refine)
    assert_whole(population)
    assert "sex" not in population.persons
    assert error(population, "heads") < (0.05 if refine else 0.16)


def test_tables_may_use_other_bands(tables):
    low = tables["heads"].age.str.extract(r"(\d+)")[0].astype(int)
    wide = tables["heads"].assign(age=np.select([low < 35, low < 60], ["15-34", "35-59"], "60+"))
    population = generate(tables | {"heads": wide.groupby(["tract", "age"], as_index=False)["count"].sum()})
    assert error(population, "heads") == 0


@pytest.mark.parametrize("refine", [True, False])
def test_shares_of_male_heads_and_opposite_sex_couples(tables, refine):
    persons = generate(tables, male_heads=0.65, opposite_sex=0.8, refine=refine).persons
    heads, partners = (persons[persons.role == role].set_index("household_id").sex for role in ("head", "partner"))
    assert (heads == "male").mean() == pytest.approx(0.65, abs=0.01 if refine else 0.1)
    assert (partners != heads[partners.index]).mean() == pytest.approx(0.8, abs=0.02 if refine else 0.08)


def test_the_limits_on_ages_are_options(tables):
    assert_plausible(generate(tables, KEYS[:2], min_head_age=21, min_parent_gap=20).persons, 21, 20)


def test_attributes_are_met_and_validation_is_only_compared(tables):
    population = generate(tables, attributes={"employed": tables["employed"]}, validation={"types": tables["types"]})
    assert error(population, "employed") == 0
    assert population.persons.employed.sum() == tables["employed"].query("employed == 1")["count"].sum()
    assert 0 < error(population, "types") < 0.25
    assert population.households.equals(generate(tables, attributes={"employed": tables["employed"]}).households)


def test_a_national_attribute_is_used_as_shares():
    degrees = pd.DataFrame({"age": ["20-39", "20-39", "40+"], "degree": ["yes", "no", "no"], "count": [3, 1, 5]})
    population = one_zone({"0-19": 20, "20-39": 80, "40+": 50}, {"1": 50, "2": 50}, attributes={"degree": degrees})
    assert population.persons.degree.value_counts().to_dict() == {"yes": 60, "no": 70}
    assert warned(population, "have no degree")


def test_ages_are_uniform_in_a_band_and_spikes_come_out():
    spiky = {str(age): 60 if age % 5 == 0 else 7 for age in range(30, 60)}
    persons = one_zone(spiky | {"60-69": 3000}, {"1": 1528, "2": 1000}).persons
    by_age = persons.age.value_counts().sort_index()
    assert by_age.loc[:59].tolist() == list(spiky.values())
    assert_drawn_from(by_age.loc[60:], np.ones(10))


@pytest.mark.uncompiled
def test_the_open_class_takes_whom_the_others_cannot_hold():
    population = one_zone({"0-14": 14, "30-49": 16}, {"1": 2, "2": 3, "6+": 3})
    assert sorted(population.households["size"])[:5] == [1, 1, 2, 2, 2]
    assert misses(population).empty


@pytest.mark.parametrize(("persons", "changed"), [(22, 2), (17, 3)])
def test_sizes_give_way_as_little_as_possible(persons, changed):
    population = one_zone({"30-49": persons}, {"2": 10})
    assert len(population.persons) == persons
    assert (population.households["size"] - 2).abs().sum() == changed
    assert warned(population, "z1", persons, 20)


@pytest.mark.uncompiled
@pytest.mark.parametrize("refine", [True, False])
def test_a_zone_without_adults_finishes_and_says_so(refine):
    population = one_zone({"0-9": 5}, {"2": 1, "3": 1}, refine=refine)
    assert_whole(population)
    assert warned(population, "head under 15", "z1")


@pytest.mark.parametrize("refine", [True, False])
def test_nobody_is_lost_in_small_random_zones(refine):
    rng, bands = np.random.default_rng(3), ["0-9", "10-17", "18-29", "30-64", "65+"]

    def table(**labels):
        index = pd.MultiIndex.from_product([range(300), *labels.values()], names=["zone", *labels])
        return pd.DataFrame({"count": rng.poisson(0.7, len(index))}, index).reset_index()

    ages = table(sex=["f", "m"], age=bands)
    population = fastpop.generate(
        ages=ages, sizes=table(size=["1", "2", "3-4", "5+"]), heads=table(age=bands[2:]), singles=table(age=bands[2:]),
        positions=table(position=["couple", "child"], age=bands), zone="zone", refine=refine, seed=1,
    )  # fmt: skip
    assert_whole(population)
    assert len(population.persons) == ages["count"].sum()
    assert error(population, "ages") == 0


def test_the_same_seed_gives_the_same_tables(example):
    project = example("generate", 40_000)
    assert_same_tables(fastpop.run(project, workers=1), fastpop.run(project, workers=3))


@pytest.mark.parametrize(
    ("ages", "message"),
    [({"0-20": 1, "20-40": 1}, "overlap"), ({"young": 2}, "'young' as bands"), ({"20-40": -2}, "-2 in row 1")],
)
def test_bad_pyramids_are_refused(ages, message):
    with pytest.raises(fastpop.InputError, match=message):
        one_zone(ages, {"1": 2})


@pytest.mark.uncompiled
def test_the_papers_chance_of_a_couple_is_that_of_a_household():
    """600 persons in couples and 300 single parents are 300 households of each kind."""
    positions = pd.DataFrame({"zone": "z1", "age": ["30-39", "30-39", "0-9"], "count": [600, 300, 20_000]})
    positions["position"] = ["couple", "single_parent", "child"]
    heads = pd.DataFrame({"zone": "z1", "age": ["30-39"], "count": [20_000]})
    singles = pd.DataFrame({"age": ["30-39"], "count": [1]})
    gaps, births = pd.DataFrame({"gap": [0], "count": 1}), pd.DataFrame({"mother_age": [30], "count": 1})
    tables = {"positions": positions, "heads": heads, "singles": singles, "partner_gaps": gaps, "births": births}
    first = one_zone({"0-9": 10_000, "30-39": 30_000}, {"2": 20_000}, refine=False, **tables).households.head(4000)
    assert (first.type == "couple").mean() == pytest.approx(0.5, abs=0.03)
