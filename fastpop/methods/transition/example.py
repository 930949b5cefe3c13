"""Households, and totals for three years in which small households gain."""

import numpy as np
import pandas as pd

from fastpop.examples import Example, Region

PROJECT = """\
method = "transition"
seed = 1

households = "households.csv"
control_totals = "totals.csv"             # a row for each year and bin; age_of_head holds a group's index
characteristics = "characteristics.csv"  # the groups; new households draw their values within them
year = "2031-2033"
location = "block"                       # new households are unplaced: -1
"""
LOWS = {"age_of_head": [0, 35, 65], "income": [0, 20_000, 35_000, 55_000, 80_000, 120_000], "workers": [0, 1, 2]}


def example(region: Region) -> Example:
    households = region.households.rename(columns={"size": "persons", "head_age": "age_of_head"})
    households = households[["household_id", "block", "persons", "age_of_head", "workers", "income", "cars"]]
    groups = [
        (name, low, following - 1)
        for name, lows in LOWS.items()
        for low, following in zip(lows, [*lows[1:], 0], strict=True)
    ]
    ages = np.searchsorted(LOWS["age_of_head"], households.age_of_head, "right") - 1
    bins = households.assign(age_of_head=ages).groupby(["persons", "age_of_head"]).size().rename("now").reset_index()
    growth = 1.03 - 0.012 * bins.persons + 0.01 * bins.age_of_head
    totals = [
        bins.assign(year=2030 + step, total_number_of_households=(bins.now * growth**step).round().astype(int))
        for step in (1, 2, 3)
    ]
    tables = {
        "households.csv": households,
        "totals.csv": pd.concat(totals).drop(columns="now"),
        "characteristics.csv": pd.DataFrame(groups, columns=["characteristic", "min", "max"]),
    }
    return Example({"project.toml": PROJECT}, tables)
