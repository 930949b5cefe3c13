"""A survey and census tables at three levels."""

import numpy as np
import pandas as pd

from fastpop.examples import LEVELS, Example, Region, banded, count

PROJECT = """\
method = "synthesize"
seed = 1

# The sample: a survey of households and their members.
households = "households.csv"
persons = "persons.csv"
household_id = "survey_id"
weight = "weight"

geography = "geography.csv"
levels = ["district", "tract", "block"]  # coarse to fine
sample_level = "district"                # a block draws on the survey of its own district

[[controls]]  # a total is always met exactly
table = "blocks.csv"
level = "block"
total = "households"

[[controls]]  # a wide table: a column for each category, and the condition that it counts
table = "blocks.csv"
level = "block"
importance = 5  # where controls conflict, the misses fall on the others
columns.size_1 = "size == 1"
columns.size_2 = "size == 2"
columns.size_3 = "size == 3"
columns.size_4_plus = "size >= 4"

[[controls]]
table = "tracts.csv"
level = "tract"
columns.income_low = "income < 35000"
columns.income_middle = "35000 <= income < 80000"
columns.income_high = "income >= 80000"

[[controls]]
table = "tracts.csv"
level = "tract"
columns.houses = "dwelling == 'house'"
columns.flats = "dwelling == 'flat'"

[[controls]]  # a long table: a row for each zone and category
table = "ages.csv"
level = "tract"
unit = "persons"
by = ["sex", "age"]

[[controls]]
table = "districts.csv"
level = "district"
unit = "persons"
columns.employed = "employed == 1"
"""


def survey(region: Region, share: float, least: int = 300) -> Region:
    """Draw households from each district, with weights."""
    households = region.households
    sizes = households.groupby("district").district.transform("size")
    chance = (least / sizes).clip(share, 1) * np.where(households.dwelling == "flat", 0.8, 1)
    drawn = households.assign(weight=(1 / chance).round(2))[np.random.default_rng(1).random(len(sizes)) < chance]
    members = region.persons[region.persons.household_id.isin(drawn.household_id)]
    rename = {"household_id": "survey_id"}
    return Region(
        drawn.drop(columns=LEVELS[1:]).rename(columns=rename),
        members.drop(columns=["person_id", *LEVELS]).rename(columns=rename),
    )


def wide(frame: pd.DataFrame, level: str, categories: pd.Series, names: list[str]) -> pd.DataFrame:
    counts = frame.groupby([frame[level], categories], observed=False).size().unstack()
    return counts.set_axis(names, axis=1)


def example(region: Region) -> Example:
    households, persons = region
    sample = survey(region, 0.08)
    blocks = wide(
        households, "block", banded(households["size"], [1, 2, 3, 4]), ["size_1", "size_2", "size_3", "size_4_plus"]
    )
    blocks.insert(0, "households", blocks.sum(axis=1))
    incomes = wide(
        households,
        "tract",
        banded(households.income, [0, 35_000, 80_000]),
        ["income_low", "income_middle", "income_high"],
    )
    tables = {
        "households.csv": sample.households,
        "persons.csv": sample.persons,
        "geography.csv": households[LEVELS].drop_duplicates(),
        "blocks.csv": blocks.reset_index(),
        "tracts.csv": incomes.join(wide(households, "tract", households.dwelling, ["flats", "houses"])).reset_index(),
        "ages.csv": count(persons.assign(age=banded(persons.age, [0, 18, 35, 65])), "tract", "sex", "age"),
        "districts.csv": persons.groupby("district").employed.sum().reset_index(),
    }
    return Example({"project.toml": PROJECT}, tables)
