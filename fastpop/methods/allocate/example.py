"""Households and persons from two separate surveys, each synthesized and then joined."""

import pandas as pd

from fastpop.examples import Example, Region, banded, count

PROJECT = """\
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


def example(region: Region) -> Example:
    households, persons = described(region)
    projects = {
        "project.toml": PROJECT,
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
