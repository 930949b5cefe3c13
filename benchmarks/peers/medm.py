"""Fits one PUMA with pymedm, in its own environment.

Usage: medm.py FOLDER. Reads the tables of a project like `knox`, and writes pymedm.parquet: a row for each sample
row, and a column for each block group. The last line printed is the seconds spent in fitting alone.
"""

import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
from pymedm import PMEDM

STANDARD_ERRORS = 1.645  # in a 90% margin of error


def main(folder):
    folder = Path(folder)
    project = tomllib.loads((folder / "project.toml").read_text())
    sample, tables = pd.read_parquet(folder / project["households"]), {}
    for control in project["controls"][1:]:
        table = pd.read_csv(folder / control["table"], dtype={control["level"]: str}).set_index(control["level"])
        columns = list(control["columns"])
        errors = table[[control["moe"][column] for column in columns]].set_axis(columns, axis=1) / STANDARD_ERRORS
        tables[control["level"]] = table[columns].sort_index(), errors.sort_index()
    (tracts, tract_errors), (groups, group_errors) = tables["tract"], tables["block_group"]
    started = time.perf_counter()
    identifiers, weights = sample[project["household_id"]].to_numpy(), sample[project["weight"]].to_numpy()
    fit = PMEDM(2019, identifiers, weights, sample[columns], tracts, groups, tract_errors, group_errors)
    fit.solve()
    allocation = pd.DataFrame(fit.almat, columns=groups.index)
    seconds = time.perf_counter() - started
    allocation.to_parquet(folder / "pymedm.parquet")
    print(seconds)


main(*sys.argv[1:])
