"""A hot deck as modellers write it: one of the five nearest donors, on standardised columns. Usage: PROJECT FOLDER."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

NEAREST = 5

project, folder = map(Path, sys.argv[1:])
keys = tomllib.loads(project.read_text())
households, donors = (
    (pd.read_parquet if keys[name].endswith("parquet") else pd.read_csv)(project.with_name(keys[name]))
    for name in ("households", "donors")
)
points = pd.get_dummies(pd.concat([households[keys["match"]], donors[keys["match"]]]), dtype=np.float32)
points = ((points - points.mean()) / points.std()).fillna(0).to_numpy(np.float32)
chosen, rng = np.empty(len(households), np.int64), np.random.default_rng(1)
offered = donors.groupby(keys["exact"], observed=True).indices
for group, rows in households.groupby(keys["exact"], observed=True).indices.items():
    search = NearestNeighbors(n_neighbors=NEAREST, n_jobs=-1).fit(points[len(households) + offered[group]])
    found = search.kneighbors(points[rows], return_distance=False)
    chosen[rows] = offered[group][found[np.arange(len(rows)), rng.integers(0, NEAREST, len(rows))]]
folder.mkdir(exist_ok=True)
lent = donors[[keys.get("donor_id", "donor_id"), *keys["donate"]]].take(chosen)
households.join(lent.reset_index(drop=True)).to_parquet(folder / "households.parquet")
