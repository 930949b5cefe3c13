"""Counts of households and of persons, from sources that do not quite agree."""

from fastpop.examples import Example, Region, banded, count
from fastpop.methods.pools.example import RECIPES, age_tables

PROJECT = """\
method = "assemble"
seed = 1
zone = "tract"

households = "households.csv"  # counts by type and size; they may be fractional
persons = "persons.csv"        # counts by relationship, sex and age band
couples = "couples.csv"        # optional; used as proportions
"""
LOWS = [0, 5, 15, 25, 35, 45, 55, 65, 75]


def example(region: Region) -> Example:
    households, persons = region
    wanted = count(households.assign(size=banded(households["size"], [1, 2, 3, 4, 5, 6])), "tract", "type", "size")
    pool = persons.assign(relationship=persons.role, age=banded(persons.age, LOWS))
    tables = {
        "households.csv": wanted.assign(count=(wanted["count"] * 1.02).round(2)),
        "persons.csv": count(pool, "tract", "relationship", "sex", "age"),
        "couples.csv": age_tables(persons, LOWS)["couples.csv"],
    }
    return Example({"project.toml": PROJECT + RECIPES}, tables)
