"""The town of the example of place, with workplaces and schools."""

import numpy as np
import pandas as pd

from fastpop.examples import Example, Region
from fastpop.methods.place import example as homes

WORK = """\
method = "assign"
seed = 1

persons = "homes.toml"  # any project, whose households come along
who = "ESR.fillna(0) == 1"
zone = "tract"

destinations = "workplaces.csv"
location = "workplace"
capacity = "jobs"
carry = ["x", "y", "tract"]

by = "SEX"
mean_distance = {{ 1 = {men}, 2 = {women} }}  # in metres, as x and y are. A gravity model is calibrated to them
"""
SCHOOL = """\
method = "assign"
seed = 1

persons = "work.toml"  # which has given the adults their workplaces
who = "5 <= AGEP <= 17"
zone = "tract"
boundaries = "tracts.geojson"

# With neither flows nor a mean distance, the total distance is the least that the seats allow.
destinations = "schools.csv"  # a row for each school and band of ages
location = "school"
capacity = "seats"
match = [["AGEP", "ages"]]
carry = ["x", "y", "tract"]
"""
JOBS = 25  # at a typical workplace
PUPILS = 150  # in each band of a school
SPARE = 1.25  # seats for each person
LEAST_SPARE = 40  # seats, since a small town's sample strays further from its truth
AGES = {"5-10": (5, 10), "11-17": (11, 17)}


def sites(tracts: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return points that are spread evenly over the tracts."""
    rows = np.arange(count) * len(tracts) // count
    x, y = (tracts.to_numpy()[rows] + rng.integers(1, homes.SIDE, (count, 2))).T
    return pd.DataFrame({"tract": tracts.index[rows], "x": x, "y": y})


def example(region: Region) -> Example:
    projects, tables = homes.example(region)
    tracts = homes.corners(region.households.tract)
    rng = np.random.default_rng(4)
    jobs = int(SPARE * region.persons.employed.sum()) + LEAST_SPARE
    workplaces = sites(tracts, jobs // JOBS + 1, rng)
    workplaces.insert(0, "workplace", workplaces.index + 1)
    workplaces["jobs"] = rng.multinomial(jobs, rng.dirichlet(np.ones(len(workplaces))))
    seats = {ages: SPARE * region.persons.age.between(*ends).sum() + LEAST_SPARE for ages, ends in AGES.items()}
    schools = sites(tracts, int(max(seats.values())) // PUPILS + 1, rng)
    schools.insert(0, "school", schools.index + 1)
    schools = pd.concat(schools.assign(ages=ages, seats=int(count / len(schools)) + 1) for ages, count in seats.items())

    at_random = 0.52 * homes.SIDE * np.sqrt(len(tracts))  # the mean distance between two points of a square
    work = WORK.format(men=round(0.7 * at_random), women=round(0.6 * at_random))
    projects |= {"homes.toml": projects["project.toml"], "work.toml": work, "project.toml": SCHOOL}
    return Example(projects, tables | {"workplaces.csv": workplaces, "schools.csv": schools})
