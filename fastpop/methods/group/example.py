"""Persons who know their household's type and size, but not each other."""

from fastpop.examples import Example, Region
from fastpop.methods.pools.example import RECIPES, age_tables

PROJECT = """\
method = "group"
seed = 1
zone = "tract"

persons = "persons.csv"    # each has a relationship, household_type and household_size
couples = "couples.csv"    # optional; used as proportions
children = "children.csv"  # optional; used as proportions
"""


def example(region: Region) -> Example:
    households, persons = region
    homes = households.iloc[persons.household_id - 1]
    loose = persons[["tract", "sex", "age", "employed"]].assign(
        relationship=persons.role, household_type=homes.type.array, household_size=homes["size"].array
    )
    tables = {"persons.csv": loose.sample(frac=1, random_state=0)} | age_tables(persons, list(range(0, 90, 5)))
    return Example({"project.toml": PROJECT + RECIPES}, tables)
