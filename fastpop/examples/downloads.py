"""A made-up state in the Census Bureau's formats, as if it had been downloaded."""

import csv
import filecmp
import math
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from fastpop.errors import InputError
from fastpop.examples.region import make_region
from fastpop.interop.census.commutes import AT_HOME
from fastpop.interop.census.recipes import TableRecipe, read_recipes
from fastpop.interop.census.region import SUMMARY_LEVELS
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.drafts import DRAFTS, drafting
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.table import Table

STATE = "99"
HOUSEHOLDS = 12_000
QUARTERS_SHARE = 0.03  # of the households' number
VACANT_SHARE = 0.06
SAMPLE_SHARE = 0.15
INFLATION = 1_020_000  # ADJINC, in millionths
LEAST_MARGIN = 12  # the Bureau's, for an estimate of 0
MODES = {1: 0.75, 2: 0.08, 9: 0.02, 10: 0.05, AT_HOME: 0.1}  # car, bus, bicycle and on foot, with their shares
BLOCKS = 8  # in a block group
SOUTH_WEST = np.array([-100.0, 40.0])
GROUP_DEGREES = 0.015  # the side of a block group
TABLES = {"B25009": "block_group", "B01001": "block_group", "P5": "block_group", "B19001": "tract", "B08201": "tract"}


def make_records(households: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return everybody's housing and person records, with their zones."""
    homes, members = make_region(households, block_size=300, blocks=4, tracts=5)
    rng = np.random.default_rng(0)
    tract = STATE + "001" + (homes.tract * 100).astype(str).str.zfill(6)
    housing = pd.DataFrame(
        {
            "PUMA": (homes.district * 100).astype(str).str.zfill(5),
            "tract": tract,
            "block_group": tract + ((homes.block - 1) % 4 + 1).astype(str),
            "TYPEHUGQ": 1,
            "NP": homes["size"],
            "TEN": np.where(rng.random(households) < np.where(homes.dwelling == "house", 0.8, 0.2), 1, 3),
            "BLD": np.where(homes.dwelling == "house", 2, 7),
            "VEH": homes.cars,
            "HHT": np.where(homes["size"] == 1, 4, np.where(homes.type == "complex", 5, 1)),
            "HINCP": homes.income,
        }
    )
    places = housing[["PUMA", "tract", "block_group"]]
    quarters = places.sample(frac=QUARTERS_SHARE, random_state=1).assign(NP=1)
    quarters["TYPEHUGQ"] = rng.integers(2, 4, len(quarters))
    vacant = places.sample(frac=VACANT_SHARE, random_state=2).assign(TYPEHUGQ=1, NP=0, BLD=2)
    housing = pd.concat([housing, quarters, vacant], ignore_index=True).convert_dtypes().assign(ADJINC=INFLATION)
    housing.insert(
        0, "SERIALNO", np.where(housing.TYPEHUGQ == 1, "2023HU", "2023GQ") + housing.index.astype(str).str.zfill(7)
    )
    residents = pd.DataFrame(
        {
            "household_id": households + 1 + np.arange(len(quarters)),
            "age": np.where(quarters.TYPEHUGQ == 2, 85, 20),
            "sex": rng.choice(["female", "male"], len(quarters)),
            "employed": 0,
        }
    )
    people = pd.concat([members, residents], ignore_index=True)
    persons = housing.iloc[people.household_id - 1][["SERIALNO", "PUMA", "tract", "block_group"]].reset_index(drop=True)
    persons["SPORDER"] = people.groupby("household_id").cumcount() + 1
    persons["AGEP"] = people.age
    persons["SEX"] = np.where(people.sex == "male", 1, 2)
    persons["ESR"] = pd.Series(np.where(people.employed, 1, 6), dtype="Int64").where(people.age >= 16)
    works = persons.ESR.eq(1).fillna(False)
    persons["JWTRNS"] = pd.Series(rng.choice(list(MODES), len(persons), p=list(MODES.values())), dtype="Int64").where(
        works
    )
    minutes = pd.Series(np.ceil(rng.gamma(3, 8, len(persons))), dtype="Int64")
    persons["JWMNP"] = minutes.where(works & persons.JWTRNS.ne(AT_HOME).fillna(False))
    return housing, persons


def lodes_files(persons: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the blocks with their coordinates, and the commutes between them, which are mostly to near ones."""
    rng = np.random.default_rng(1)
    groups, group_of = np.unique(persons.block_group, return_inverse=True)
    blocks = np.char.add(
        np.repeat(groups.astype(str), BLOCKS), np.tile([f"{block:03}" for block in range(BLOCKS)], len(groups))
    )
    corners = np.repeat(np.divmod(np.arange(len(groups)), math.isqrt(len(groups))), BLOCKS, axis=1).T
    lon, lat = (SOUTH_WEST + GROUP_DEGREES * (corners + rng.random(corners.shape))).round(7).T
    homes = (BLOCKS * group_of + rng.integers(BLOCKS, size=len(persons)))[persons.JWMNP.notna()]
    works = (homes + np.round(3 * BLOCKS * rng.standard_t(3, len(homes))).astype(int)) % len(blocks)
    commutes = pd.DataFrame({"w_geocode": blocks[works], "h_geocode": blocks[homes]}).value_counts(sort=False)
    return {
        "xx_xwalk.csv.gz": pd.DataFrame({"tabblk2020": blocks, "blklatdd": lat, "blklondd": lon}),
        "xx_od_main_JT00_2022.csv.gz": commutes.rename("S000").reset_index(),
    }


def tabulate_lines(recipe: TableRecipe, housing: pd.DataFrame, persons: pd.DataFrame, level: str) -> pd.DataFrame:
    """Return a table's counts by zone, with a column for each line's number."""
    workers = persons.ESR.isin([1, 4]).groupby(persons.SERIALNO).sum()
    rows = {
        "households": housing[(housing.TYPEHUGQ == 1) & ((housing.NP > 0) | recipe.with_vacant)],
        QUARTERS: housing[housing.TYPEHUGQ > 1],
        "persons": persons,
    }[recipe.unit]
    if recipe.unit == "households":
        rows = rows.assign(income=rows.HINCP * INFLATION / 1e6, workers=rows.SERIALNO.map(workers))
    evaluator = Evaluator(Table(rows, recipe.table))
    path = [evaluator.matches(recipe.universe or "True", "")[0]]
    counted = {1: path[0]}
    for number, depth, _, condition in recipe.lines:
        path[depth:] = [path[depth - 1] & evaluator.matches(condition, "")[0]]
        counted[number] = path[depth]
    return pd.DataFrame(counted).groupby(rows[level].to_numpy()).sum().reindex(housing[level].unique(), fill_value=0)


def as_downloaded(recipe: TableRecipe, counts: pd.DataFrame, level: str) -> pd.DataFrame:
    """Lay a table out as data.census.gov does, with a row of labels under the header."""
    prefix = next(code for code, summary_level in SUMMARY_LEVELS.items() if summary_level == level)
    labels = {1: "Total:"} | {number: f"Total:!!{label}" for number, _, label, _ in recipe.lines}
    columns = {"GEO_ID": ["Geography", *(f"{prefix}0000US" + counts.index)]}
    for number, label in labels.items():
        line = f"{recipe.table}_{number:03}"
        if recipe.table.startswith("P"):
            columns[f"{line}N"] = [f" !!{label}", *counts[number]]
        else:
            columns[f"{line}E"] = [f"Estimate!!{label}", *counts[number]]
            columns[f"{line}M"] = [f"Margin of Error!!{label}", *(LEAST_MARGIN + np.sqrt(counts[number]).astype(int))]
    return pd.DataFrame(columns)


def write_downloads(folder: Path, households: int = HOUSEHOLDS) -> None:
    """A folder that has these very downloads already is left as it is, so that an interrupted demo can be repeated."""
    with drafting(folder) as drafts:
        _write_downloads(drafts, households)
        for path in folder.iterdir():
            draft = drafts / path.name
            if path.name != DRAFTS and not (
                draft.is_file() and path.is_file() and filecmp.cmp(draft, path, shallow=False)
            ):
                raise InputError(f"{folder} is not empty, so the example is not written there. Choose another folder.")


def _write_downloads(folder: Path, households: int) -> None:
    housing, persons = make_records(households)
    recipes = read_recipes(folder)
    for name, level in TABLES.items():
        table = as_downloaded(recipes[name], tabulate_lines(recipes[name], housing, persons, level), level)
        survey = "DECENNIALPL2020" if name.startswith("P") else "ACSDT5Y2023"
        table.to_csv(folder / f"{survey}.{name}-Data.csv", index=False, encoding="utf-8-sig", quoting=csv.QUOTE_ALL)
    tracts = housing.drop_duplicates("tract")
    crosswalk = {
        "STATEFP": STATE,
        "COUNTYFP": tracts.tract.str[2:5],
        "TRACTCE": tracts.tract.str[5:],
        "PUMA5CE": tracts.PUMA,
    }
    pd.DataFrame(crosswalk).to_csv(folder / "2020_Census_Tract_to_2020_PUMA.txt", index=False)
    for name, table in lodes_files(persons).items():
        table.to_csv(folder / name, index=False, compression={"method": "gzip", "mtime": 0})
    weight = round(1 / SAMPLE_SHARE)
    sample = housing.sample(frac=SAMPLE_SHARE, random_state=3).sort_index()
    records = {
        "h": sample.assign(WGTP=weight * (sample.TYPEHUGQ == 1)),
        "p": persons[persons.SERIALNO.isin(sample.SERIALNO)].assign(PWGTP=weight),
    }
    for letter, rows in records.items():
        rows = rows.drop(columns=["tract", "block_group"]).assign(STATE=STATE)
        with zipfile.ZipFile(folder / f"csv_{letter}xx.zip", "w") as archive:  # a ZipInfo has no time of day
            archive.writestr(
                zipfile.ZipInfo(f"psam_{letter}{STATE}.csv"), rows.to_csv(index=False), zipfile.ZIP_DEFLATED
            )
