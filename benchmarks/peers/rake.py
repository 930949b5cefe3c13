"""Rakes a sample with another package, in that package's own environment.

Usage: rake.py {leafblower,rimpy} FOLDER. Reads sample.parquet and a table of shares for each of its columns, and
writes PACKAGE.parquet. The last line printed is the seconds spent in raking alone.
"""

import sys
import time
from importlib import import_module
from pathlib import Path

import pandas as pd

TOLERANCE = 1e-8  # in a share


def main(name, folder):
    package, folder = import_module(name), Path(folder)
    sample = pd.read_parquet(folder / "sample.parquet")
    targets = {column: pd.read_csv(folder / f"{column}.csv", index_col=0)["count"].to_dict() for column in sample}
    started = time.perf_counter()
    if name == "leafblower":
        options = {"max_weight": 1e9, "attach_weights": False, "convergence": {"absolute": TOLERANCE}}
        weights = package.harvest(sample, targets, **options)["weights"]
    else:
        # It takes numbers, not text.
        codes = {column: pd.Categorical(sample[column], list(targets[column])).codes for column in sample}
        shares = {column: dict(enumerate(own.values())) for column, own in targets.items()}
        weights = package.rake(pd.DataFrame(codes).astype("int64"), shares)["weight"]
    seconds = time.perf_counter() - started
    pd.DataFrame({"weight": weights}).to_parquet(folder / f"{name}.parquet")
    print(seconds)


main(*sys.argv[1:])
