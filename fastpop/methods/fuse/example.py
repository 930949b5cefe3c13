"""The town of the example of assign, and a travel survey whose diaries give everyone a day."""

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.examples import Example, Region, banded, make_region
from fastpop.methods.assign import example as town
from fastpop.methods.place import example as homes

PROJECT = """\
method = "fuse"
seed = 1

# The end of a chain: population.toml, homes.toml, work.toml and school.toml.
persons = { file = "school.toml", derive = { works = "workplace.notna()", pupil = "school.notna()" } }
who = "AGEP >= 5"

donors = "respondents.csv"
donor_id = "respondent"
weight = "weight"

exact = ["works", "pupil"]  # so that nobody gets a commute without a workplace
match = [["AGEP", "age"], ["SEX", "sex"], ["VEH", "cars"], ["HINCP", "income"]]  # the survey's ages are bands
donate = ["trips", "kilometres", "main_mode"]
"""
PLANS = """\
# For: fastpop export output --to matsim --plans plans.toml -o matsim
donor_id = "respondent"
trips = { file = "trips.csv", derive = { distance = "1000 * kilometres" } }  # in metres, as x and y are
times = "hhmm"
places = "places.csv"  # where the other activities happen
"""
RESPONDING = 1500  # households
ERRANDS = ["shop", "leisure"]
PLACES = 6  # of each kind, in a tract


def _clock(minutes: Array) -> Array:
    return np.asarray(minutes // 60 % 24 * 100 + minutes % 60)


def travel_survey(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the respondents and their trips. A day is a commute, an errand, both or neither."""
    households, persons = make_region(RESPONDING, seed=5)
    persons = persons[persons.age >= 5].merge(households[["household_id", "cars", "income"]])
    count = len(persons)
    works, pupil = persons.employed.to_numpy() == 1, persons.age.to_numpy() <= 17
    drives = ~pupil & (rng.random(count) < np.array([0.05, 0.6, 0.85])[persons.cars.clip(upper=2)])
    modes = np.where(drives, "car", rng.choice(["walk", "bike", "pt"], count))
    kilometres = np.round(rng.lognormal(np.where(drives, 0.5, -0.4), 0.4), 1)
    commutes = (works | pupil) & (rng.random(count) < 0.9)
    errand = rng.random(count) < np.where(commutes, 0.3, 0.8 - 0.005 * persons.age)
    leaves = rng.integers(420, 540, count)
    returns = np.where(commutes, leaves + rng.integers(360, 540, count), leaves + rng.integers(60, 420, count))
    legs = [
        (commutes, leaves, np.where(pupil, "school", "work")),
        (errand, returns, rng.choice(ERRANDS, count)),
        (commutes | errand, returns + errand * rng.integers(40, 150, count), np.full(count, "home")),
    ]
    ids = {"respondent": np.arange(1, count + 1)}
    trips = pd.concat(
        pd.DataFrame(
            ids
            | {"start": _clock(start), "end": _clock(start + 15), "purpose": purpose}
            | {"mode": modes, "kilometres": kilometres}
        )[is_made]
        for is_made, start, purpose in legs
    ).sort_values("respondent", kind="stable")
    made = np.bincount(trips.respondent, minlength=count + 1)[1:]
    columns = {
        "household": persons.household_id,
        "weight": rng.integers(60, 140, count),
        "works": works,
        "pupil": pupil,
    }
    columns |= {"age": banded(persons.age, [5, 11, 18, 30, 45, 65, 75]), "sex": np.where(persons.sex == "male", 1, 2)}
    columns |= {"cars": persons.cars, "income": persons.income, "trips": made}
    answers = {"kilometres": np.round(made * kilometres, 1), "main_mode": np.where(made > 0, modes, "none")}
    return pd.DataFrame(ids | columns | answers), trips


def example(region: Region) -> Example:
    projects, tables = town.example(region)
    rng = np.random.default_rng(6)
    respondents, trips = travel_survey(rng)
    tracts = homes.corners(region.households.tract)
    places = pd.concat(town.sites(tracts, PLACES * len(tracts), rng).assign(kind=kind) for kind in ERRANDS)
    projects |= {"school.toml": projects["project.toml"], "project.toml": PROJECT, "plans.toml": PLANS}
    return Example(projects, tables | {"respondents.csv": respondents, "trips.csv": trips, "places.csv": places})
