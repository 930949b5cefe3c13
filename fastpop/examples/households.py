"""The examples that form households or change them. The first joins two separate surveys."""

import numpy as np
import pandas as pd

from fastpop.examples.region import Example, Region, banded, count, labelled

ALLOCATE = """\
method = "allocate"
seed = 1
zone = "tract"

# A project file may stand where a table goes.
households = "households.toml"
persons = "persons.toml"

head = [["age_band", "head_age"], ["sex", "head_sex"]]  # person column, household column; the last is dropped first
adult = "age >= 18"

[members]  # person column, then category = the household column that counts such members, head aside
age_band = { "0-17" = "n_0-17", "18-44" = "n_18-44", "45-64" = "n_45-64", "65+" = "n_65+" }
sex = { female = "n_female", male = "n_male" }
"""
SURVEY = """\
method = "synthesize"
{unit} = "{unit}_survey.csv"
levels = ["tract"]

[[controls]]
table = "{unit}_census.csv"
level = "tract"
by = {by}
"""


def described(region: Region) -> Region:
    """Return households that describe their head and count their other members, and persons who have no household."""
    persons = region.persons.assign(age_band=banded(region.persons.age, [0, 18, 45, 65]))
    heads = persons[persons.role == "head"]
    rest = persons.role != "head"
    counts = (
        pd.get_dummies(persons[["age_band", "sex"]], prefix="n").mul(rest, axis=0).groupby(persons.household_id).sum()
    )
    households = region.households[["tract", "size", "dwelling", "income"]]
    households = households.assign(head_age=heads.age_band.array, head_sex=heads.sex.array)
    return Region(
        households.join(counts.astype(int).reset_index(drop=True)),
        persons[["tract", "age", "age_band", "sex", "employed"]],
    )


def allocate(region: Region) -> Example:
    households, persons = described(region)
    projects = {
        "project.toml": ALLOCATE,
        "households.toml": SURVEY.format(unit="households", by='["size", "dwelling"]'),
        "persons.toml": SURVEY.format(unit="persons", by='["age_band", "sex"]'),
    }
    tables = {
        "households_survey.csv": households.sample(min(len(households), 2000), random_state=1).drop(columns="tract"),
        "persons_survey.csv": persons.sample(min(len(persons), 3000), random_state=2).drop(columns="tract"),
        "households_census.csv": count(
            households.assign(size=banded(households["size"], [1, 2, 3])), "tract", "size", "dwelling"
        ),
        "persons_census.csv": count(persons, "tract", "age_band", "sex"),
    }
    return Example(projects, tables)


# Census tables of a region that publishes no sample.


GENERATE = """\
method = "generate"
seed = 1
zone = "tract"

ages = "ages.csv"            # only ages and sizes are required
sizes = "sizes.csv"
heads = "heads.csv"
singles = "singles.csv"
positions = "positions.csv"

# A table without the zone column holds for every zone, as proportions.
partner_gaps = "partner_gaps.csv"
births = "births.csv"

attributes.employed = "employed.csv"  # one more column for the persons
validation.types = "types.csv"        # only compared with the result
"""
FIVES = list(range(0, 90, 5))


def generate(region: Region) -> Example:
    households, persons = region
    household = persons.household_id.to_numpy() - 1
    heads, partners, children = (persons[persons.role == role] for role in ("head", "partner", "child"))
    coupled, parent = (
        np.bincount(members.household_id - 1, minlength=len(households))[household] > 0
        for members in (partners, children)
    )
    is_head = (persons.role == "head").to_numpy()
    position = np.select(
        [(persons.role == "partner") | (is_head & coupled), is_head & parent, persons.role == "child"], [0, 1, 2], -1
    )
    in_bands = persons.assign(
        age=banded(persons.age, FIVES),
        position=labelled(position, ["couple", "single_parent", "child"]),
    )
    their_heads = heads.iloc[partners.household_id - 1]
    gaps = (their_heads.age.to_numpy() - partners.age.to_numpy()) * np.where(their_heads.sex == "male", 1, -1)
    mothers = heads.age.to_numpy().copy()
    wives = (partners.sex == "female").to_numpy()
    mothers[partners.household_id[wives] - 1] = partners.age[wives]
    at_birth = mothers[children.household_id - 1] - children.age
    order = children.groupby("household_id").age.rank(method="first", ascending=False)
    births = pd.DataFrame({"mother_age": banded(at_birth.clip(0), FIVES), "order": banded(order, [1, 2, 3])})
    tables = {
        "ages.csv": count(in_bands, "tract", "sex", "age"),
        "sizes.csv": count(households.assign(size=banded(households["size"], [1, 2, 3, 4, 5])), "tract", "size"),
        "heads.csv": count(in_bands[is_head], "tract", "age"),
        "singles.csv": count(in_bands[households["size"].to_numpy()[household] == 1], "tract", "age"),
        "positions.csv": count(in_bands, "tract", "position", "age"),
        "partner_gaps.csv": count(pd.DataFrame({"gap": gaps}), "gap"),
        "births.csv": count(births[at_birth.between(15, 49)], "mother_age", "order"),
        "employed.csv": count(persons.assign(age=banded(persons.age, [0, 18, 65])), "tract", "sex", "age", "employed"),
        "types.csv": count(households, "tract", "type"),
    }
    return Example({"project.toml": GENERATE}, tables)


# What the examples of assemble and group share.


RECIPES = """
# Who lives in a household of each type, beside its one head.
[types]
single = {}
couple = { partner = "1" }
couple_children = { partner = "1", child = "1+" }
single_parent = { child = "1+" }
complex = { partner = "0-1", child = "0+", other = "1+" }
"""


def age_tables(persons: pd.DataFrame, lows: list[int]) -> dict[str, pd.DataFrame]:
    in_bands = persons.assign(age=banded(persons.age, lows))
    heads = in_bands[in_bands.role == "head"].iloc[in_bands.household_id - 1]
    in_bands = in_bands.assign(head_age=heads.age.array, head_sex=heads.sex.array)
    partners, children = (
        in_bands[in_bands.role == role].rename(columns={"age": f"{role}_age", "sex": f"{role}_sex"})
        for role in ("partner", "child")
    )
    return {
        "couples.csv": count(partners, "tract", "head_sex", "head_age", "partner_sex", "partner_age"),
        "children.csv": count(children, "tract", "head_age", "child_age"),
    }


# Counts of households and of persons, from sources that do not quite agree.


ASSEMBLE = """\
method = "assemble"
seed = 1
zone = "tract"

households = "households.csv"  # counts by type and size; they may be fractional
persons = "persons.csv"        # counts by relationship, sex and age band
couples = "couples.csv"        # optional; used as proportions
"""
AGE_LOWS = [0, 5, 15, 25, 35, 45, 55, 65, 75]


def assemble(region: Region) -> Example:
    households, persons = region
    wanted = count(households.assign(size=banded(households["size"], [1, 2, 3, 4, 5, 6])), "tract", "type", "size")
    pool = persons.assign(relationship=persons.role, age=banded(persons.age, AGE_LOWS))
    tables = {
        "households.csv": wanted.assign(count=(wanted["count"] * 1.02).round(2)),
        "persons.csv": count(pool, "tract", "relationship", "sex", "age"),
        "couples.csv": age_tables(persons, AGE_LOWS)["couples.csv"],
    }
    return Example({"project.toml": ASSEMBLE + RECIPES}, tables)


# Persons who know their household's type and size, but not each other.


GROUP = """\
method = "group"
seed = 1
zone = "tract"

persons = "persons.csv"    # each has a relationship, household_type and household_size
couples = "couples.csv"    # optional; used as proportions
children = "children.csv"  # optional; used as proportions
"""


def group(region: Region) -> Example:
    households, persons = region
    homes = households.iloc[persons.household_id - 1]
    loose = persons[["tract", "sex", "age", "employed"]].assign(
        relationship=persons.role, household_type=homes.type.array, household_size=homes["size"].array
    )
    tables = {"persons.csv": loose.sample(frac=1, random_state=0)} | age_tables(persons, list(range(0, 90, 5)))
    return Example({"project.toml": GROUP + RECIPES}, tables)


# Households, and totals for three years in which small households gain.


TRANSITION = """\
method = "transition"
seed = 1

households = "households.csv"
control_totals = "totals.csv"             # a row for each year and bin; age_of_head holds a group's index
characteristics = "characteristics.csv"  # the groups; new households draw their values within them
year = "2031-2033"
location = "block"                       # new households are unplaced: -1
"""
GROUP_LOWS = {"age_of_head": [0, 35, 65], "income": [0, 20_000, 35_000, 55_000, 80_000, 120_000], "workers": [0, 1, 2]}


def transition(region: Region) -> Example:
    households = region.households.rename(columns={"size": "persons", "head_age": "age_of_head"})
    households = households[["household_id", "block", "persons", "age_of_head", "workers", "income", "cars"]]
    groups = [
        (name, low, following - 1)
        for name, lows in GROUP_LOWS.items()
        for low, following in zip(lows, [*lows[1:], 0], strict=True)
    ]
    ages = np.searchsorted(GROUP_LOWS["age_of_head"], households.age_of_head, "right") - 1
    bins = households.assign(age_of_head=ages).groupby(["persons", "age_of_head"]).size().rename("now").reset_index()
    growth = 1.03 - 0.012 * bins.persons + 0.01 * bins.age_of_head
    totals = [
        bins.assign(year=2030 + step, total_number_of_households=(bins.now * growth**step).round().astype(int))
        for step in (1, 2, 3)
    ]
    tables = {
        "households.csv": households,
        "totals.csv": pd.concat(totals).drop(columns="now"),
        "characteristics.csv": pd.DataFrame(groups, columns=["characteristic", "min", "max"]),
    }
    return Example({"project.toml": TRANSITION}, tables)
