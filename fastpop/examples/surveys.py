"""The examples that weight or copy a survey, to census tables at three levels."""

import json

import numpy as np
import pandas as pd

from fastpop.examples.region import LEVELS, Example, Region, banded, count

SYNTHESIZE = """\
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


def synthesize(region: Region) -> Example:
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
    return Example({"project.toml": SYNTHESIZE}, tables)


# The survey and census tables of synthesis, to be weighted and not copied.


def fit_weights(region: Region) -> Example:
    project = SYNTHESIZE.replace('"synthesize"', '"fit_weights"')
    return Example({"project.toml": project}, synthesize(region).tables)


# Census tables by block and tract, and others for cities that cut across both.


CITY_BLOCKS = 21.5  # the length of a city, in a town whose blocks stand in one street
STREET_BLOCKS = 20  # in each row of the map
BLOCK_METRES = 100.0

CROSSWALKS = """\
method = "synthesize"
seed = 1

households = "households.csv"
persons = "persons.csv"
household_id = "survey_id"
weight = "weight"

geography = "geography.csv"
levels = ["district", "tract", "block"]
sample_level = "district"
boundaries = "blocks.geojson"

[[crosswalks]]  # as from: fastpop crosswalk blocks.geojson cities.geojson --zone block --level city
table = "crosswalk.csv"
level = "city"
share = "share"  # of the block's area: a first guess, which the cities' controls overrule
boundaries = "cities.geojson"

[[controls]]
table = "blocks.csv"
level = "block"
total = "households"

[[controls]]
table = "tracts.csv"
level = "tract"
columns.houses = "dwelling == 'house'"
columns.flats = "dwelling == 'flat'"

[[controls]]
table = "cities.csv"
level = "city"
total = "households"

[[controls]]
table = "cities.csv"
level = "city"
columns.income_low = "income < 35000"
columns.income_middle = "35000 <= income < 80000"
columns.income_high = "income >= 80000"

[[controls]]
table = "ages.csv"
level = "city"
unit = "persons"
by = ["age"]
"""


def _features(parts: pd.DataFrame, level: str) -> str:
    """The street is folded into rows."""
    rows, wests = np.divmod(parts["west"], STREET_BLOCKS)
    rows, wests, easts = (BLOCK_METRES * side for side in (rows, wests, wests + parts["share"]))
    features = [
        {
            "type": "Feature",
            "properties": {level: zone},
            "geometry": {"type": "Polygon", "coordinates": [[[w, r], [e, r], [e, top], [w, top], [w, r]]]},
        }
        for zone, r, top, w, e in zip(parts[level].tolist(), rows, rows + BLOCK_METRES, wests, easts, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def crosswalks(region: Region) -> Example:
    households, persons = region
    sample = survey(region, 0.08)
    blocks = count(households, *LEVELS).rename(columns={"count": "households"})
    numbers = np.arange(len(blocks))

    def city(positions: np.ndarray) -> np.ndarray:
        return np.char.add("City ", (positions // CITY_BLOCKS + 1).astype(int).astype(str))

    # Households crowd towards the east of their block, so its area is a poor guide to them.
    west = households.block.map(pd.Series(numbers, blocks.block)).to_numpy()
    households = households.assign(city=city(west + np.sqrt(np.random.default_rng(2).random(len(west)))))
    persons = persons.assign(city=households.city.to_numpy()[persons.household_id - 1])
    halves = pd.DataFrame({"block": blocks.block.repeat(2), "west": np.arange(2 * len(blocks)) / 2, "share": 0.5})
    halves["city"] = city(halves.west.to_numpy())
    parts = halves.groupby(["block", "city"], as_index=False, sort=False).agg({"west": "min", "share": "sum"})

    incomes = banded(households.income, [0, 35_000, 80_000])
    cities = wide(households, "city", incomes, ["income_low", "income_middle", "income_high"])
    cities.insert(0, "households", cities.sum(axis=1))
    tables = {
        "households.csv": sample.households,
        "persons.csv": sample.persons,
        "geography.csv": blocks[LEVELS],
        "crosswalk.csv": parts[["block", "city", "share"]],
        "blocks.csv": blocks[["block", "households"]],
        "tracts.csv": wide(households, "tract", households.dwelling, ["flats", "houses"]).reset_index(),
        "cities.csv": cities.reset_index(),
        "ages.csv": count(persons.assign(age=banded(persons.age, [0, 18, 35, 65])), "city", "age"),
    }
    maps = {
        "blocks.geojson": _features(blocks.assign(west=numbers, share=1.0), "block"),
        "cities.geojson": _features(parts, "city"),
    }
    return Example({"project.toml": CROSSWALKS} | maps, tables)
