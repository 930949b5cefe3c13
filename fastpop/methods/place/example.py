"""A survey in the codes of the PUMS, the buildings of each tract, and the tracts' boundaries."""

import json
import math

import numpy as np
import pandas as pd

from fastpop.examples import Example, Region, banded, count

PROJECT = """\
method = "place"
seed = 1
zone = "tract"

households = "population.toml"  # a project may stand where a table goes, and brings its persons
buildings = "buildings.csv"
boundaries = "tracts.geojson"   # for the report's maps. Without buildings, households get random points

location = "building_id"
units = "dwellings"
match = [["dwelling", "kind"]]  # household column, building column; the last pair is dropped first
rank = ["HINCP", "value"]
correlation = 0.3               # richer households tend to dearer dwellings
carry = ["x", "y"]
"""
POPULATION = """\
method = "synthesize"
households = "survey_households.csv"
persons = "survey_persons.csv"
household_id = "SERIALNO"
levels = ["tract"]

[[controls]]
table = "census.csv"
level = "tract"
by = ["NP", "dwelling"]
"""
SURVEYED = 2000  # households
SIDE = 1000  # of a tract, in metres
ORIGIN = 500_000, 4_000_000
VACANT = 0.08  # dwellings for each household
FLATS = 12  # in a building


def in_pums_codes(region: Region) -> Region:
    households, persons = region
    rng = np.random.default_rng(2)
    age = persons.age.to_numpy()
    employed = persons.employed.to_numpy() == 1
    in_college = (age >= 18) & (age < 25) & (rng.random(len(age)) < 0.4)
    members = {
        "SERIALNO": persons.household_id,
        "AGEP": age,
        "SEX": np.where(persons.sex == "male", 1, 2),
        "ESR": pd.Series(np.where(employed, 1, 6), dtype="Int64").where(age >= 16),
        "WKHP": pd.Series(rng.choice([20, 40, 40, 45], len(age)), dtype="Int64").where(employed),
        "WKWN": pd.Series(rng.choice([20, 52, 52, 52], len(age)), dtype="Int64").where(employed),
        "SCHG": pd.Series(np.minimum(age - 3, 15), dtype="Int64").where(in_college | ((age >= 4) & (age < 18))),
    }
    is_male = persons.sex[persons.role == "head"].to_numpy() == "male"
    kinds = [households.type == kind for kind in ("single", "complex", "single_parent")]
    homes = {
        "SERIALNO": households.household_id,
        "NP": households["size"],
        "HHT": np.select(kinds, [np.where(is_male, 4, 6), np.where(is_male, 5, 7), np.where(is_male, 2, 3)], 1),
        "HINCP": households.income,
        "VEH": households.cars,
        "dwelling": households.dwelling,
    }
    return Region(pd.DataFrame(homes), pd.DataFrame(members))


def corners(tracts: pd.Series) -> pd.DataFrame:
    """Return the south-west corner of each tract. They are squares, in rows."""
    names = np.unique(tracts)
    row, column = np.divmod(np.arange(len(names)), math.isqrt(len(names) - 1) + 1)
    return pd.DataFrame({"x": ORIGIN[0] + SIDE * column, "y": ORIGIN[1] + SIDE * row}, names)


def boundaries(tracts: pd.DataFrame) -> str:
    square = SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    features = [
        {
            "type": "Feature",
            "properties": {"tract": tract},
            "geometry": {"type": "Polygon", "coordinates": [(corner + square).tolist()]},
        }
        for tract, corner in zip(tracts.index.tolist(), tracts.to_numpy(), strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def buildings(households: pd.DataFrame, tracts: pd.DataFrame) -> pd.DataFrame:
    rng = np.random.default_rng(3)
    needed = count(households, "tract", "dwelling")
    units = np.where(needed.dwelling == "flat", FLATS, 1)
    rows = np.repeat(np.arange(len(needed)), np.ceil(needed["count"] * (1 + VACANT) / units).astype(int))
    tract = needed.tract.to_numpy()[rows]
    x, y = (tracts.loc[tract].to_numpy() + rng.integers(1, SIDE, (len(rows), 2))).T
    columns = {"building_id": np.arange(1, len(rows) + 1), "tract": tract, "kind": needed.dwelling.array.take(rows)}
    value = 1000 * rng.lognormal(5.5, 0.4, len(rows)).astype(np.int64)
    return pd.DataFrame(columns | {"dwellings": units[rows], "value": value, "x": x, "y": y})


def example(region: Region) -> Example:
    households, persons = in_pums_codes(region)
    surveyed = households.sample(min(len(households), SURVEYED), random_state=1)
    tracts = corners(region.households.tract)
    counted = households.assign(tract=region.households.tract, NP=banded(households.NP, [1, 2, 3, 4]))
    projects = {"project.toml": PROJECT, "population.toml": POPULATION, "tracts.geojson": boundaries(tracts)}
    tables = {
        "survey_households.csv": surveyed,
        "survey_persons.csv": persons[persons.SERIALNO.isin(surveyed.SERIALNO)],
        "census.csv": count(counted, "tract", "NP", "dwelling"),
        "buildings.csv": buildings(region.households, tracts),
    }
    return Example(projects, tables)
