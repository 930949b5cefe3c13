"""The town and the travel survey of the example of fuse, in which everyone now gets a day."""

from fastpop.examples import Example, Region
from fastpop.methods.fuse import example as surveyed

PROJECT = """\
method = "schedule"
seed = 1

# The end of a chain: population.toml, homes.toml, work.toml and school.toml.
persons = { file = "school.toml", derive = { works = "workplace.notna()", pupil = "school.notna()" } }
who = "AGEP >= 5"

donors = "respondents.csv"
donor_id = "respondent"
donor_household = "household"  # so that a household's days belong together
weight = "weight"
exact = ["works", "pupil"]
match = [["AGEP", "age"], ["SEX", "sex"], ["VEH", "cars"]]

trips = { file = "trips.csv", derive = { distance = "1000 * kilometres" } }  # in metres, as x and y are
times = "hhmm"
places = "places.csv"  # where the other activities happen
crs = "EPSG:32610"
"""


def example(region: Region) -> Example:
    projects, tables = surveyed.example(region)
    del projects["plans.toml"]
    return Example(projects | {"project.toml": PROJECT}, tables)
