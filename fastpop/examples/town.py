"""One town for the whole chain. It starts from a survey in the codes of the PUMS, and each tract's buildings."""

import json
import math

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.examples.region import Example, Region, banded, count, make_region

PLACE = """\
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


def place(region: Region) -> Example:
    households, persons = in_pums_codes(region)
    surveyed = households.sample(min(len(households), SURVEYED), random_state=1)
    tracts = corners(region.households.tract)
    counted = households.assign(tract=region.households.tract, NP=banded(households.NP, [1, 2, 3, 4]))
    projects = {"project.toml": PLACE, "population.toml": POPULATION, "tracts.geojson": boundaries(tracts)}
    tables = {
        "survey_households.csv": surveyed,
        "survey_persons.csv": persons[persons.SERIALNO.isin(surveyed.SERIALNO)],
        "census.csv": count(counted, "tract", "NP", "dwelling"),
        "buildings.csv": buildings(region.households, tracts),
    }
    return Example(projects, tables)


# The same town, with workplaces and schools.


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
    x, y = (tracts.to_numpy()[rows] + rng.integers(1, SIDE, (count, 2))).T
    return pd.DataFrame({"tract": tracts.index[rows], "x": x, "y": y})


def assign(region: Region) -> Example:
    projects, tables = place(region)
    tracts = corners(region.households.tract)
    rng = np.random.default_rng(4)
    jobs = int(SPARE * region.persons.employed.sum()) + LEAST_SPARE
    workplaces = sites(tracts, jobs // JOBS + 1, rng)
    workplaces.insert(0, "workplace", workplaces.index + 1)
    workplaces["jobs"] = rng.multinomial(jobs, rng.dirichlet(np.ones(len(workplaces))))
    seats = {ages: SPARE * region.persons.age.between(*ends).sum() + LEAST_SPARE for ages, ends in AGES.items()}
    schools = sites(tracts, int(max(seats.values())) // PUPILS + 1, rng)
    schools.insert(0, "school", schools.index + 1)
    schools = pd.concat(schools.assign(ages=ages, seats=int(count / len(schools)) + 1) for ages, count in seats.items())

    at_random = 0.52 * SIDE * np.sqrt(len(tracts))  # the mean distance between two points of a square
    work = WORK.format(men=round(0.7 * at_random), women=round(0.6 * at_random))
    projects |= {"homes.toml": projects["project.toml"], "work.toml": work, "project.toml": SCHOOL}
    return Example(projects, tables | {"workplaces.csv": workplaces, "schools.csv": schools})


# A travel survey whose diaries give everyone a day.


FUSE = """\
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


def fuse(region: Region) -> Example:
    projects, tables = assign(region)
    rng = np.random.default_rng(6)
    respondents, trips = travel_survey(rng)
    tracts = corners(region.households.tract)
    places = pd.concat(sites(tracts, PLACES * len(tracts), rng).assign(kind=kind) for kind in ERRANDS)
    projects |= {"school.toml": projects["project.toml"], "project.toml": FUSE, "plans.toml": PLANS}
    return Example(projects, tables | {"respondents.csv": respondents, "trips.csv": trips, "places.csv": places})


# The same survey, with places for its errands.


SCHEDULE = """\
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


def schedule(region: Region) -> Example:
    projects, tables = fuse(region)
    del projects["plans.toml"]
    return Example(projects | {"project.toml": SCHEDULE}, tables)
