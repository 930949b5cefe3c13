"""Census tables by block and tract, and others for cities that cut across both."""

import json

import numpy as np
import pandas as pd

from fastpop.examples import LEVELS, Example, Region, banded, count
from fastpop.methods.synthesize.example import survey, wide

CITY_BLOCKS = 21.5  # the length of a city, in a town whose blocks stand in one street
STREET_BLOCKS = 20  # in each row of the map
BLOCK_METRES = 100.0

PROJECT = """\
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


def example(region: Region) -> Example:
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
    return Example({"project.toml": PROJECT} | maps, tables)
